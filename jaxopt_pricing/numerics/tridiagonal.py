"""Many complex tridiagonal systems at once. Arrays are (equations, systems), so each row is one vector operation."""

from typing import Any, NamedTuple

import jax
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
    return jnp.pad(rows[:-1], ((1, 0), (0, 0))) if by > 0 else jnp.pad(rows[1:], ((0, 1), (0, 0)))


def inverse_pivots(system: Bands) -> Array:
    """The factorisation of Thomas's algorithm."""
    lower, middle, upper = lax.stop_gradient(system)

    def eliminate(index: Array, pivots: Array) -> Array:
        return pivots.at[index].set(reciprocal(middle[index] - lower[index] * upper[index - 1] * pivots[index - 1]))

    return lax.fori_loop(0, len(middle), eliminate, jnp.zeros_like(middle))


@jax.custom_jvp
def solve(system: Bands, pivots: Array, mass: Bands, values: Array) -> Array:
    """The x for which `system` x = `mass` values. `mass` counts as a constant."""

    def right(index: Array) -> Array:
        before, after = values[index - 1], values[jnp.minimum(index + 1, len(values) - 1)]
        return mass.lower[index] * before + mass.middle[index] * values[index] + mass.upper[index] * after

    return _substitute(right, lambda index: system.lower[index], lambda index: system.upper[index], pivots)


@solve.defjvp
def _solve_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    system, pivots, mass, _ = primals
    lower, _, upper = system
    solution, last = solve(*primals), len(pivots) - 1
    return solution, lax.custom_linear_solve(
        system.times,
        mass.times(tangents[3]) - tangents[0].times(solution),
        lambda _, right: _substitute(right.__getitem__, lower.__getitem__, upper.__getitem__, pivots),
        lambda _, right: _substitute(
            right.__getitem__, lambda index: upper[index - 1], lambda index: lower[(index + 1) % (last + 1)], pivots
        ),
    )


def _substitute(right: Any, lower: Any, upper: Any, pivots: Array) -> Array:
    """Forward and back substitution. The first three arguments give a row from its index."""

    def forward(previous: Array, index: Array) -> tuple[Array, Array]:
        return ((right(index) - lower(index) * previous) * pivots[index],) * 2

    def backward(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[1] - upper(row[0]) * pivots[row[0]] * previous,) * 2

    rows, zero = jnp.arange(len(pivots)), jnp.zeros_like(pivots[0])
    return lax.scan(backward, zero, (rows, lax.scan(forward, zero, rows)[1]), reverse=True)[1]
