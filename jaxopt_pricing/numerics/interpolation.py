"""Polynomial interpolation."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxopt_pricing.numerics.tables import tabulated
from jaxopt_pricing.pytrees import Numeric


@functools.partial(jax.jit, static_argnums=(3, 5))
def interpolate(
    nodes: Array, values: Array, points: Numeric, order: int, cell: Array | None = None, is_smooth: bool = False
) -> Array:
    """Interpolate along the last axis of `values`, through the `order` nodes around each point.

    Beyond the nodes it extends the end cell's line, or if it `is_smooth` the polynomial. `cell`, the index of the node
    below each point, saves a search.
    """
    points = jnp.asarray(points)
    if cell is None:
        cell = jnp.sum(nodes < points[..., None], axis=-1) - 1
    window = jnp.clip(cell - order // 2 + 1, 0, len(nodes) - order)[..., None] + np.arange(order)
    near, place = _taken(nodes, window), np.arange(order)
    is_low, is_high = points[..., None] < nodes[0], points[..., None] > nodes[-1]
    is_used = (~(is_low & (place > 1)) & ~(is_high & (place < order - 2))) | is_smooth
    # Lagrange's weights. Whole arrays keep the program small, and the sums stop XLA from fusing nested gathers.
    is_factor = is_used[..., None] & (place[:, None] != place)
    gaps = jnp.where(is_factor, near[..., None, :] - near[..., None], 1.0)
    factors = jnp.where(is_factor, (points[..., None] - near)[..., None] / gaps, 1.0)
    weights = is_used * math.prod(jnp.unstack(factors, axis=-2))  # type: ignore[operator]
    return jnp.sum(_taken(values, window) * weights, axis=-1)


def _taken(values: Array, window: Array) -> Array:
    return jnp.asarray(values).at[..., window].get(mode="promise_in_bounds", wrap_negative_indices=False)


@tabulated
def lobatto(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev-Lobatto nodes on [0, 1], and the matrix from values there to Chebyshev coefficients."""
    nodes = -np.cos(np.pi * np.arange(degree + 1) / degree)
    return (nodes + 1) / 2, np.linalg.inv(chebyshev.chebvander(nodes, degree))


def clenshaw(coefficients: Array, x: Array) -> Array:
    """The Chebyshev series on [0, 1] whose coefficients lie along the leading axis."""
    doubled = 4 * x - 2
    current, previous = coefficients[-1], jnp.zeros(())
    for index in range(len(coefficients) - 2, 0, -1):
        current, previous = coefficients[index] + doubled * current - previous, current
    return coefficients[0] + doubled / 2 * current - previous
