"""Roots of many increasing functions at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.numerics.elementary import epsilon


class _State(NamedTuple):
    x: Array
    last_x: Array
    last_value: Array
    slope: Array
    low: Array
    high: Array
    active: Array
    memory: Any
    steps: Array


def secant(
    function: Callable[[Array, Any], tuple[Array, Any]],
    start: Array,
    slope: Array,
    highest: float,
    active: Array,
    memory: Any,
    tolerance: float,
) -> tuple[Array, Array, Any]:
    """The positive root of `function(x, memory) -> (value, memory)` where `active`, or `highest` if it lies beyond.

    `slope` guesses the derivative at the start. A step that leaves the bracket gives way to bisection.
    The last slope and memory are returned too, for a finer search to start from.
    """

    tolerance = max(tolerance, 100 * epsilon())

    def improve(state: _State) -> _State:
        x = state.x
        value, memory = function(x, state.memory)
        low, high = jnp.where(value < 0, x, state.low), jnp.where(value >= 0, x, state.high)
        rise = jnp.where(
            (state.steps == 0) | ~state.active, state.slope, (value - state.last_value) / (x - state.last_x)
        )
        proposal = jnp.clip(x - value / rise, x / 4, x * 4)
        fallback = jnp.where(jnp.isinf(high), 2 * x, (low + high) / 2)
        proposal = jnp.minimum(
            jnp.where((proposal >= low) & (proposal <= high) & (rise > 0), proposal, fallback), highest
        )
        proposal = jnp.where(jnp.isnan(value), jnp.nan, proposal)
        active = state.active & (jnp.abs(proposal - x) > tolerance * x)
        return _State(jnp.where(state.active, proposal, x), x, value, rise, low, high, active, memory, state.steps + 1)

    first = _State(start, start, start, slope, 0 * start, start + jnp.inf, active, memory, jnp.array(0))
    final = lax.while_loop(lambda state: state.active.any() & (state.steps < 60), improve, first)
    return jnp.where(final.active, jnp.nan, final.x), final.slope, final.memory
