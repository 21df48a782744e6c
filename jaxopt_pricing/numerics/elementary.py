"""Elementary functions as polynomials. XLA vectorises these on a CPU, where it calls libm for its own."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.pytrees import Numeric


def horner(coefficients: Sequence[Any] | Any, x: Numeric) -> Array:
    """The polynomial with these coefficients, lowest power first."""
    total = coefficients[len(coefficients) - 1]
    for power in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[power]
    return total


def is_double(x: Numeric) -> bool:
    return jnp.finfo(jnp.result_type(x)).bits == 64


def epsilon() -> float:
    """The precision of JAX's default float."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(10)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(11)]


@jax.custom_jvp
@jax.jit
def sincos(x: Array) -> tuple[Array, Array]:
    """The sine and the cosine, with an absolute error of about the rounding error of `x`."""
    half_turns = jnp.floor(x / math.pi + 0.5)
    rest = jnp.clip(x - half_turns * math.pi, -2.0, 2.0)
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    return sign * rest * horner(_SINE, rest * rest), sign * horner(_COSINE, rest * rest)


@sincos.defjvp
def _sincos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    sine, cosine = sincos(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The logarithm of a positive, finite, normal number."""
    if not is_double(x):
        return jnp.log(x)
    # Subtracting the bits of sqrt(1/2) splits x into a power of two and a mantissa in [sqrt(1/2), sqrt(2)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = ratio * horner([2 / (2 * n + 1) for n in range(10)], ratio * ratio)
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + series


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def complex_exp(z: Array) -> Array:
    modulus, (sine, cosine) = jnp.exp(z.real), sincos(z.imag)
    return lax.complex(modulus * cosine, modulus * sine)


complex_exp.defjvps(lambda tangent, value, _: value * tangent)


@jax.custom_jvp
def reciprocal(z: Array) -> Array:
    """1 / z for a complex z whose square neither overflows nor underflows."""
    scale = 1 / (z.real**2 + z.imag**2)
    return lax.complex(z.real * scale, -z.imag * scale)


reciprocal.defjvps(lambda tangent, value, _: -value * value * tangent)


@jax.custom_jvp
def complex_sqrt(z: Array) -> Array:
    """The principal root of a nonzero z whose square neither overflows nor underflows."""
    larger = jnp.sqrt((jnp.sqrt(z.real**2 + z.imag**2) + jnp.abs(z.real)) / 2)
    smaller = z.imag / (2 * larger)
    right = z.real >= 0
    return lax.complex(
        jnp.where(right, larger, jnp.abs(smaller)), jnp.where(right, smaller, jnp.copysign(larger, z.imag))
    )


complex_sqrt.defjvps(lambda tangent, value, _: tangent * (0.5 * reciprocal(value)))


@jax.custom_jvp
def complex_log(z: Array) -> Array:
    """The principal logarithm of a nonzero z whose square neither overflows nor underflows."""
    squared = z.real**2 + z.imag**2
    # Halving the angle of the right-half-plane image three times leaves a tangent below 0.2, for a short series.
    run, rise = jnp.abs(z.real) + jnp.sqrt(squared), z.imag
    for _ in range(2):
        run += jnp.sqrt(run * run + rise * rise)
    tangent = rise / run
    angle = tangent * horner([8 * (-1) ** n / (2 * n + 1) for n in range(11)], tangent * tangent)
    return lax.complex(log(squared) / 2, jnp.where(z.real >= 0, angle, jnp.copysign(math.pi, rise) - angle))


complex_log.defjvps(lambda tangent, _, z: tangent * reciprocal(z))


def _by_series_near_zero(z: Array, series: list[float], numerator: Any) -> Array:
    small = z.real**2 + z.imag**2 < (0.01 if is_double(z) else 0.1) ** 2
    safe = jnp.where(small, 1.0, z)
    return jnp.where(small, horner(series, jnp.where(small, z, 0.0)), numerator(safe) * reciprocal(safe))


def mean_decay(z: Array) -> Array:
    """(1 - exp(-z)) / z for complex z, smooth through zero."""
    return _by_series_near_zero(z, [(-1) ** n / math.factorial(n + 1) for n in range(6)], lambda z: 1 - complex_exp(-z))


def log1p_ratio(z: Array) -> Array:
    """log(1 + z) / z for complex z, smooth through zero."""
    return _by_series_near_zero(z, [(-1) ** n / (n + 1) for n in range(7)], lambda z: complex_log(1 + z))


def safe_sqrt(x: Numeric) -> Array:
    """The square root, with value and derivative 0 at and below zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def real_product(subscripts: str, first: Array, second: Array) -> Array:
    """The real part of an `einsum` that sums over the last axis of two complex arrays. Real products are faster."""
    parts = jnp.concatenate([first.real, -first.imag], axis=-1), jnp.concatenate([second.real, second.imag], axis=-1)
    return jnp.einsum(subscripts, *parts, precision="highest")
