"""Scrambled Sobol points, laid on a Brownian bridge so that their best dimensions decide the path's broad shape."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.errors import InputError
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.random import Noise, threefry, to_normal
from jaxopt_pricing.numerics.tables import tabulated

MAX_DIMENSIONS = 21_201  # of Joe and Kuo's direction numbers

_MOST_STEPS = 5_000  # the bridge is a square matrix


def bridged_noise(
    seed: Array, lengths: Array, factors: int, points: Array, scrambles: Array, most_points: int
) -> Callable[[Array], Noise]:
    """The noise for steps of these `lengths`, on paths that each take a numbered point of a numbered scrambling."""
    if len(lengths) > _MOST_STEPS:
        raise InputError(
            f"Sobol points serve at most {_MOST_STEPS:,} steps, not {len(lengths):,}. Leave out sobol=True."
        )
    steps = len(lengths)
    if steps * factors > MAX_DIMENSIONS:
        raise InputError(f"Sobol points have {MAX_DIMENSIONS:,} dimensions, too few for {steps:,} steps. Use fewer.")
    words = jnp.zeros((steps * factors, len(points)), jnp.uint32)
    for bit, direction in enumerate(_directions(steps * factors, max(most_points - 1, 1).bit_length())):
        words ^= jnp.where((points >> bit) & 1, direction[:, None], np.uint32(0))
    words = _scrambled(words, *threefry(seed, jnp.arange(steps * factors)[:, None], scrambles))
    normals = jnp.tensordot(
        _bridge(lax.stop_gradient(lengths / lengths.sum())),
        to_normal(words).reshape(steps, factors, -1),
        1,
        precision="highest",
    )

    def at(step: Array) -> Noise:
        draws = tuple(normals[step])
        return Noise(draws, tuple(jnp.clip(normal.cdf(z, 12), epsilon(), 1 - epsilon()) for z in draws))

    return at


@tabulated
def _directions(dimensions: int, bits: int) -> np.ndarray:
    """Direction numbers, (bits, dimensions). In SciPy's Gray-code order, number k is point 2^(k+1) - 1."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    engine, found = qmc.Sobol(dimensions, scramble=False), []
    engine.random(1)
    for bit in range(bits):
        engine.fast_forward(2**bit - 1)
        found.append(engine.random(1)[0] * 2.0**32)
    return np.array(found).astype(np.uint32)


def _scrambled(words: Array, offset: Array, salt: Array) -> Array:
    """Owen's nested scrambling by a hash in which each bit depends only on those above it (Laine and Karras 2011)."""
    x = (_reversed(words) + offset) * (salt | np.uint32(1))
    for even_multiplier in (0x9E3779B8, 0x85EBCA6A, 0xC2B2AE34):
        x ^= x * np.uint32(even_multiplier)
    return _reversed(x)


def _reversed(x: Array) -> Array:
    for shift, mask in [(1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)]:
        x = ((x >> np.uint32(shift)) & np.uint32(mask)) | ((x & np.uint32(mask)) << np.uint32(shift))
    return x


def _bridge(lengths: Array) -> Array:
    """The matrix from a bridge's draws (the end, the middle, the quarters...) to the steps' own, which stay iid."""
    steps = np.arange(len(lengths))
    halves, spans = [(steps >= 0, steps < 0)], [(0, len(steps))]
    for start, end in spans:
        if end - start > 1:
            middle = (start + end) // 2
            halves.append(((start <= steps) & (steps < middle), (middle <= steps) & (steps < end)))
            spans += [(start, middle), (middle, end)]
    early, late = (np.array(half) * jnp.sqrt(lengths) for half in zip(*halves, strict=True))
    rows = early * jnp.sum(late**2, axis=1, keepdims=True).at[0].set(1.0) - late * jnp.sum(
        early**2, axis=1, keepdims=True
    )
    return (rows / (jnp.linalg.norm(rows, axis=1, keepdims=True) + 1e-30)).T
