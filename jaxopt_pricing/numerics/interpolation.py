"""Polynomial interpolation."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxopt_pricing.numerics.tables import tabulated
from jaxopt_pricing.pytrees import Numeric


def interpolate(nodes: Array, values: Array, points: Numeric, order: int, cell: Array | None = None) -> Array:
    """Interpolate along the last axis of `values`, through the `order` nodes around each point.

    Beyond the nodes it extends the end cell's line. `cell`, the index of the node below each point, saves a search.
    """
    if cell is None:
        cell = jnp.searchsorted(nodes, points, method="compare_all") - 1
    first = jnp.clip(cell - order // 2 + 1, 0, len(nodes) - order)
    inside = jnp.clip(points, nodes[0], nodes[-1])
    near = [nodes[first + offset] for offset in range(order)]
    # Newton's divided differences, then Horner's rule.
    table = [values[..., first + offset] for offset in range(order)]
    for level in range(1, order):
        for index in range(order - 1, level - 1, -1):
            table[index] = (table[index] - table[index - 1]) / (near[index] - near[index - level])
    total = table[-1]
    for index in range(order - 2, -1, -1):
        total = total * (inside - near[index]) + table[index]
    end = jnp.where(points < nodes[0], 0, len(nodes) - 2)
    return total + (points - inside) * (values[..., end + 1] - values[..., end]) / (nodes[end + 1] - nodes[end])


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
