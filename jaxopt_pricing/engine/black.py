"""Black's formula on the forward, and its inverse. Prices here are undiscounted."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import Numeric


def time_value(forward: Numeric, strike: Numeric, deviation: Numeric) -> Array:
    """The price of the out-of-the-money option, where `deviation` is the vol times the root of the time."""
    random = deviation > 0
    deviation = jnp.where(random, deviation, 1.0)
    side = jnp.where(forward > strike, -1.0, 1.0)
    d1 = jnp.log(forward / strike) / deviation + deviation / 2
    value = side * (forward * normal.cdf(side * d1) - strike * normal.cdf(side * (d1 - deviation)))
    return jnp.where(random, value, 0.0)


def from_time_value(value: Array, forward: Numeric, strike: Numeric, sign: Numeric) -> Array:
    """The price of a call, put or straddle (`sign` 1, -1 or 0) whose strike has this time value."""
    value = jnp.where(value < 0, 0.0, value)
    call = value + jnp.where(forward > strike, forward - strike, 0.0)
    put = value + jnp.where(forward > strike, 0.0, strike - forward)
    return jnp.where(sign >= 0, call, 0.0) + jnp.where(sign <= 0, put, 0.0)


def price(forward: Numeric, strike: Numeric, deviation: Numeric, sign: Numeric) -> Array:
    return from_time_value(time_value(forward, strike, deviation), forward, strike, sign)


def vega(forward: Numeric, strike: Numeric, deviation: Numeric) -> Array:
    """The slope of a call or a put in `deviation`."""
    return forward * normal.pdf(jnp.log(forward / strike) / deviation + deviation / 2)


@jax.custom_jvp
def implied_deviation(value: Array, forward: Array, strike: Array) -> Array:
    """The deviation at which `time_value` is `value`, which must lie strictly between 0 and min(forward, strike).

    The log price is concave in the deviation, so Newton's method climbs to the root from any lower bound.
    """
    distance = jnp.abs(jnp.log(forward / strike))
    target = jnp.log(value) - jnp.log(jnp.minimum(forward, strike))

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        deviation, moving, count = state
        d1 = deviation / 2 - distance / deviation
        near, far = normal.mills_ratio(jnp.abs(d1)), normal.mills_ratio(deviation - d1)
        # The price over its vega, in a form that cannot underflow far from the money.
        ratio = jnp.where(d1 < 0, near - far, 1 / normal.pdf(jnp.maximum(d1, 0.0)) - near - far)
        step = (target + d1**2 / 2 + math.log(2 * math.pi) / 2 - jnp.log(ratio)) * ratio
        moving &= jnp.isfinite(step)
        return jnp.where(moving, deviation + step, deviation), moving & (step > epsilon() ** 0.6 * deviation), count + 1

    scaled = target - distance / 2
    start = jnp.maximum(distance * lax.rsqrt(-2 * scaled), math.sqrt(2 * math.pi) * jnp.exp(scaled))
    return lax.while_loop(lambda state: state[1].any() & (state[2] < 100), improve, (start, start > 0, 0))[0]


@implied_deviation.defjvp
@promoting
def _implied_deviation_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    deviation = implied_deviation(*primals)
    _, moved = jax.jvp(lambda forward, strike: time_value(forward, strike, deviation), primals[1:], tangents[1:])
    return deviation, (tangents[0] - moved) / vega(primals[1], primals[2], deviation)
