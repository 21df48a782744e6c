"""Maxima of many smooth functions of one or two variables at once."""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def maximum(function: Callable[[Array, Any], Array], parameters: Any, size: int, variables: int, rounds: int) -> Array:
    """The greatest `function(x, parameters)` in [0, 1]. It maps x, (variables, points, size), to (points, size).

    Each round halves a grid around the best point. The value is that at the top of a parabola through the last grid,
    so that second derivatives see the maximum move.
    """
    fixed = lax.stop_gradient(parameters)

    def grid(*offsets: float) -> np.ndarray:
        return np.array(list(itertools.product(offsets, repeat=variables))).T[..., None]

    def zoom(done: Array, centre: Array) -> Array:
        points = jnp.clip(centre + 0.25 * 0.5**done * grid(-2, -1, 0, 1, 2), 0.0, 1.0)
        return jnp.take_along_axis(points, jnp.argmax(function(points, fixed), axis=0)[None, None], axis=1)

    centre, step = lax.fori_loop(0, rounds, zoom, jnp.full((variables, 1, size), 0.5)), 0.5 ** (rounds + 1)
    values = function(jnp.clip(centre + step * grid(-1, 0, 1), 0.0, 1.0), parameters)
    values = values.reshape(3, -1, size)
    best, line = values[1, values.shape[1] // 2], values[:, values.shape[1] // 2]
    derivative, curvature = (line[2] - line[0]) / 2, lax.stop_gradient(2 * best - line[0] - line[2])
    inside = (centre[:, 0] > 0) & (centre[:, 0] < 1)
    rise, ratio = _rise(derivative, curvature, inside[0])
    if variables == 1:
        return best + rise
    # Eliminate the first variable, and climb in the second.
    twist = lax.stop_gradient(values[2, 0] + values[0, 2] - values[0, 0] - values[2, 2]) / 4
    other_curvature = lax.stop_gradient(2 * best - values[1, 0] - values[1, 2]) - twist**2 * ratio
    return (
        best
        + rise
        + _rise((values[1, 2] - values[1, 0]) / 2 - twist * derivative * ratio, other_curvature, inside[1])[0]
    )


def _rise(derivative: Array, curvature: Array, inside: Array) -> tuple[Array, Array]:
    """How far a parabola rises to its top, if that is nearby, and the inverse of its curvature."""
    near = inside & (2 * curvature > jnp.abs(derivative)) & (curvature > 1e-30)
    inverse = jnp.where(near, 1 / jnp.where(near, curvature, 1.0), 0.0)
    return derivative**2 * inverse / 2, inverse
