"""Black's formula on the forward, and its inverse. Prices here are undiscounted.

A call is F N(d1) - K N(d1 - std), with d1 = log(F / K) / std + std / 2 (Black 1976).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.elementary import epsilon, log
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import Numeric

_BOLDEST = 3.0  # the longest step, in Newton's


def d1(log_moneyness: Any, std: Any) -> Any:
    """From the log of the forward over the strike. This and `formula` serve NumPy's arrays too."""
    return log_moneyness * (1 / std) + std / 2


def formula(forward: Any, strike: Any, d1: Any, std: Any, side: Any, cdf: Callable[[Any], Any] = normal.cdf) -> Any:
    """A call if the `side` is 1, and a put if it is -1."""
    return side * (forward * cdf(side * d1) - strike * cdf(side * (d1 - std)))


def time_value(forward: Numeric, strike: Numeric, std: Numeric) -> Array:
    """The price of the out-of-the-money option, where `std` is the vol times the root of the time."""
    random = std > 0
    std = jnp.where(random, std, 1.0)
    side = jnp.where(forward > strike, -1.0, 1.0)
    return jnp.where(random, formula(forward, strike, d1(jnp.log(forward / strike), std), std, side), 0.0)


def from_time_value(value: Array, forward: Numeric, strike: Numeric, sign: Numeric) -> Array:
    """The price of a call, put or straddle (`sign` 1, -1 or 0) whose strike has this time value."""
    value = jnp.where(value < 0, 0.0, value)
    call = value + jnp.where(forward > strike, forward - strike, 0.0)
    put = value + jnp.where(forward > strike, 0.0, strike - forward)
    return jnp.where(sign >= 0, call, 0.0) + jnp.where(sign <= 0, put, 0.0)


def price(forward: Numeric, strike: Numeric, std: Numeric, sign: Numeric) -> Array:
    return from_time_value(time_value(forward, strike, std), forward, strike, sign)


def vega(forward: Numeric, strike: Numeric, std: Numeric) -> Array:
    """The derivative of a call or a put in `std`."""
    return forward * normal.pdf(d1(jnp.log(forward / strike), std))


@jax.custom_jvp
def implied_std(value: Array, forward: Array, strike: Array) -> Array:
    """The standard deviation at which `time_value` is `value`, which must be between 0 and min(forward, strike).

    It climbs from a lower bound by Householder's fourth-order steps on the log price, which is concave.
    """
    distance = jnp.abs(log(forward / strike))
    target = jnp.log(value) - log(jnp.minimum(forward, strike))
    scaled = target - distance / 2
    least = jnp.maximum(distance * lax.rsqrt(-2 * scaled), math.sqrt(2 * math.pi) * jnp.exp(scaled))

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        std, _, count = state
        inverse = 1 / std
        d1 = std / 2 - distance * inverse
        near, far = normal.mills_ratio(jnp.abs(d1)), normal.mills_ratio(std - d1)
        # The price over its vega, in a form that cannot underflow far from the money.
        ratio = jnp.where(d1 < 0, near - far, math.sqrt(2 * math.pi) * jnp.exp(d1**2 / 2) - near - far)
        gap = target + d1**2 / 2 + math.log(2 * math.pi) / 2 - log(ratio)
        newton, curvature = gap * ratio, d1 * (d1 - std) * inverse
        # The second and third derivatives over the first, times Newton's step and its square.
        second = newton * curvature - gap
        third = second * (second - gap) - newton**2 * (3 * (distance * inverse**2) ** 2 + 0.25)
        factor = jnp.clip((1 + second / 2) / (1 + second + third / 6), 0.5, _BOLDEST)
        step = newton * jnp.where(jnp.abs(second) < 1.5, factor, 1.0 + 0.5 * (gap > 0))
        is_sound = (ratio > 0) & jnp.isfinite(step) & (jnp.abs(gap) > epsilon())
        return jnp.where(is_sound, jnp.maximum(std + step, least), std), std, count + 1

    def is_moving(state: tuple[Array, Array, int]) -> Array:
        return (jnp.abs(state[0] - state[1]) > epsilon() ** 0.27 * state[0]).any() & (state[2] < 100)

    return lax.while_loop(is_moving, improve, (least, 0 * least, 0))[0]


@implied_std.defjvp
@promoting
def _implied_std_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    std = implied_std(*primals)
    _, moved = jax.jvp(lambda forward, strike: time_value(forward, strike, std), primals[1:], tangents[1:])
    return std, (tangents[0] - moved) / vega(primals[1], primals[2], std)
