"""Stochastic variance."""

import functools
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import expm

from jaxopt_pricing import domains
from jaxopt_pricing.models.base import Model, Step, parameter
from jaxopt_pricing.models.black_scholes import normal_return
from jaxopt_pricing.models.quadratic_exponential import variance_step
from jaxopt_pricing.numerics.elementary import complex_sqrt, is_double, log1p_ratio, mean_decay, reciprocal, safe_sqrt
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, pytree, replace


@pytree
class SquareRootVariance(Model):
    """The variance that Heston and Bates share: dv = kappa (theta - v) dt + xi sqrt(v) dW, with v(0) = v0.

    W has correlation `rho` with the spot's Brownian motion. The Feller condition is not required.
    """

    exact_steps = False

    v0: Numeric = parameter(domains.VARIANCE, typical=(0.01, 0.2), search=(1e-4, 9.0))
    kappa: Numeric = parameter(domains.NON_NEGATIVE, typical=(0.5, 8.0), search=(0.01, 100.0))
    theta: Numeric = parameter(domains.VARIANCE, typical=(0.02, 0.15), search=(1e-4, 9.0))
    xi: Numeric = parameter(domains.NON_NEGATIVE, typical=(0.3, 2.0), search=(0.01, 15.0))
    rho: Numeric = parameter(domains.CORRELATION, typical=(-0.85, -0.2), search=(-0.999, 0.999))

    @property
    def initial_variance(self) -> Numeric:
        return self.v0

    def riccati(self, u: Array, t: Array) -> tuple[Array, Array]:
        """C and D in the diffusion's exponent, C + D v0. This form stays on one branch and never divides by xi."""
        kappa = self.kappa + (1e-10 if is_double(u) else 1e-6)  # kappa = xi = 0 would be 0 / 0
        forcing = u * (u + 1j)
        damping = kappa - 1j * self.rho * self.xi * u
        root = complex_sqrt(damping**2 + self.xi**2 * forcing)
        limit = -forcing * reciprocal(damping + root)
        window = t * mean_decay(root * t)
        excess = 0.5 * self.xi**2 * limit * window
        constant = kappa * self.theta * limit * (t - window * log1p_ratio(excess))
        return constant, -0.5 * forcing * window * reciprocal(1 + excess)

    def characteristic_exponent(self, u: Array, t: Array) -> Array:
        constant, slope = self.riccati(u, t)
        return constant + slope * self.v0 + t * self.jump_exponent(u)

    def jump_exponent(self, u: Array) -> Array:
        """The exponent, for one year, of any jumps that are independent of the variance."""
        return jnp.zeros_like(u)

    def cumulants(self, t: Array) -> Array:
        # Differentiating the exponent loses every digit when kappa is small beside xi.
        return jnp.moveaxis(_cumulants(self.v0, self.kappa, self.theta, self.xi, self.rho, t), -1, 0)

    def with_vol_shift(self, shift: Numeric) -> Self:
        return replace(self, v0=self.v0 + shift * (2 * safe_sqrt(self.v0) + shift))


@pytree
class Heston(SquareRootVariance):
    """Square-root stochastic variance (Heston 1993): dv = kappa (theta - v) dt + xi sqrt(v) dW, with v(0) = v0.

    W has correlation `rho` with the spot's Brownian motion. The Feller condition is not required.
    """

    factors = 2

    def step(self, variance: Array, dt: Array, noise: Noise) -> Step:
        variance, explained, rest = variance_step(self, variance, dt, noise.normal[1], noise.uniform[1])
        return Step(explained + normal_return(rest, noise.normal[0]), variance)


@functools.partial(jnp.vectorize, signature="(),(),(),(),(),()->(4)")
def _cumulants(v0: Array, kappa: Array, theta: Array, xi: Array, rho: Array, t: Array) -> Array:
    """The generator maps polynomials in (x, v) of degree 4 to themselves, so its exponential gives the moments."""
    powers = [(i, j) for i in range(5) for j in range(5 - i)]
    patterns = np.zeros((5, len(powers), len(powers)))
    for row, (i, j) in enumerate(powers):
        for term, target, factor in [
            (0, (i - 1, j + 1), -i / 2),
            (0, (i - 2, j + 1), i * (i - 1) / 2),
            (1, (i, j), -j),
            (2, (i, j - 1), j),
            (3, (i, j - 1), j * (j - 1) / 2),
            (4, (i - 1, j), i * j),
        ]:
            if factor:
                patterns[term, row, powers.index(target)] += factor
    generator = jnp.tensordot(jnp.array([1.0, kappa, kappa * theta, xi**2, rho * xi]), patterns, 1)
    moments = expm(t * generator, max_squarings=32) @ jnp.array([v0**j if i == 0 else 0.0 for i, j in powers])
    m1, m2, m3, m4 = (moments[powers.index((i, 0))] for i in range(1, 5))
    return jnp.array(
        [m1, m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3, m4 - 4 * m1 * m3 - 3 * m2**2 + 12 * m1**2 * m2 - 6 * m1**4]
    )
