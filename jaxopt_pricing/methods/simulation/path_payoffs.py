"""What exotics pay along simulated paths, with controls whose means are 0."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.engine import paths
from jaxopt_pricing.engine.paths import State
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.exotic.jump_kernel import diffusion_variance
from jaxopt_pricing.methods.exotic.transforms import SMALL_SHARE, chances_above, geometric_value
from jaxopt_pricing.methods.simulation.stepping import Steps
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.numerics.elementary import log
from jaxopt_pricing.numerics.random import Noise

_MOST_SPLIT_DATES = 64  # each needs a Fourier integral over all the others

# From the steps, the noise of each and the number of paths: discounted payoffs, and controls.
Payoffs = Callable[[Steps, Callable[[Array], Noise], int], tuple[Array, Array]]


def payoffs_of(problem: Problem) -> Payoffs:
    option, market, model = problem
    if option.style == "barrier" and option.dates is None:
        return functools.partial(_bridged, problem)
    times = option.schedule() if option.style != "digital" else jnp.reshape(option.expiry, 1)
    pay = {"digital": _digital, "barrier": _watched, "asian": _asian, "path": _own}[option.style](problem, times)

    def payoffs(steps: Steps, noise: Callable[[Array], Noise], size: int) -> tuple[Array, Array]:
        slots = jnp.cumsum(steps.timeline.exercisable) - steps.timeline.exercisable

        def note(notes: tuple[Array, Array], index: Array, state: State) -> tuple[Array, Array]:
            # Each step overwrites the next date's row, so the row keeps what the date's own step wrote.
            return notes[0].at[slots[index]].set(state.spot[0]), notes[1].at[slots[index]].set(state.log_return[0])

        today, notes = paths.start(market, model, size), (jnp.zeros((len(times) + 1, size)),) * 2
        spots, returns = paths.walk(
            problem, today, steps.count, paths.strides_of(problem, steps.timeline), noise, note, notes
        )[1]
        return pay(spots[:-1], returns[:-1])

    return payoffs


def _last_return(problem: Problem, returns: Array) -> Array:
    return lax.stop_gradient(problem.option.strike) * jnp.expm1(returns[-1:])


def _digital(problem: Problem, times: Array) -> Any:
    option, market, _ = problem
    return lambda spots, returns: (
        market.discount(option.expiry) * option.payoff(spots[-1]),
        _last_return(problem, returns),
    )


def _own(problem: Problem, times: Array) -> Any:
    def pay(spots: Array, returns: Array) -> tuple[Array, Array]:
        amounts = jax.vmap(lambda path: jnp.ravel(jnp.asarray(problem.option.payoff(path), float)), 1, 1)(spots)
        return problem.market.discount(times[-len(amounts) :]) @ amounts, _last_return(problem, returns)

    return pay


def _watched(problem: Problem, times: Array) -> Any:
    def pay(spots: Array, returns: Array) -> tuple[Array, Array]:
        is_beyond = problem.option.is_beyond(spots)
        knocked = jnp.max(is_beyond, axis=0)
        touch = knocked * problem.market.discount(times)[jnp.argmax(is_beyond, axis=0)]
        return _barrier(problem, spots[-1], 1.0 - knocked, touch), _last_return(problem, returns)

    return pay


def _barrier(problem: Problem, spot: Array, survival: Array, touch: Array) -> Array:
    """`touch` is the value of 1 paid on crossing."""
    option, market, _ = problem
    discount, payoff = market.discount(option.expiry), option.vanilla.payoff(spot)
    knock_in = discount * (payoff + survival * (option.rebate - payoff))
    return jnp.where(option.is_in, knock_in, discount * survival * payoff + option.rebate * touch)


def _bridged(problem: Problem, steps: Steps, noise: Callable[[Array], Noise], size: int) -> tuple[Array, Array]:
    """Between two steps, a path survives with the chance that a Brownian bridge would."""
    option, market, model = problem

    def height(spot: Array) -> Array:
        return jnp.maximum(option.side * log(jnp.maximum(spot / option.barrier, 1e-30)), 0.0)

    def note(notes: Any, index: Array, state: State) -> Any:
        (before, survival, touch), step = notes, jax.tree.map(lambda column: column[index], steps.timeline)
        middle, spot = (step.start + step.end) / 2, state.spot[0]
        variance, exponent = model.dynamics(jnp.sum(model.period_ends < middle))
        unpaid = spot
        if market.dividends is not None:
            growth = market.log_growth(step.end) - market.log_growth(step.start)
            unpaid = before.spot[0] * jnp.exp(growth + (state.log_return - before.log_return)[0])

        def in_stds(spot: Array, own: tuple[Array, ...]) -> Array:
            """The way to the barrier, along which the variance moves with the spot."""
            here = there = jnp.abs(diffusion_variance(exponent))
            if variance is not None:
                moved = own[0] - variance.rho * variance.xi * option.side * height(spot)
                here, there = (here + variance.speed * jnp.maximum(each, 0.0) for each in (own[0], moved))
            return 2 * height(spot) / (jnp.sqrt(here + 1e-20) + jnp.sqrt(there + 1e-20))

        ends = in_stds(before.spot[0], before.own) * in_stds(unpaid, state.own)
        stays = -jnp.expm1(-2 * ends / (step.end - step.start + 1e-12)) * ~option.is_beyond(spot)
        return state, survival * stays, touch + survival * (1 - stays) * market.discount(middle)

    today = paths.start(market, model, size)
    crossed = jnp.full(size, 1.0 * option.is_beyond(market.spot))
    strides = paths.strides_of(problem, steps.timeline)
    state, (_, survival, touch) = paths.walk(
        problem, today, steps.count, strides, noise, note, (today, 1 - crossed, crossed)
    )
    return _barrier(problem, state.spot[0], survival, touch), _last_return(problem, state.log_return)


def _asian(problem: Problem, times: Array) -> Any:
    """The controls are the forwards' own average, and an option that is like this one but has an exact price."""
    option, market, model = problem
    if not option.dates:
        known = market.discount(option.expiry) * option.payoff(market.spot)
        return lambda spots, _: (jnp.full(spots.shape[1], known), jnp.zeros((1, spots.shape[1])))
    forwards, discount = jnp.maximum(market.forward(times), 1e-9 * market.spot), market.discount(option.expiry)
    is_geometric = option.average == "geometric"
    share = option.future_share if is_geometric else 1.0
    level = (
        option.with_past(jnp.exp(jnp.log(forwards).mean())) if is_geometric else option.future_share * forwards.mean()
    )
    strike = option.strike if is_geometric else jnp.maximum(option.strike - option.with_past(0.0), 1e-3 * level)
    is_split = not (is_geometric or model.without_dynamics()) and _may_split(problem)
    exact = None if model.without_dynamics() or is_split else geometric_value(problem, level, strike, share)
    split = _split_control(problem, option.future_share * forwards / len(times), strike) if is_split else None

    def pay(spots: Array, returns: Array) -> tuple[Array, Array]:
        average = jnp.exp(log(jnp.maximum(spots, 1e-30)).mean(axis=0)) if is_geometric else spots.mean(axis=0)
        controls = [forwards @ jnp.expm1(returns) / len(times)]
        if exact is not None:
            european = option.vanilla.payoff(level * jnp.exp(share * returns.mean(axis=0)) - strike + option.strike)
            controls.append(european - exact)
        controls += [split(returns)] if split else []
        return discount * option.payoff(average), jnp.stack(controls)

    return pay


def _may_split(problem: Problem) -> bool:
    return problem.option.dates <= _MOST_SPLIT_DATES and type(problem.model).has_moment is not Model.has_moment


def _split_control(problem: Problem, weights: Array, strike: Array) -> Callable[[Array], Array]:
    """The average less the strike, on the paths where a geometric average is above it (Curran 1994).

    That is nearly the payoff itself, and its mean is exact.
    """
    threshold = lax.stop_gradient(jnp.log(strike / weights.sum()))
    chances = chances_above(problem, threshold)
    mean = weights @ chances[1:] - strike * chances[0]
    is_known = problem.model.has_moment(jnp.array(1 + SMALL_SHARE), problem.option.expiry) & jnp.isfinite(mean)

    def control(returns: Array) -> Array:
        gain = (weights @ jnp.exp(returns) - strike) * (returns.mean(axis=0) > threshold)
        return jnp.where(is_known, gain - mean, 0.0)

    return control
