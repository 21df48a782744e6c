"""Roots of many increasing functions at once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.promotion import promoting


class _State(NamedTuple):
    x: Array
    last_x: Array
    last_value: Array
    derivative: Array
    low: Array
    high: Array
    active: Array
    memory: Any
    steps: Array


def secant(
    function: Callable[[Array, Any], tuple[Array, Any]],
    start: Array,
    derivative: Array,
    highest: Array,
    active: Array,
    memory: Any,
    tolerance: float,
) -> tuple[Array, Array, Any]:
    """The positive root of `function(x, memory) -> (value, memory)` where `active`, or `highest` if it lies beyond.

    `derivative` guesses the derivative at the start. A step that leaves the bracket gives way to bisection.
    The last derivative and memory are returned too, for a finer search to start from.
    """

    tolerance = max(tolerance, 100 * epsilon())

    def improve(state: _State) -> _State:
        x = state.x
        value, memory = function(x, state.memory)
        low, high = jnp.where(value < 0, x, state.low), jnp.where(value >= 0, x, state.high)
        rise = jnp.where(
            (state.steps == 0) | ~state.active, state.derivative, (value - state.last_value) / (x - state.last_x)
        )
        proposal = jnp.clip(x - value / rise, x / 4, x * 4)
        fallback = jnp.where(jnp.isinf(high), 2 * x, (low + high) / 2)
        proposal = jnp.minimum(
            jnp.where((proposal >= low) & (proposal <= high) & (rise > 0), proposal, fallback), highest
        )
        proposal = jnp.where(jnp.isnan(value), jnp.nan, proposal)
        active = state.active & (jnp.abs(proposal - x) > tolerance * x)
        return _State(jnp.where(state.active, proposal, x), x, value, rise, low, high, active, memory, state.steps + 1)

    first = _State(start, start, start, derivative, 0 * start, start + jnp.inf, active, memory, jnp.array(0))
    final = lax.while_loop(lambda state: state.active.any() & (state.steps < 60), improve, first)
    return jnp.where(final.active, jnp.nan, final.x), final.derivative, final.memory


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def bracketed_root(function: Callable[[Array, Any], Array], low: Array, high: Array, parameters: Any) -> Array:
    """Where the elementwise `function(x, parameters)` turns positive, by a safeguarded Newton from `high`."""

    def improve(state: tuple[Array, ...]) -> Any:
        x, low, high, _, count = state
        value, derivative = jax.jvp(lambda x: function(x, parameters), (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        proposal = x - value / derivative
        proposal = jnp.where((proposal >= low) & (proposal <= high) & (count < 30), proposal, (low + high) / 2)
        return proposal, low, high, jnp.max(jnp.abs(proposal - x)), count + 1

    first = high, low, high, jnp.full((), jnp.inf, high.dtype), jnp.array(0)
    return lax.while_loop(lambda state: (state[3] > epsilon() ** 0.7) & (state[4] < 70), improve, first)[0]


@bracketed_root.defjvp
@promoting
def _bracketed_root_jvp(
    function: Callable[[Array, Any], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    x = bracketed_root(function, *primals)
    derivative = jax.jvp(lambda x: function(x, primals[2]), (x,), (jnp.ones_like(x),))[1]
    change = jax.jvp(lambda parameters: function(x, parameters), primals[2:], tangents[2:])[1]
    return x, -change * jnp.where(derivative > 1e-12, 1 / jnp.where(derivative > 1e-12, derivative, 1.0), 0.0)
