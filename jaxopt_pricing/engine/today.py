"""What no method need know of: a bad input, an expiry or a dividend today, and the limit of a zero strike."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import derivatives, shift_names
from jaxopt_pricing.engine.solution import Solution, Status, Wanted, per_option
from jaxopt_pricing.numerics.branching import optimisation_barrier
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.pytrees import replace


def solve_today(solve: Callable[[Problem, Wanted], Solution], problem: Problem, wanted: Wanted) -> Solution:
    """A method's `solve`, for any inputs.

    Every array has the problem's shape, and is NaN where the price has failed.
    """
    shape = problem.shape
    problem, is_valid, poison = problem.sanitized()
    values, error, status = solution = solve(living(problem), wanted)
    is_live = _is_held(problem, solution.price)
    status = jnp.where(is_valid, jnp.where(is_live, status, jnp.int8(Status.OK)), jnp.int8(Status.INVALID))
    poison += jnp.where(status == jnp.int8(Status.INACCURATE), jnp.nan, 0.0)
    if wanted.greeks:
        is_live, is_valid, poison = optimisation_barrier((is_live, is_valid, poison))

    def chosen(live: Array, ended: Array) -> Array:
        flags = (per_option(each, live, len(shape)) for each in (is_valid, is_live, poison))
        found = jnp.where(next(flags), jnp.where(next(flags), live, ended), 0.0) + next(flags)
        return jnp.broadcast_to(found, shape + live.shape[len(shape) :])

    values = jax.tree.map(chosen, values, _ended(problem, wanted, values))
    return Solution(values, jnp.broadcast_to(error, shape), jnp.broadcast_to(status, shape))


def _ended(problem: Problem, wanted: Wanted, like: Any) -> Any:
    """The values of options that expire or are exercised today."""
    if wanted.greeks is None:
        found = jax.tree.map(lambda _: payoff(problem), like)
        if not wanted.interval:
            return found
        return found._replace(
            stderr=0.0, parts={name: 0.0 if "bias" in name else each for name, each in found.parts.items()}
        )
    spots = shift_names(problem, "spot") if "delta" in wanted.greeks else []
    value, deltas = derivatives(payoff, problem, spots)
    delta = jnp.stack([deltas[spot] for spot in spots], axis=-1) if problem.assets and spots else deltas.get("spot")
    return jax.tree.map(lambda _: 0.0, like)._replace(price=value, delta=delta)


def living(problem: Problem) -> Problem:
    """The problem as a method sees it: unexpired, with a positive strike, and with today's dividends paid."""
    option, market, model = _after_dividends(problem)
    scale = jnp.mean(problem.market.spot, axis=-1) if problem.assets else problem.market.spot
    strike = jnp.where(option.strike > 0, option.strike, option.strike + 10 * epsilon() * jnp.min(scale))
    return Problem(
        replace(option, strike=strike, expiry=jnp.where(option.expiry > 0, option.expiry, 1.0)), market, model
    )


def _after_dividends(problem: Problem) -> Problem:
    """Once today's are paid. A barrier that the spot had crossed before them stays crossed."""
    (option, market, model), paid = problem, problem.market.after_dividends_today()
    if hasattr(option, "barrier") and option.dates is None and market.dividends is not None:
        is_undone = option.is_beyond(market.spot) & ~option.is_beyond(paid.spot)
        option = replace(option, barrier=jnp.where(is_undone, jax.lax.stop_gradient(paid.spot) / 2, option.barrier))
    return Problem(option, paid, model)


def payoff(problem: Problem) -> Array:
    """What exercise today pays. An American may exercise before today's dividend, and any other only after it."""
    option, market, _ = problem
    if option.style == "path":  # it has never expired
        return 0.0 * (market.spot[..., 0] if problem.assets else market.spot)
    before, after = (option.payoff(option.level(each.spot)) for option, each, _ in (problem, _after_dividends(problem)))
    return jnp.where(before > after, before, after) if option.style == "american" else after


def _is_held(problem: Problem, price: Array) -> Array:
    """Whether the method's `price` stands, and not the `payoff`."""
    option, market, _ = problem
    is_exercised = option.style == "american" and market.dividends is not None and payoff(problem) > price
    return (option.expiry > 0) & jnp.logical_not(is_exercised)
