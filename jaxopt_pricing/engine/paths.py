"""Paths of any model, one step at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import Timeline
from jaxopt_pricing.market import JointMarket, Market
from jaxopt_pricing.models.base import Model, advanced
from jaxopt_pricing.numerics.branching import anywhere
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric

_CHECKPOINT = 64  # steps


class State(NamedTuple):
    """Many paths at one time. The paths are on the last axis."""

    spot: Float[Array, "assets paths"]
    log_return: Float[Array, "assets paths"]  # the model's X, which knows nothing of rates and dividends
    own: tuple[Float[Array, " paths"], ...]  # the model's state, such as its variance
    log_likelihood: Float[Array, " paths"]

    @classmethod
    def at(cls, spot: Array, log_return: Array, own: tuple[Numeric, ...] = ()) -> "State":
        zeros = jnp.zeros(spot.shape[-1])
        return cls(spot, log_return, tuple(zeros + part for part in own), zeros)

    @property
    def paths(self) -> int:
        return self.spot.shape[-1]

    @property
    def weight(self) -> Array:
        """1, with the derivative of the paths' likelihood: what pathwise derivatives miss, such as a jump's chance."""
        return jnp.exp(self.log_likelihood - lax.stop_gradient(self.log_likelihood))

    def after_dividend(self, amount: Array) -> "State":
        return self._replace(spot=jnp.maximum(self.spot - amount, 0.0))


class Stride(NamedTuple):
    """One step of a walk, and any dividend that is paid at its end."""

    start: Array
    end: Array
    dividend: Array | None = None


def start(market: Market, model: Model, paths: int) -> State:
    spot = jnp.reshape(market.spot, (-1, 1)) + jnp.zeros(paths)
    return State.at(spot, jnp.zeros_like(spot), model.initial_state)


def walk(
    problem: Problem,
    state: State,
    count: Numeric,
    stride: Callable[[Array], Stride],
    noise: Callable[[Array], Noise],
    note: Callable[[Any, Array, State], Any] = lambda notes, index, state: notes,
    notes: Any = None,
    most: int | None = None,
) -> tuple[State, Any]:
    """The state after `count` strides, and the `notes` that `note(notes, index, state)` kept after each.

    Reverse mode needs a `count` that is not traced, or else the `most` strides, of which the spare ones have no length.
    """
    market, model = problem.market, problem.model.ready()

    def stepped(state: State, since: Array, until: Array, index: Array) -> State:
        spots, log_returns = (each if problem.assets else each[0] for each in (state.spot, state.log_return))
        step = advanced(model, state.own, since, until - since, noise(index), spot=spots, log_return=log_returns)
        growth = jnp.reshape(market.log_growth(until) - market.log_growth(since), (-1, 1))
        spot = state.spot * jnp.exp(growth + step.log_return)
        if isinstance(market, JointMarket) and len(market.ex_dates):
            spot = jnp.maximum(spot - market.paid_between(since, until)[:, None], 0.0)
        return State(
            spot, state.log_return + step.log_return, tuple(step.state), state.log_likelihood + step.log_likelihood
        )

    def take(index: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        (before, notes), (since, until, dividend) = carry, stride(index)
        state = lax.cond(until > since, lambda: stepped(before, since, until, index), lambda: before)
        state = state if dividend is None else state.after_dividend(dividend)
        return state, note(notes, index, state)

    @jax.checkpoint
    def take_some(carry: tuple[State, Any], first: Array) -> tuple[tuple[State, Any], None]:
        def taken(carry: tuple[State, Any]) -> tuple[State, Any]:
            return lax.fori_loop(0, _CHECKPOINT, lambda at, carry: take(first + at, carry), carry)

        return lax.cond(anywhere(first < count), taken, lambda same: same, carry), None

    if most is None:
        return lax.fori_loop(0 * count, count, take, (state, notes))
    return lax.scan(take_some, (state, notes), jnp.arange(0, most, _CHECKPOINT))[0]


def strides_of(problem: Problem, steps: Timeline) -> Callable[[Array], Stride]:
    whole = Stride(steps.start, steps.end, None if problem.market.dividends is None else steps.dividend)
    return lambda index: jax.tree.map(lambda column: column[index], whole)
