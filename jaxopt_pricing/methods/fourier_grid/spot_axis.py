"""The log spot on a stretched grid, with a Fourier transform of its own.

The nodes crowd where the premium is sharp, and thin out into tails that only jumps reach. On them, d/dx is a skew
matrix. Its eigenvectors are Fourier modes, each confined to the part of the grid that resolves it, and its eigenvalues
are their frequencies. A model's exponent at those frequencies then steps a function just as it would on an even grid,
which for a one-day option with jumps would need a hundred times the nodes. The grid wraps round with a change of sign,
which leaves no mode with a frequency of 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxopt_pricing.numerics.quadrature import unit_gauss
from jaxopt_pricing.numerics.tables import tabulated

# The spacing grows as cosh(stretch s), for s from -1 to 1. Each of these about doubles the grid's reach over its core.
_STRETCHES = tuple(1.8 + np.log(2) * np.arange(13))

_FILTER_DEPTH, _FILTER_ORDER = 12, 16


class _Family(NamedTuple):
    """For each stretch, a grid from -1 to 1."""

    nodes: np.ndarray
    root_weights: np.ndarray
    frequencies: np.ndarray
    modes: np.ndarray  # (stretches, 2, half, half): the even and the odd ones, on the right half
    cores: np.ndarray  # the distance over which the spacing stays near its least


@tabulated
def _family(count: int) -> _Family:
    half, (points, weights) = count // 2, unit_gauss(8)

    def density(s: np.ndarray) -> np.ndarray:
        return np.cosh(np.multiply.outer(_STRETCHES, (s - s**13 / 13) * 13 / 12))  # it levels off at the wrap

    pieces = density((np.arange(count)[:, None] + points) / count) @ weights / count
    length = pieces.sum(axis=1, keepdims=True)
    right = np.cumsum(pieces, axis=1)[:, ::2] / length
    root = np.sqrt(density((np.arange(half) + 0.5) / half) / length)
    apart = np.arange(half)[:, None] - np.arange(-half, half)
    derivative = np.pi / 2 * (-1.0) ** apart / np.sin(np.pi * np.where(apart, apart, 1) / count) * (apart != 0)
    odd, frequencies, even = np.linalg.svd(
        (derivative[:, half:] + derivative[:, half - 1 :: -1]) / (root[:, None] * root[..., None])
    )
    # Ripples of one node's length would leak from the fine nodes to the coarse ones, where nothing damps them.
    pitch = (np.arange(half) + 0.5) / half
    kept = np.exp(-_FILTER_DEPTH * pitch**_FILTER_ORDER) * 2 / half
    cosines, sines = (mode(np.pi * half * np.outer(pitch, pitch)) for mode in (np.cos, np.sin))
    even, odd = cosines * kept @ cosines @ even.swapaxes(1, 2), sines * kept @ sines @ odd
    return _Family(
        np.hstack([-right[:, ::-1], right]),
        np.hstack([root[:, ::-1], root]) / np.sqrt(half),
        frequencies,
        np.stack([even, odd], axis=1) / np.sqrt(2),
        1 / (np.array(_STRETCHES) * length[:, 0]),
    )


class SpotAxis(NamedTuple):
    """Nodes in x = log(spot / strike). Functions are damped by exp(-x / 2), so a mode is exp(i `z` x)."""

    x: Float[Array, " nodes"]
    half_width: Float[Array, ""]
    frequencies: Float[Array, " modes"]
    modes: Float[Array, "2 modes modes"]
    to_modes: Float[Array, " nodes"]  # scales values before the transform
    strike_node: Array

    @classmethod
    def around(cls, centre: Array, core: Array, reach: Array, count: int) -> "SpotAxis":
        """A grid that is finest within `core` of `centre`, extends at least `reach`, and has a node on the strike."""
        family = _family(count)
        level = jnp.sum(family.cores[:-1] > core / reach)
        nodes, root_weights, frequencies, modes, unit_core = (jnp.asarray(table)[level] for table in family)
        half_width = jnp.clip(core / unit_core, reach, 2.5 * reach)
        strike_node = jnp.argmin(jnp.abs(half_width * nodes + centre))
        x = half_width * (nodes - nodes[strike_node])
        to_modes = root_weights * jnp.sqrt(half_width) * jnp.exp(-x / 2)
        return cls(x, half_width, frequencies / half_width, modes, to_modes, strike_node)

    @property
    def z(self) -> Array:
        return self.frequencies - 0.5j

    @property
    def inner(self) -> Array:
        """1 inside and 0 at the edges, where a value is linear in the spot and must not feel the wrap."""
        distance = jnp.abs(self.x - (self.x[..., :1] + self.x[..., -1:]) / 2) / self.half_width[..., None]
        return jnp.sin(np.pi / 2 * jnp.clip((0.85 - distance) / 0.25, 0.0, 1.0)) ** 2

    def spectrum(self, values: Float[Array, "*batch nodes"]) -> Complex[Array, "*batch nodes//2"]:
        left, right = jnp.split(values * self.to_modes, 2, axis=-1)
        return lax.complex(
            _product(right + left[..., ::-1], self.modes[0]), _product(right - left[..., ::-1], self.modes[1])
        )

    def values(self, spectrum: Complex[Array, "*batch modes"]) -> Float[Array, "*batch 2*modes"]:
        even, odd = _product(spectrum.real, self.modes[0].T), _product(spectrum.imag, self.modes[1].T)
        return jnp.concatenate([(even - odd)[..., ::-1], even + odd], axis=-1) * (1 / self.to_modes)

    def capped_spectrum(self) -> Array:
        """The spectrum of min(spot, strike) over the strike."""
        spike = (jnp.arange(len(self.x)) == self.strike_node) / self.to_modes**2
        square = self.frequencies**2 + 0.25
        return self.spectrum(spike) / square


def _product(rows: Array, matrix: Array) -> Array:
    flat = jnp.matmul(rows.reshape(-1, len(matrix)), matrix, precision="highest")
    return flat.reshape(rows.shape)
