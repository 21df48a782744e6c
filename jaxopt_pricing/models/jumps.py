"""Lognormal jumps at Poisson times, as in the Merton and Bates models."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.models.base import Step, parameter
from jaxopt_pricing.models.black_scholes import normal_return
from jaxopt_pricing.numerics.elementary import complex_exp
from jaxopt_pricing.numerics.variates import poisson
from jaxopt_pricing.pytrees import Numeric

# A log jump this far down is ruin to machine precision, and keeps jump_mean=-inf out of the arithmetic.
_RUIN = -80.0


_LOG_SIZE = domains.Domain(upper=5.0, allows_minus_infinity=True)

rate_parameter = functools.partial(parameter, domains.NON_NEGATIVE, typical=(0.05, 1.5), search=(0.0, 50.0))
mean_parameter = functools.partial(parameter, _LOG_SIZE, typical=(-0.3, 0.02), search=(-3.0, 1.0))
std_parameter = functools.partial(parameter, domains.Domain(0.0, 5.0), typical=(0.04, 0.3), search=(0.005, 2.0))


def normal_parts(diffusion: Array, of_jumps: Numeric, normal: Array, *spare: Array) -> Array:
    """One draw serves both variances. But if other assets share it, the jumps' sizes take a `spare` one."""
    if spare:
        return normal_return(diffusion, normal) + normal_return(of_jumps, spare[0])
    return normal_return(diffusion + of_jumps, normal)


class Jumps(NamedTuple):
    """`rate` jumps a year, each with a normal log size. They are compensated, so they leave the forward alone."""

    rate: Numeric
    mean: Numeric
    std: Numeric

    @property
    def finite_mean(self) -> Array:
        return jnp.maximum(self.mean, _RUIN)

    @property
    def drift(self) -> Array:
        return -self.rate * jnp.expm1(self.finite_mean + self.std**2 / 2)

    def exponent(self, u: Array) -> Array:
        """The characteristic exponent for one year."""
        return self.rate * (complex_exp(self._size_exponent(u)) - 1) + 1j * u * self.drift

    def draw(self, dt: Array, uniform: Array) -> tuple[Array, Array, Array]:
        """Given the count of jumps in `dt`: their log growth, their variance, and that count's log-likelihood."""
        count, log_likelihood = poisson(self.rate * dt, uniform)
        return count * (self.finite_mean + self.std**2 / 2) + self.drift * dt, count * self.std**2, log_likelihood

    def step(self, variance: Array, diffusion: Array, dt: Array, normal: Array, uniform: Array, *spare: Array) -> Step:
        """The jumps in `dt`, and a normal return of variance `diffusion`."""
        growth, of_jumps, log_likelihood = self.draw(dt, uniform)
        return Step(growth + normal_parts(diffusion, of_jumps, normal, *spare), variance, log_likelihood)

    def swing(self, u: Array) -> Array:
        # Jumps of nearly one size make the transform nearly periodic.
        return 2 * self.rate * jnp.exp(self._size_exponent(u).real)

    def cumulants(self) -> Array:
        """The first four cumulants for one year."""
        mean, variance = self.mean, self.std**2
        moments = [mean, mean**2 + variance, mean**3 + 3 * mean * variance]
        moments.append(mean * moments[2] + 3 * variance * moments[1])
        cumulants = [self.rate * moment for moment in moments]
        return jnp.stack(jnp.broadcast_arrays(cumulants[0] + self.drift, *cumulants[1:]))

    def _size_exponent(self, u: Array) -> Array:
        return u * (1j * self.finite_mean - 0.5 * self.std**2 * u)
