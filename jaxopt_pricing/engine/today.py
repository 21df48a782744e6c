"""What happens at time 0, which no method need know of: an expiry, a dividend, and the limit of a zero strike."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.pytrees import replace


def living(problem: Problem) -> Problem:
    """The problem as a method sees it: unexpired, with a positive strike, and with today's dividends paid."""
    option, market, model = problem
    scale = jnp.mean(market.spot, axis=-1) if problem.assets else market.spot
    strike = jnp.where(option.strike > 0, option.strike, option.strike + 10 * epsilon() * jnp.min(scale))
    option = replace(option, strike=strike, expiry=jnp.where(option.expiry > 0, option.expiry, 1.0))
    return Problem(option, market.after_dividends_today(), model)


def payoff(problem: Problem) -> Array:
    """What exercise today pays. An American may exercise before today's dividend, and any other only after it."""
    option, market, _ = problem
    if option.style == "path":  # it has never expired
        return 0.0 * market.spot
    before, after = (option.payoff(option.level(each.spot)) for each in (market, market.after_dividends_today()))
    return jnp.where(before > after, before, after) if option.style == "american" else after


def is_held(problem: Problem, price: Array) -> Array:
    """Whether the method's `price` stands, and not the `payoff`."""
    option, market, _ = problem
    is_exercised = option.style == "american" and market.dividends is not None and payoff(problem) > price
    return (option.expiry > 0) & jnp.logical_not(is_exercised)


def price_or_payoff(problem: Problem, method: Any) -> Array:
    price = method.price(living(problem))
    return jnp.where(is_held(problem, price), price, payoff(problem))
