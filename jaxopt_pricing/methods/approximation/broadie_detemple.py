"""The bounds and approximations of Broadie and Detemple (1996), from exercise at a constant level."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.methods.boundary.kim import price_on_boundary, waits
from jaxopt_pricing.methods.boundary.put_formula import PutFormula
from jaxopt_pricing.methods.boundary.symmetry import PutTerms
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.maxima import maximum
from jaxopt_pricing.numerics.roots import bracketed_root
from jaxopt_pricing.pytrees import pytree, static


@pytree
class BroadieDetemple(PutFormula):
    """`variant` is the "lower" or the "upper" bound, or a regression on the first ("lba") or on both ("luba").

    The lower bound exercises at the best constant level. The upper is Kim's integral on too near a boundary.

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", "american"), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.BroadieDetemple('lower')):.4f}")
    7.9336
    """

    variant: str = static("luba")

    def __post_init__(self) -> None:
        domains.check_choice("variant", self.variant, ("lower", "upper", "lba", "luba"))

    def put(self, put: PutTerms) -> Array:
        if self.variant in ("lower", "lba"):
            lower = _lower(put)
            return lower if self.variant == "lower" else lower * _lba_factor(put, lower)
        shares = jnp.concatenate([jnp.zeros((1, 1)), waits(96)[0]])
        boundary = _log_near_boundary(put._replace(expiry=put.expiry * (1 - shares) + 1e-12))
        upper = price_on_boundary(put, boundary[1:])
        if self.variant == "upper":
            return upper
        lower, derivative = jax.jvp(lambda spot: _lower(put._replace(spot=spot)), (put.spot,), (put.spot,))
        share = _luba_share(put, lower, upper, lower - derivative, jnp.exp(boundary[0]))
        return share * lower + (1 - share) * upper

    def critical_spot(self, put: PutTerms) -> Array:
        return jnp.exp(_log_near_boundary(put))


def _scaled_cdf(exponent: Array, z: Array) -> Array:
    """exp(exponent) N(z), which stays finite where the first factor alone would not."""
    below = z < 0
    tail = jnp.exp(exponent - z * z / 2) * normal.mills_ratio(jnp.where(below, -z, z)) / math.sqrt(2 * math.pi)
    return jnp.where(below, tail, jnp.exp(jnp.where(below, 0.0, exponent)) - tail)


def _at_level(log_level: Array, height: Array, put: PutTerms) -> Array:
    """The put that is exercised when the spot first falls to a level, which lies `height` below it in logs."""
    variance, std, level = put.vol**2, put.vol * jnp.sqrt(put.expiry), jnp.exp(log_level)
    speed = jnp.sqrt(put.drift**2 + 2 * put.rate * variance + 1e-30)
    hit = sum(
        _scaled_cdf(-height * (put.drift + signed) / variance, (signed * put.expiry - height) / std)
        for signed in (speed, -speed)
    )

    def between(start: Array, exponent: Array) -> Array:
        """The payoff where the spot ends between the level and the strike, from `start` above the level."""
        total = jnp.zeros(())
        for sign, barrier in [(1, 0 * log_level), (-1, -log_level)]:
            d2 = (start - barrier + put.drift * put.expiry) / std
            on_spot = _scaled_cdf(exponent + start + log_level - put.dividend_yield * put.expiry, d2 + std)
            total += sign * (_scaled_cdf(exponent - put.rate * put.expiry, d2) - on_spot)
        return total

    return (1 - level) * hit + between(height, 0 * height) - between(-height, -2 * put.drift * height / variance)


def _lower(put: PutTerms) -> Array:
    log_spot = jnp.log(put.spot)
    highest = lax.stop_gradient(jnp.minimum(log_spot, put.log_expiry_boundary))
    lowest = lax.stop_gradient(
        jnp.clip(put.log_perpetual_boundary, highest - 6 * put.vol * jnp.sqrt(put.expiry), highest)
    )

    def value(share: Array, put: PutTerms) -> Array:
        log_level = lowest + share[0] * (highest - lowest)
        return _at_level(log_level, jnp.log(put.spot) - log_level, put)

    best = maximum(value, put, len(log_spot), variables=1, rounds=11)
    return jnp.where(best > 1 - put.spot + 1e-12, best, 1 - put.spot)


def _pasting_gap(log_level: Array, put: PutTerms) -> Array:
    zero = jnp.zeros_like(log_level)
    return jax.jvp(lambda height: _at_level(log_level, height, put), (zero,), (zero + 1,))[1] + jnp.exp(log_level)


def _log_near_boundary(put: PutTerms) -> Array:
    """The highest spot at which no constant level beats exercise today. The true boundary lies below it."""
    low, high, _ = jnp.broadcast_arrays(put.log_perpetual_boundary, put.log_expiry_boundary, put.expiry)
    return bracketed_root(_pasting_gap, low, high, put)


# The paper's regressions are for a call. By symmetry its spot is our strike, 1, and its rate is our yield.


def _rate_ratio(put: PutTerms) -> Array:
    return jnp.clip(put.dividend_yield / jnp.maximum(put.rate, 1e-5), 0.0, 5.0)


def _has_premium(put: PutTerms, lower: Array) -> Array:
    return (lower > put.european) & (lower > 1 - put.spot) & (put.european > 1e-12)


def _lba_factor(put: PutTerms, lower: Array) -> Array:
    european, ratio = jnp.maximum(put.european, 1e-12), _rate_ratio(put)
    premium = (lower - european) / put.spot
    factor = 1.002 - 1.485e-3 * put.expiry + 6.693e-3 * jnp.sqrt(put.expiry) - 1.451e-3 / put.spot
    factor += -3.43e-2 * put.dividend_yield + 6.301e-2 * put.rate - 1.954e-3 * ratio + 2.74e-4 * ratio**2
    factor += -0.1043 * premium + 0.5077 * premium**2 - 2.509e-3 * lower / european
    return jnp.where(_has_premium(put, lower), jnp.clip(factor, 1.0, 1.0133), 1.0)


def _luba_share(put: PutTerms, lower: Array, upper: Array, delta: Array, critical: Array) -> Array:
    """The lower bound's weight. The terms are the paper's, but its printed coefficients give four times its error.

    So these were fitted afresh, by least squares on the relative error of 12,000 random calls from its ranges.
    """
    european, ratio = jnp.maximum(put.european, 1e-12), _rate_ratio(put)
    premium, nearness = (lower - european) / put.spot, critical / put.spot
    terms: list[tuple[Any, Any]] = [
        (0.5427, 1.0),
        (-0.07477, put.expiry),
        (0.2949, jnp.sqrt(put.expiry)),
        (-0.5331, put.dividend_yield),
        (1.24, put.rate),
        (-0.02007 - 0.04847 * ratio, ratio),
        (-0.1423 + 0.4577 * delta, delta),
        (5.716 - 34.38 * premium, premium),
        (0.08321, lower / european),
        (-71.67, (upper - lower) / put.spot),
        (-0.6221, upper / jnp.maximum(lower, 1e-12)),
        (-0.4461 + 0.5049 * nearness, nearness),
    ]
    share = sum(coefficient * term for coefficient, term in terms)
    return jnp.where(_has_premium(put, lower), jnp.clip(share, 0.0, 1.0), 1.0)
