"""The normal distribution, through a polynomial for the Mills ratio. It keeps its relative accuracy in the tails."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxopt_pricing.numerics.elementary import horner
from jaxopt_pricing.numerics.promotion import promoting

FULL_DEGREE = 22
_PIVOT = 4.5


def _exact_mills_ratio(x: float) -> float:
    if x < 3:
        return math.sqrt(math.pi / 2) * math.exp(x * x / 2) * math.erfc(x / math.sqrt(2))
    fraction = x
    for depth in range(200, 0, -1):
        fraction = x + depth / fraction
    return 1 / fraction


@functools.cache
def _coefficients(degree: int) -> list[float]:
    def scaled(t: Any) -> Any:
        x = _PIVOT * (1 + t) / (1 - t)
        return (x + _PIVOT) * np.array([_exact_mills_ratio(point) for point in x])

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree)).tolist()


def mills_ratio(x: Array, degree: int = FULL_DEGREE) -> Array:
    """cdf(-x) / pdf(x) for x >= 0. The relative error is 1e-14 at full degree, and 1e-8 at degree 12."""
    inverse = 1 / (x + _PIVOT)
    return inverse * horner(_coefficients(degree), 1 - 2 * _PIVOT * inverse)


def pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@functools.partial(jax.jit, static_argnums=1)
def cdf(x: Array, degree: int = FULL_DEGREE) -> Array:
    tail = pdf(x) * mills_ratio(jnp.abs(x), degree)
    return jnp.where(x > 0, 1 - tail, tail)


@cdf.defjvp
@promoting
def _cdf_jvp(degree: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return cdf(primals[0], degree), pdf(primals[0]) * tangents[0]
