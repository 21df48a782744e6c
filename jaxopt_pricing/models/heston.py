"""Stochastic variance."""

import functools
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.models.base import Dynamics, Model, Step, parameter
from jaxopt_pricing.models.black_scholes import normal_return
from jaxopt_pricing.models.quadratic_exponential import variance_step
from jaxopt_pricing.models.square_root import SquareRoot, diffusion_cumulants
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, pytree, replace

v0_parameter = functools.partial(parameter, domains.VARIANCE, typical=(0.01, 0.2), search=(1e-4, 9.0), power=2)
kappa_parameter = functools.partial(parameter, domains.NON_NEGATIVE, typical=(0.5, 8.0), search=(0.01, 100.0))
theta_parameter = functools.partial(parameter, domains.VARIANCE, typical=(0.02, 0.15), search=(1e-4, 9.0), power=2)
xi_parameter = functools.partial(parameter, domains.NON_NEGATIVE, typical=(0.3, 2.0), search=(0.01, 15.0))
rho_parameter = functools.partial(parameter, domains.CORRELATION, typical=(-0.85, -0.2), search=(-0.999, 0.999))


@pytree
class SquareRootVariance(Model):
    """The variance that Heston and Bates share."""

    exact_steps = False

    v0: Numeric = v0_parameter()
    kappa: Numeric = kappa_parameter()
    theta: Numeric = theta_parameter()
    xi: Numeric = xi_parameter()
    rho: Numeric = rho_parameter()

    @property
    def initial_variance(self) -> Numeric:
        return self.v0

    @property
    def square_root(self) -> SquareRoot:
        return SquareRoot(self.kappa, self.theta, self.xi, self.rho)

    def with_state(self, state: tuple[Array, ...]) -> Self:
        return replace(self, v0=state[0])

    def dynamics(self, period: Numeric) -> Dynamics:
        return Dynamics(self.square_root, self.jump_exponent)

    def characteristic_exponent(self, u: Array, t: Array) -> Array:
        constant, loading = self.square_root.riccati(u, t)
        return constant + loading * self.v0 + t * self.jump_exponent(u)

    def jump_exponent(self, u: Array) -> Array:
        """The exponent, for one year, of any jumps that are independent of the variance."""
        return jnp.zeros_like(u)

    def has_moment(self, order: Array, t: Array) -> Array:
        return self.square_root.moment_lasts(order, t)

    def cumulants(self, t: Array) -> Array:
        *fields, span = (part[None] for part in jnp.broadcast_arrays(*self.square_root, t))
        return diffusion_cumulants(self.v0, SquareRoot(*fields), span)

    def with_vol_shift(self, shift: Numeric) -> Self:
        return replace(self, v0=self.v0 + shift * (2 * safe_sqrt(self.v0) + shift))


@pytree
class Heston(SquareRootVariance):
    """Square-root stochastic variance (Heston 1993): dv = kappa (theta - v) dt + xi sqrt(v) dW, with v(0) = v0.

    W has correlation `rho` with the spot's Brownian motion. The Feller condition is not required.

    Each parameter is a number, or an array that broadcasts against the options.

    >>> import jaxopt_pricing as jp
    >>> call = jp.Option(100, 1, "call"), jp.Market(100, 0.05)
    >>> print(f"{jp.price(*call, jp.Heston(v0=0.04, kappa=2, theta=0.04, xi=0, rho=0)):.4f}")
    10.4506
    """

    model_names = ("heston",)
    factors = 2

    def step(self, variance: Array, dt: Array, noise: Noise) -> Step:
        variance, explained, rest = variance_step(self.square_root, variance, dt, noise.normal[1], noise.uniform[1])
        return Step(explained + normal_return(rest, noise.normal[0]), variance)
