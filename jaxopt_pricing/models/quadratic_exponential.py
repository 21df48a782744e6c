"""Andersen's quadratic-exponential step (2008), with its martingale correction, in a form that holds at xi = 0.

The next variance of dv = kappa (theta - v) dt + xi sqrt(v) dW is drawn with its exact mean and variance: as a squared
normal, or where it is near 0, as a mass there and an exponential tail.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxopt_pricing.models.square_root import SquareRoot
from jaxopt_pricing.numerics.elementary import log

_SWITCH = 1.5  # of psi, the next variance's squared coefficient of variation


def variance_step(
    model: SquareRoot,
    variance: Float[Array, " paths"],
    dt: Float[Array, ""],
    normal: Float[Array, " paths"],
    uniform: Float[Array, " paths"],
    leverage: Float[Array, " paths"] | None = None,
) -> tuple[Float[Array, " paths"], Float[Array, " paths"], Float[Array, " paths"]]:
    """The next variance, the part of the log return that it explains, and the variance of the rest, which is normal.

    The exponential of the explained part has mean exactly 1. Any `leverage` multiplies the spot's vol.
    """
    kappa, theta, xi, rho = jnp.maximum(model.kappa, 1e-7), model.theta, model.xi, model.rho
    memory = -jnp.expm1(-kappa * dt) / kappa
    kept, inflow = variance * (1 - kappa * memory), theta * kappa * memory
    mean = kept + inflow + 1e-12
    dispersion = memory * (kept + inflow / 2) + 1e-30  # the next variance's variance, over xi squared
    psi = xi**2 * dispersion / mean**2
    quadratic = psi < _SWITCH

    # The shock is (next variance - mean) / xi. It is a quadratic in the normal, or else a spike and an exponential.
    room = 2 - jnp.minimum(psi, _SWITCH)
    wide = room + jnp.sqrt(2 * room)
    share = 1 / (wide + 2 - room)
    linear, square = 2 * share * jnp.sqrt(dispersion * wide), share * xi * dispersion / mean
    survival = 2 / (psi + 1)
    per_xi = 1 / jnp.maximum(xi, 1e-10)
    tail_mean = mean * (psi + 1) * (per_xi / 2)
    tail = tail_mean * log(jnp.maximum(survival / (1 - uniform), 1.0)) - mean * per_xi
    shock = jnp.where(quadratic, linear * normal + square * (normal * normal - 1), tail)
    following = jnp.maximum(mean + xi * shock, 0.0)

    # These end weights give the integrated variance its exact mean, however large kappa dt is.
    weight = jnp.tanh(kappa * dt / 2) / kappa
    level = weight * variance + theta * jnp.maximum(dt - 2 * weight, 0.0)
    unexplained = jnp.maximum(level + weight * mean - (1 + kappa * weight) ** 2 * dispersion, 0.0)
    levered = rho if leverage is None else leverage * rho
    loading = levered * (1 + kappa * weight) - levered**2 * weight * xi / 2
    # With rho > 0 and a long step, the correction exists only for a smaller loading.
    scale = jnp.where(quadratic, 2 * square, tail_mean)
    loading = jnp.where(loading * scale > 0.9, 0.9 / jnp.maximum(scale, 1e-10), loading)
    inverse = 1 / (1 - loading * scale)
    logged = log(jnp.where(quadratic, inverse, 1 + survival * (inverse - 1)))
    correction = jnp.where(
        quadratic, logged / 2 + loading * (loading * linear**2 * inverse / 2 - square), logged - loading * mean * per_xi
    )
    rest = (1 - rho**2) * (level + weight * following) + rho**2 * unexplained
    return following, loading * shock - correction, rest if leverage is None else leverage**2 * rest
