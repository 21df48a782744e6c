"""Many tridiagonal systems at once. Arrays are (equations, systems), so each row is one vector operation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.numerics.elementary import reciprocal


class Bands(NamedTuple):
    """The three diagonals. The first entry of `lower` and the last of `upper` must be 0."""

    lower: Array
    middle: Array
    upper: Array

    def times(self, rows: Array) -> Array:
        return self.lower * shifted(rows, 1) + self.middle * rows + self.upper * shifted(rows, -1)


def shifted(rows: Array, by: int) -> Array:
    """The rows moved down (1) or up (-1), with zeros moved in."""
    return lax.pad(rows, jnp.zeros((), rows.dtype), [(by, -by, 0)] + [(0, 0, 0)] * (rows.ndim - 1))


def solve(system: Bands, right: Array) -> Array:
    """The x for which `system` x = `right`, by Thomas's algorithm. The two broadcast after their first axis."""

    def eliminate(before: tuple[Array, Array], row: tuple[Bands, Array]) -> tuple[Any, Any]:
        (lower, middle, upper), known = row
        pivot = reciprocal(middle - lower * before[0])
        return ((upper * pivot, (known - lower * before[1]) * pivot),) * 2

    def substitute(after: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[1] - row[0] * after,) * 2

    zero = jnp.zeros_like(system.middle[0] * right[0])
    rows = lax.scan(eliminate, (jnp.zeros_like(system.middle[0]), zero), (system, right))[1]
    return lax.scan(substitute, zero, rows, reverse=True)[1]


def factored(system: Bands) -> Bands:
    """For a real system that is solved more than once: its `lower`, one over its pivots, and its scaled `upper`."""

    def eliminate(before: Array, row: Bands) -> tuple[Array, tuple[Array, Array]]:
        pivot = 1 / (row.middle - row.lower * before)
        return row.upper * pivot, (pivot, row.upper * pivot)

    return Bands(system.lower, *lax.scan(eliminate, jnp.zeros_like(system.middle[0]), system)[1])


def substituted(factors: Bands, right: Array) -> Array:
    zero = jnp.zeros_like(right[0])
    right = lax.scan(lambda last, row: ((row[2] - row[0] * last) * row[1],) * 2, zero, (*factors[:2], right))[1]
    return lax.scan(lambda last, row: (row[1] - row[0] * last,) * 2, zero, (factors.upper, right), reverse=True)[1]
