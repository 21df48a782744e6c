"""Implied vols."""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import Option
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.black_scholes import BlackScholes
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.pytrees import Numeric
from jaxopt_pricing.verbs.evaluation import checked_problem, living
from jaxopt_pricing.volatility.search import HIGHEST_VOL, search_vol, zero_vol_price


class VolStatus(enum.IntEnum):
    """Why an implied vol exists or does not."""

    OK = 0
    BELOW_INTRINSIC = 1  # below the price at zero vol
    AT_INTRINSIC = 2  # equal to it up to rounding, which fixes no vol
    ABOVE_BOUND = 3  # at or above what any vol gives
    EXPIRED = 4
    INVALID = 5  # a missing price, a bad traced input, or a method that failed


class ImpliedVol(NamedTuple):
    vol: Array  # NaN unless the status is OK
    status: Array  # `VolStatus` codes

    @property
    def reason(self) -> np.ndarray:
        """The statuses in words, such as "ok" or "below intrinsic"."""
        return np.array([status.name.lower().replace("_", " ") for status in VolStatus])[np.asarray(self.status)]


def implied_vol(price: Numeric, option: Option, market: Market, method: Method | None = None) -> ImpliedVol:
    """The Black-Scholes vol at which each option is worth `price`. It is differentiable in every input.

    The option's own exercise style applies. `method` is the pricer to invert where there is no formula.

    >>> import jaxopt_pricing as jp
    >>> found = jp.implied_vol([10.4506, 1.0], jp.Option(100, 1, "call"), jp.Market(100, 0.05))
    >>> print(found.vol.round(4), found.reason)
    [0.2 nan] ['ok' 'below intrinsic']
    """
    problem = checked_problem(option, market, BlackScholes(0.2))
    price = domains.as_float("price", price)
    shape = domains.broadcast_shape({"price": np.shape(price), "the options": problem.shape})
    if getattr(method, "needs_key", False):
        raise ValueError("implied_vol takes a deterministic method, such as AndersenLake(), or none.")
    method = choose(problem, method)
    if not math.prod(shape):
        return ImpliedVol(jnp.zeros(shape), jnp.zeros(shape, jnp.int32))
    if option.style == "european" and market.dividends is None:
        return _european(price, problem)
    return _by_search(price, problem, method)


@jax.jit
def _european(price: Array, problem: Problem) -> ImpliedVol:
    (option, market, _), valid, _ = problem.sanitized()
    valid &= ~jnp.isnan(price)
    forward, strike = market.forward(option.expiry), option.strike
    undiscounted = jnp.where(jnp.isnan(price), 0.0, jnp.clip(price, -1e30, 1e30)) / market.discount(option.expiry)
    intrinsic = option.payoff(forward)
    value = (undiscounted - intrinsic) / jnp.where(option.sign == 0, 2.0, 1.0)
    rounding = jnp.where(intrinsic > 0, 4 * epsilon() * jnp.maximum(forward, strike), 0.0)
    ceiling = jnp.minimum(forward, strike)
    status = _classify(valid, option.expiry, value, rounding, value >= ceiling * (1 - 4 * epsilon()) - rounding)
    found = status == VolStatus.OK
    deviation = black.implied_deviation(*jnp.broadcast_arrays(jnp.where(found, value, ceiling / 2), forward, strike))
    return ImpliedVol(jnp.where(found, deviation / jnp.sqrt(jnp.where(found, option.expiry, 1.0)), jnp.nan), status)


@jax.jit
def _by_search(price: Array, problem: Problem, method: Method) -> ImpliedVol:
    problem, valid, _ = problem.sanitized()
    shape = jnp.broadcast_shapes(jnp.shape(price), problem.shape)
    expiry = problem.option.expiry
    problem = living(problem)
    floor, noise = zero_vol_price(jax.lax.stop_gradient(problem))
    status = _classify(valid & ~jnp.isnan(price), expiry, price - floor, noise, jnp.isinf(price))
    wanted = jnp.broadcast_to(status == VolStatus.OK, shape)
    vol = search_vol(method, jnp.where(wanted, price, floor), floor, wanted, problem)
    status = jnp.where(wanted & (vol >= HIGHEST_VOL), VolStatus.ABOVE_BOUND, status)
    status = jnp.where(wanted & jnp.isnan(vol), VolStatus.INVALID, status).astype(jnp.int32)
    return ImpliedVol(jnp.where(status == VolStatus.OK, vol, jnp.nan), status)


def _classify(valid: Array, expiry: Array, time_value: Array, rounding: Array, too_high: Array) -> Array:
    return jnp.select(
        jnp.broadcast_arrays(~valid, expiry <= 0, time_value < -rounding, time_value <= rounding, too_high),
        [
            VolStatus.INVALID,
            VolStatus.EXPIRED,
            VolStatus.BELOW_INTRINSIC,
            VolStatus.AT_INTRINSIC,
            VolStatus.ABOVE_BOUND,
        ],
        VolStatus.OK,
    ).astype(jnp.int32)
