"""Random numbers that are a pure function of a seed, a step and a path, so that any step can be drawn again."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.errors import InputError
from jaxopt_pricing.numerics.branching import computed_once
from jaxopt_pricing.numerics.elementary import is_double
from jaxopt_pricing.pytrees import Numeric

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


class Noise(NamedTuple):
    """One draw a factor, each of shape (paths,). `normal[i]` and `uniform[i]` are two views of the same draw.

    >>> import jaxopt_pricing as jp
    >>> jp.Noise(normal=(0.0,), uniform=(0.5,)).uniform[0]
    0.5
    """

    normal: tuple[Array, ...]
    uniform: tuple[Array, ...]


def seed_from(key: Any) -> Array:
    is_key = hasattr(key, "dtype") and (
        (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ())
        or (key.dtype, key.shape) == (np.uint32, (2,))
    )
    if not is_key:
        raise InputError(f"Simulation needs one random key, but key={key!r}. Pass key=jax.random.key(0).")
    return jax.random.bits(key, (2,), jnp.uint32)


@jax.jit
def threefry(seed: Array, first: Numeric, second: Numeric) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011), JAX's own generator. Unrolled, it fuses with the arithmetic that uses it."""
    keys = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)
    x, y = jnp.asarray(first).astype(jnp.uint32) + keys[0], jnp.asarray(second).astype(jnp.uint32) + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            x += y
            y = ((y << np.uint32(turn)) | (y >> np.uint32(32 - turn))) ^ x
        x, y = x + keys[group % 3], y + (keys[(group + 1) % 3] + np.uint32(group))
    return x, y


def fold(seed: Array, label: Numeric) -> Array:
    """An independent seed for each `label`."""
    return jnp.stack(threefry(seed, np.uint32(0xFFFFFFFF), label))


def draw(seed: Array, step: Numeric, factors: int, paths: int, antithetic: bool = False, first: Numeric = 0) -> Noise:
    """Noise for the paths numbered from `first`. If `antithetic`, the second half mirrors the first."""
    pairs, fresh = -(-factors // 2), -(-paths // 2) if antithetic else paths
    numbers = jnp.asarray(first).astype(jnp.uint32) + jnp.arange(fresh, dtype=jnp.uint32)
    step = jnp.asarray(step, jnp.int32)
    words = computed_once(
        lambda: [word for pair in range(pairs) for word in threefry(seed, numbers, step * pairs + pair)][:factors], step
    )
    normals, uniforms = computed_once(lambda: list(map(to_normal, words)), step), map(to_uniform, words)
    if not antithetic:
        return Noise(tuple(normals), tuple(uniforms))
    mirror: Numeric = np.array([[1], [-1]], np.int8)
    return Noise(
        tuple((mirror * z).ravel()[:paths] for z in normals),
        tuple((0.5 + mirror * (u - 0.5)).ravel()[:paths] for u in uniforms),
    )


def to_uniform(word: Array) -> Array:
    """The middle of the word's cell in (0, 1)."""
    bits = 31 if is_double(1.0) else 23
    return ((word >> np.uint32(32 - bits)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-bits


def to_normal(word: Array) -> Array:
    """The normal quantile of the word's top 24 bits. Single precision is three times faster, and reaches 5.4."""
    odd = 2 * (word >> np.uint32(8)).astype(jnp.int32) - (2**24 - 1)
    return (lax.erf_inv(odd.astype(jnp.float32) * np.float32(2.0**-24)) * np.float32(math.sqrt(2))).astype(float)
