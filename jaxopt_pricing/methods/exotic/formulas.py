"""Exotics under Black-Scholes, in closed form."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxopt_pricing.batches.rows import Layout, each_option
from jaxopt_pricing.contracts.barriers import BarrierOption, Knocks
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.base import Method, unmet
from jaxopt_pricing.methods.exotic.double_barrier import double_barrier
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.pytrees import pytree, replace

_LEAST_VOL = 1e-5
_TERMS = 14  # of a series in the rate times the expiry


@pytree
class ExoticFormula(Method):
    """What `ClosedForm` means for an exotic."""

    name = "ClosedForm"

    def refusal(self, problem: Problem) -> str | None:
        option = problem.option
        if option.style == "asian" and not option.dates:
            return None
        if option.style == "path" or getattr(option, "average", "") == "arithmetic":
            return "there is no formula for it"
        if option.style == "barrier" and option.dates:
            return "it needs a barrier that is watched continuously"
        if option.exercise != "european":
            return "it has no early exercise"
        styles, curves = (option.style,), option.style != "barrier"
        return unmet(problem, styles=styles, lognormal=True, curves=curves, dividends=False)

    def layout(self, problem: Problem) -> Layout:
        return Layout(option_bytes=400 + 30 * (getattr(problem.option, "dates", None) or 0))

    def price(self, problem: Problem) -> Array:
        option, market, _ = problem
        if option.style == "asian" and not option.dates:
            return jnp.broadcast_to(market.discount(option.expiry) * option.payoff(market.spot), problem.shape)
        if option.style == "asian":
            return each_option(_geometric_asian, problem)
        if option.style != "barrier":
            return _digital(problem) if option.style == "digital" else _forward_start(problem)
        if len(option.walls) == 2:
            return double_barrier(problem)
        return _barrier(problem) if isinstance(option, BarrierOption) else _touch(problem)


def _forward_start(problem: Problem) -> Array:
    option, market, model = problem
    forward, strike = market.forward(option.expiry), option.moneyness * market.forward(option.start)
    std = model.vol * safe_sqrt(option.expiry - option.start)
    return market.discount(option.expiry) * black.price(forward, strike, std, option.sign)


def _touch(problem: Problem) -> Array:
    """It is a barrier option's rebate."""
    option, market, _ = problem
    ((side, level),) = option.walls
    terms = vars(option.vanilla) | {
        "barrier": level,
        "knock": Knocks(side * (1 if option.pay == "hit" else 2)),
        "dates": None,
    }
    paid, unpaid = (
        _barrier(
            problem._replace(
                option=replace(object.__new__(BarrierOption), **terms | {"strike": level, "rebate": rebate})
            )
        )
        for rebate in (1.0, 0.0)
    )
    return market.discount(option.expiry) - (paid - unpaid) if option.pay == "expiry" else paid - unpaid


def _digital(problem: Problem) -> Array:
    option, market, model = problem
    std = model.vol * jnp.sqrt(option.expiry) + 1e-12
    d2 = black.d1(jnp.log(market.forward(option.expiry) / option.strike), std) - std
    return market.discount(option.expiry) * normal.cdf(option.sign * d2)


def _geometric_asian(problem: Problem) -> Array:
    option, market, model = problem
    times, share = option.schedule(), option.future_share
    spread = safe_sqrt(jnp.diff(times, prepend=0.0) @ np.linspace(1, 1 / option.dates, option.dates) ** 2)
    median = option.with_past(jnp.exp(jnp.mean(jnp.log(market.forward(times)) - model.vol**2 * times / 2)))
    std = share * model.vol * spread
    forward = median * jnp.exp(std**2 / 2)
    return market.discount(option.expiry) * black.price(forward, option.strike, std, option.sign)


def _barrier(problem: Problem) -> Array:
    """By the method of images (Reiner and Rubinstein 1991). Heights are log distances from the barrier."""
    option, market, model = problem
    side, expiry, vol = option.side, option.expiry, jnp.maximum(model.vol, _LEAST_VOL)
    is_crossed = option.is_beyond(market.spot)
    height = jnp.where(is_crossed, 1.0, side * jnp.log(market.spot / option.barrier))
    drift = side * (market.rate - market.dividend_yield - vol**2 / 2)

    def ends_above(level: Array | float, drift: Array) -> Array:
        """The chance of ending above `level` without having touched the barrier."""
        direct, image = ((start + drift * expiry - level) / (vol * jnp.sqrt(expiry)) for start in (height, -height))
        return normal.cdf(direct) - jnp.exp(log_ndtr(image) - 2 * drift * height / vol**2)

    forward, discount = market.forward(expiry), market.discount(expiry)

    def gain_above(level: Array | float) -> Array:
        return side * (forward * ends_above(level, drift + side * vol**2) - option.strike * ends_above(level, drift))

    strike_height = side * jnp.log(option.strike / option.barrier)
    outer = gain_above(jnp.where(strike_height > 0, strike_height, 0.0))
    out = discount * ((side * option.sign >= 0) * outer + (side * option.sign <= 0) * (outer - gain_above(0.0)))
    out, survival = (jnp.where(is_crossed, 0.0, part) for part in (out, ends_above(0.0, drift)))

    square = drift**2 + 2 * market.rate * vol**2
    is_real = square > 1e-4 * vol**2
    speed = jnp.sqrt(jnp.where(is_real, square, 1.0))
    at_touch = sum(
        jnp.exp(
            log_ndtr((way * speed * expiry - height) / (vol * jnp.sqrt(expiry)))
            - (drift + way * speed) * height / vol**2
        )
        for way in (-1, 1)
    )
    # A negative rate can make that speed imaginary. Then expand exp(-square t / (2 vol^2)) under the touch's density.
    gap, growth = height / (vol * jnp.sqrt(expiry)), jnp.where(is_real, 0.0, -square * expiry / (2 * vol**2))
    term = series = 2 * normal.cdf(-gap)
    for order in range(1, _TERMS):
        density = 2 * gap * normal.pdf(gap) * growth ** (order - 1) / math.factorial(order - 1)
        term = growth / order * (density - gap**2 * term) / (2 * order - 1)
        series += term
    at_touch = jnp.where(is_real, at_touch, jnp.exp(jnp.where(is_real, 0.0, -drift * height / vol**2)) * series)

    european = discount * black.price(forward, option.strike, model.vol * jnp.sqrt(expiry), option.sign)
    knock_in = european - out + option.rebate * discount * survival
    value = jnp.where(option.is_in, knock_in, out + option.rebate * jnp.where(is_crossed, 1.0, at_touch))
    return jnp.where(value < 0, 0.0, value)
