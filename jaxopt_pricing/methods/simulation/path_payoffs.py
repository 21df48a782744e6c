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
    pay = _PAYMENTS[option.style](problem, times)

    def payoffs(steps: Steps, noise: Callable[[Array], Noise], size: int) -> tuple[Array, Array]:
        found = recorded(problem, len(times), steps, noise, size)
        return pay(*(each if problem.assets else each[:, 0] for each in (found.spot, found.log_return)))

    return payoffs


def recorded(problem: Problem, dates: int, steps: Steps, noise: Callable[[Array], Noise], size: int) -> State:
    """The paths on each of the contract's dates, on a first axis."""
    slots = jnp.cumsum(steps.timeline.exercisable) - steps.timeline.exercisable

    def note(notes: State, index: Array, state: State) -> State:
        # Each step overwrites the next date's row, so the row keeps what the date's own step wrote.
        return jax.tree.map(lambda kept, now: kept.at[slots[index]].set(now), notes, state)

    today, strides = paths.start(problem.market, problem.model, size), paths.strides_of(problem, steps.timeline)
    blank = jax.tree.map(lambda now: jnp.zeros((dates + 1, *now.shape)), today)
    notes = paths.walk(problem, today, steps.count, strides, noise, note, blank)[1]
    return jax.tree.map(lambda kept: kept[:-1], notes)


def on_each_path(option: Any, name: str, spots: Array) -> Array:
    """A user's function, as (amounts, paths), from spots that have the paths last."""
    return jax.vmap(lambda path: jnp.ravel(option.amounts(name, path, option.terms)), -1, 1)(spots)


def _last_return(problem: Problem, returns: Array) -> Array:
    return lax.stop_gradient(problem.option.strike) * jnp.expm1(returns[-1]).reshape(-1, returns.shape[-1])


def _forward_start(problem: Problem, times: Array) -> Any:
    def pay(spots: Array, returns: Array) -> tuple[Array, Array]:
        payoff = problem.market.discount(times[-1]) * problem.option.payoff(spots[1], spots[0])
        return payoff, jnp.expm1(returns)

    return pay


def _digital(problem: Problem, times: Array) -> Any:
    option, market, _ = problem
    return lambda spots, returns: (
        market.discount(option.expiry) * option.payoff(spots[-1]),
        _last_return(problem, returns),
    )


def _own(problem: Problem, times: Array) -> Any:
    def pay(spots: Array, returns: Array) -> tuple[Array, Array]:
        amounts = on_each_path(problem.option, "payoff", spots)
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
    discount, payoff = market.discount(option.expiry), option.alive(spot)
    knock_in = discount * (payoff + survival * (option.rebate - payoff))
    return jnp.where(option.is_in, knock_in, discount * survival * payoff + option.rebate * touch)


def _bridged(problem: Problem, steps: Steps, noise: Callable[[Array], Noise], size: int) -> tuple[Array, Array]:
    """Between two steps, a path survives with the chance that a Brownian bridge would."""
    option, market, model = problem

    def note(notes: Any, index: Array, state: State) -> Any:
        (before, survival, touch), step = notes, jax.tree.map(lambda column: column[index], steps.timeline)
        middle, spot = (step.start + step.end) / 2, state.spot[0]
        variance, exponent = model.dynamics(period := jnp.sum(model.period_ends < middle))
        unpaid = spot
        if market.dividends is not None:
            growth = market.log_growth(step.end) - market.log_growth(step.start)
            unpaid = before.spot[0] * jnp.exp(growth + (state.log_return - before.log_return)[0])

        def in_stds(spot: Array, at: State, side: Array, level: Array) -> Array:
            """The way to a barrier, along which the variance moves with the spot."""
            height = jnp.maximum(side * log(jnp.maximum(spot / level, 1e-30)), 0.0)
            here = there = jnp.abs(diffusion_variance(exponent))
            if variance is not None:
                moved = at.own[0] - variance.rho * variance.xi * side * height
                here, there = (here + variance.speed * jnp.maximum(each, 0.0) for each in (at.own[0], moved))
            if model.has_local_vol:  # which may be huge at a far barrier, where it stands in for jumps
                places = (at.log_return[0] - way * side * height for way in (0.113, 0.5, 0.887))
                first, mid, last = (lax.rsqrt(model.path_variance(middle, each) + 1e-20) for each in places)
                return height * (5 * first + 8 * mid + 5 * last) / 18  # Gauss's rule
            if model.has_leverage:
                at_ends = (model.leverage(middle, at.log_return[0] - way * side * height) for way in (0, 1))
                here, there = (each * factor**2 for each, factor in zip((here, there), at_ends, strict=True))
            return 2 * height / (jnp.sqrt(here + 1e-20) + jnp.sqrt(there + 1e-20))

        stays = 1.0 * ~option.is_beyond(spot)
        for wall in option.walls:
            ends = in_stds(before.spot[0], before, *wall) * in_stds(unpaid, state, *wall)
            stays *= -jnp.expm1(-2 * ends / (step.end - step.start + 1e-12))
            if (moves := model.bursts[0]) is not None:
                is_due = moves.are_between(step.start, step.end)
                rise, fall = (jnp.exp(each[jnp.argmax(is_due)]) for each in moves.outcomes)
                touches = _touch_in_burst(rise, fall, unpaid / before.spot[0], wall[1] / before.spot[0])
                stays *= 1 - model.bursts[1] * jnp.where(is_due.any(), touches, 0.0)
        return state, survival * stays, touch + survival * (1 - stays) * market.discount(middle)

    today = paths.start(market, model, size)
    crossed = jnp.full(size, 1.0 * option.is_beyond(market.spot))
    strides = paths.strides_of(problem, steps.timeline)
    state, (_, survival, touch) = paths.walk(
        problem, today, steps.count, strides, noise, note, (today, 1 - crossed, crossed)
    )
    return _barrier(problem, state.spot[0], survival, touch), _last_return(problem, state.log_return)


def _touch_in_burst(rise: Array, fall: Array, growth: Array, level: Array) -> Array:
    """The chance that a martingale from 1, which stopped at `rise` or `fall`, touched a `level` on the other side."""
    taken, other = (jnp.where(growth > (rise + fall) / 2, *pair) for pair in [(rise, fall), (fall, rise)])
    is_between = (level - 1) * (other - level) > 0
    return is_between * (1 - taken) * (other - level) / jnp.where(is_between, (level - taken) * (other - 1), 1.0)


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


_PAYMENTS = {"digital": _digital, "barrier": _watched, "asian": _asian, "path": _own, "forward start": _forward_start}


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
