"""Implied vols."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import black, domains
from jaxopt_pricing.contracts import Option
from jaxopt_pricing.market import Market
from jaxopt_pricing.models.black_scholes import BlackScholes
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.problem import Problem
from jaxopt_pricing.pytrees import Numeric, is_concrete
from jaxopt_pricing.verbs.evaluation import checked_problem


class VolStatus(enum.IntEnum):
    """Why an implied vol exists or does not."""

    OK = 0
    BELOW_INTRINSIC = 1  # below the price at zero vol
    AT_INTRINSIC = 2  # equal to it up to rounding, which fixes no vol
    ABOVE_BOUND = 3  # at or above what any vol gives
    EXPIRED = 4
    INVALID = 5  # a missing price, or a bad traced input


class ImpliedVol(NamedTuple):
    vol: Array  # NaN unless the status is OK
    status: Array  # `VolStatus` codes

    @property
    def reason(self) -> np.ndarray:
        """The statuses in words, such as "ok" or "below intrinsic"."""
        return np.array([status.name.lower().replace("_", " ") for status in VolStatus])[np.asarray(self.status)]


def implied_vol(price: Numeric, option: Option, market: Market) -> ImpliedVol:
    """The Black-Scholes vol at which each option is worth `price`. It is differentiable in every input.

    >>> import jaxopt_pricing as jp
    >>> found = jp.implied_vol([10.4506, 1.0], jp.Option(100, 1, "call"), jp.Market(100, 0.05))
    >>> print(found.vol.round(4), found.reason)
    [0.2 nan] ['ok' 'below intrinsic']
    """
    problem = checked_problem(option, market, BlackScholes(0.2))
    price = domains.as_float("price", price)
    domains.broadcast_shape({"price": np.shape(price), "the options": problem.shape})
    return _european(price, problem)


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
    status = classify(valid, option.expiry, value, rounding, value >= ceiling * (1 - 4 * epsilon()) - rounding)
    found = status == VolStatus.OK
    deviation = black.implied_deviation(*jnp.broadcast_arrays(jnp.where(found, value, ceiling / 2), forward, strike))
    return ImpliedVol(jnp.where(found, deviation / jnp.sqrt(jnp.where(found, option.expiry, 1.0)), jnp.nan), status)


def classify(valid: Array, expiry: Array, time_value: Array, rounding: Array, too_high: Array) -> Array:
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
