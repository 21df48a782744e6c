"""Any jump exponent as a matrix on an uneven grid.

A function of the spot is a sum of calls, in amounts given by its second derivative. On a call struck at S exp(k), the
generator gives S g(k), where g is the price of the out-of-the-money option for each year of a very short life.
Lewis's formula gives g from the exponent. A diffusion is a spike in g at 0, and a drift is a step there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.numerics.elementary import is_double

_POINTS, _WIDTH, _USED = 2**14, 24.0, 6.0  # of the table in k, and how far from 0 it is read
_PITCH = _WIDTH / _POINTS


def _transform(exponent: Callable[[Array], Array], u: Array) -> Array:
    """That of g(k) exp(-k / 2)."""
    return -exponent(u - 0.5j) / (u * u + 0.25)


def _far() -> Array:
    return jnp.array(1e7 if is_double(1.0) else 1e4)


def diffusion_variance(exponent: Callable[[Array], Array]) -> Array:
    return 2 * _transform(exponent, _far()).real


def has_jumps(exponent: Callable[[Array], Array]) -> Array:
    """Or whether it is being differentiated, since a rate of 0 has a derivative too."""
    return _unless_still(2 * _transform(exponent, jnp.ones(())).real - diffusion_variance(exponent)) > 0


@jax.custom_jvp
def _unless_still(excess: Array) -> Array:
    return jnp.where(jnp.abs(excess) > (1e-12 if is_double(1.0) else 1e-7), 1.0, 0.0)


_unless_still.defjvp(lambda primals, _: (jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])))


class Kernel(NamedTuple):
    """The integral of g(k) exp(k): a table of the smooth part, and the size of the step."""

    table: Array
    drift: Array

    @classmethod
    def of(cls, exponent: Callable[[Array], Array]) -> "Kernel":
        u, drift = 2 * np.pi / _WIDTH * np.arange(_POINTS // 2 + 1), -_transform(exponent, _far()).imag * _far()
        smooth = _transform(exponent, jnp.asarray(u)) - diffusion_variance(exponent) / 2 + 1j * drift * u / (u * u + 4)
        k = _PITCH * np.arange(-_POINTS // 4, _POINTS // 4 + 1)
        density = jnp.fft.fftshift(jnp.fft.irfft(smooth.conj()))[_POINTS // 4 : 3 * _POINTS // 4 + 1] * np.exp(1.5 * k)
        return cls(jnp.cumsum(density) - density / 2, drift)

    def integral(self, k: Array) -> Array:
        k = jnp.clip(k, -_USED, _USED)
        place = (k + _USED) / _PITCH
        cell = jnp.minimum(place.astype(int), len(self.table) - 2)
        smooth = self.table[cell] + (place - cell) * (self.table[cell + 1] - self.table[cell])
        return smooth + self.drift * jnp.where(k > 0, jnp.expm1(-0.5 * k), jnp.expm1(3.5 * k) / 7)

    def weights(self, spots: Array) -> Array:
        """(nodes, inner nodes): the generator at each node, for a unit second derivative around each inner one."""
        logs = jnp.log((spots[1:] + spots[:-1]) / 2) - jnp.log(spots)[:, None]
        return spots[:, None] ** 2 * jnp.diff(self.integral(logs), axis=1) * jnp.sign(spots[1] - spots[0])
