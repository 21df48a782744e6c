"""Pure jumps: Brownian motion on a gamma clock."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.models.base import Model, Step, parameter
from jaxopt_pricing.numerics.elementary import epsilon, log1p_ratio
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.numerics.variates import GAMMA_TRIALS, log_gamma
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree


@pytree
class VarianceGamma(Model):
    """Brownian motion with vol `sigma` and drift `theta`, on a gamma clock with variance `nu` a year.

    From Madan, Carr and Chang (1998).

    Each parameter is a number, or an array that broadcasts against the options.

    >>> import jaxopt_pricing as jp
    >>> call = jp.Option(100, 1, "call"), jp.Market(100, 0.05)
    >>> print(f"{jp.price(*call, jp.VarianceGamma(sigma=0.2, theta=0, nu=0)):.4f}")
    10.4506
    """

    model_names = ("variance-gamma", "vg")
    independent_increments = True
    factors = 2 + 2 * GAMMA_TRIALS

    sigma: Numeric = parameter(domains.VOL, typical=(0.1, 0.4), search=(0.01, 5.0), power=1)
    theta: Numeric = parameter(typical=(-0.4, -0.05), search=(-10.0, 10.0))
    nu: Numeric = parameter(domains.NON_NEGATIVE, typical=(0.05, 0.8), search=(0.001, 10.0))

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_concrete(self) and not np.all(jax.tree.map(np.asarray, self).is_valid()):
            raise InputError(f"{self} has no finite forward: it needs nu * (theta + sigma**2 / 2) < 1.")

    def is_valid(self) -> Numeric:
        return self.nu * (self.theta + self.sigma**2 / 2) < 1

    @property
    def drift(self) -> Array:
        """The drift that makes the spot over its forward a martingale."""
        return -self._clock_exponent(jnp.asarray(self.theta + self.sigma**2 / 2 + 0j)).real

    def characteristic_exponent(self, u: Array, t: Array) -> Array:
        return t * (self._clock_exponent(u * (1j * self.theta - 0.5 * self.sigma**2 * u)) + 1j * u * self.drift)

    def has_moment(self, order: Array, t: Array) -> Array:
        return self.nu * order * (self.theta + self.sigma**2 * order / 2) < 0.99

    def step(self, variance: Array, dt: Array, noise: Noise) -> Step:
        nu = self.nu + epsilon() ** 0.5 * dt  # a steady clock would be a gamma of infinite shape
        draw, log_likelihood = log_gamma(dt / nu, noise.normal[-GAMMA_TRIALS:], noise.uniform[1:-GAMMA_TRIALS])
        root_clock = jnp.sqrt(nu) * jnp.exp(draw / 2)
        move = root_clock * (self.theta * root_clock + self.sigma * noise.normal[0])
        return Step(self.drift * dt + move, variance, log_likelihood)

    def _clock_exponent(self, z: Array) -> Array:
        """log E[exp(z G)], where G is the clock's reading after a year."""
        return z * log1p_ratio(-self.nu * z)
