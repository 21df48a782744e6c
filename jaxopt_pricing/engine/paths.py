"""Paths of any model, one step at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.engine.timeline import Timeline
from jaxopt_pricing.market import Market
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric

# Over the whole horizon, for a model whose step is not exact.
DEFAULT_STEPS = 64


class State(NamedTuple):
    """Many paths at one time. The paths are on the last axis."""

    spot: Array  # (assets, paths)
    log_return: Array  # (assets, paths): the model's X, which knows nothing of rates and dividends
    variance: Array
    log_likelihood: Array

    @property
    def weight(self) -> Array:
        """1, with the derivative of the paths' likelihood: what pathwise derivatives miss, such as a jump's chance."""
        return jnp.exp(self.log_likelihood - lax.stop_gradient(self.log_likelihood))

    def after_dividend(self, amount: Array) -> "State":
        return self._replace(spot=jnp.maximum(self.spot - amount, 0.0))


def start(market: Market, model: Model, paths: int) -> State:
    zeros = jnp.zeros(paths)
    spot = jnp.reshape(market.spot, (-1, 1)) + zeros
    return State(spot, jnp.zeros_like(spot), zeros + model.initial_variance, zeros)


def advance(market: Market, model: Model, state: State, since: Array, until: Array, noise: Noise) -> State:
    step = model.step(state.variance, until - since, noise)
    growth = jnp.reshape(market.log_growth(until) - market.log_growth(since), (-1, 1))
    return State(
        state.spot * jnp.exp(growth + step.log_return),
        state.log_return + step.log_return,
        step.variance,
        state.log_likelihood + step.log_likelihood,
    )


def take_step(
    market: Market, model: Model, state: State, steps: Timeline, index: Numeric, noise: Callable[[Array], Noise]
) -> State:
    """The state after step `index` of a timeline, and after its dividend."""
    since, until = steps.start[index], steps.end[index]
    state = lax.cond(until > since, lambda: advance(market, model, state, since, until, noise(index)), lambda: state)
    return state if market.dividends is None else state.after_dividend(steps.dividend[index])


def step_count(model: Model, steps: int | None) -> int:
    return steps or (1 if model.exact_steps else DEFAULT_STEPS)
