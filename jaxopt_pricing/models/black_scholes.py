"""Constant volatility."""

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.models.base import Model, Step, parameter
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, pytree


def diffusion_exponent(u: Array, vol: Numeric) -> Array:
    """The characteristic exponent, for one year, of a driftless geometric Brownian motion."""
    return -0.5 * vol**2 * u * (u + 1j)


def normal_return(variance: Array, normal: Array) -> Array:
    """A normal log return with this variance, whose exponential has mean 1."""
    return safe_sqrt(variance) * normal - variance / 2


@pytree
class BlackScholes(Model):
    """Geometric Brownian motion (Black and Scholes 1973).

    Args:
        vol: a number, or an array that broadcasts against the options.

    >>> import jaxopt_pricing as jp
    >>> call = jp.Option(100, 1, "call"), jp.Market(100, 0.05)
    >>> print(f"{jp.price(*call, jp.BlackScholes(0.2)):.4f}")
    10.4506
    """

    model_names = ("black-scholes", "bs")
    independent_increments = is_lognormal = True

    vol: Numeric = parameter(domains.VOL, typical=(0.1, 0.5), search=(0.001, 5.0), power=1)

    def characteristic_exponent(self, u: Array, t: Array) -> Array:
        return t * diffusion_exponent(u, self.vol)

    def has_moment(self, order: Array, t: Array) -> Array:
        return jnp.isfinite(order)

    def step(self, variance: Array, dt: Array, noise: Noise) -> Step:
        return Step(normal_return(self.vol**2 * dt, noise.normal[0]), variance)
