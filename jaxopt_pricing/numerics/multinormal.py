"""Normal distribution functions of two and three variables, by fixed Gaussian quadrature."""

import math

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.elementary import sincos
from jaxopt_pricing.numerics.quadrature import unit_gauss

_FAR = 8.0


def bivariate_cdf(a: Array, b: Array, rho: Array) -> Array:
    """P(X < a, Y < b), by Drezner and Wesolowsky's integral over the correlation. Good to 1e-9 for |rho| <= 0.98."""
    nodes, weights = unit_gauss(24)
    angle = jnp.arcsin(rho)
    x, y, (sine, cosine) = a[..., None], b[..., None], sincos(angle[..., None] * nodes)
    density = jnp.exp((x * y * sine - (x * x + y * y) / 2) / cosine**2)
    return normal.cdf(a) * normal.cdf(b) + angle / (2 * math.pi) * (density @ weights)


def chain_cdf(a: Array, b: Array, c: Array, rho_ab: Array, rho_bc: Array) -> Array:
    """P(X < a, Y < b, Z < c) where X and Z are independent given Y, as for a Brownian motion at three times."""
    nodes, weights = unit_gauss(64)
    width = jnp.clip(b, -_FAR, _FAR) + _FAR
    y = width[..., None] * nodes - _FAR

    def given_y(limit: Array, rho: Array) -> Array:
        return normal.cdf((limit[..., None] - rho[..., None] * y) / jnp.sqrt(1 - rho**2)[..., None])

    return width * ((normal.pdf(y) * given_y(a, rho_ab) * given_y(c, rho_bc)) @ weights)
