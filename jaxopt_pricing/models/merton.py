"""Constant volatility with jumps."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.models import jumps
from jaxopt_pricing.models.base import Model, Step, parameter
from jaxopt_pricing.models.black_scholes import diffusion_exponent
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, pytree


@pytree
class Merton(Model):
    """Black-Scholes with lognormal jumps (Merton 1976).

    `jump_rate` counts jumps a year; `jump_mean` and `jump_std` describe the log jump. `jump_mean=-inf` is jump to ruin.

    Each parameter is a number, or an array that broadcasts against the options.

    >>> import jaxopt_pricing as jp
    >>> call = jp.Option(100, 1, "call"), jp.Market(100, 0.05)
    >>> print(f"{jp.price(*call, jp.Merton(0.2, jump_rate=0, jump_mean=-0.1, jump_std=0.1)):.4f}")
    10.4506
    """

    model_names = ("merton",)
    independent_increments = True
    factors = 2

    vol: Numeric = parameter(domains.VOL, typical=(0.08, 0.4), search=(0.01, 5.0), power=1)
    jump_rate: Numeric = jumps.rate_parameter()
    jump_mean: Numeric = jumps.mean_parameter()
    jump_std: Numeric = jumps.std_parameter()

    @property
    def jumps(self) -> jumps.Jumps:
        return jumps.Jumps(self.jump_rate, self.jump_mean, self.jump_std)

    def characteristic_exponent(self, u: Array, t: Array) -> Array:
        return t * (diffusion_exponent(u, self.vol) + self.jumps.exponent(u))

    def jump_families(self, period: Numeric) -> list[Any]:
        return [self.jumps]

    def exponent_swing(self, u: Array, t: Array) -> Array:
        return t * self.jumps.swing(u)

    def has_moment(self, order: Array, t: Array) -> Array:
        return jnp.isfinite(order)

    def step(self, variance: Array, dt: Array, noise: Noise) -> Step:
        return self.jumps.step(
            variance, self.vol**2 * dt, dt, noise.normal[0], noise.uniform[1], *noise.normal[self.factors :]
        )
