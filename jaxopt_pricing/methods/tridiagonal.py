"""Many tridiagonal systems at once. Arrays are (equations, systems), so each row is one vector operation.

Thomas's algorithm does the least arithmetic, but takes the equations in turn. That suits a block that stays in a cache.
A wider one is solved by cyclic reduction (Hockney 1965), which halves the equations with each few array operations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.batches.device import has_wide_blocks
from jaxopt_pricing.numerics.branching import optimisation_barrier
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
    return _padded(rows, by, -by)


def _padded(rows: Array, first: int, last: int) -> Array:
    """With so many rows of zeros at each end, or if negative so many fewer rows."""
    return lax.pad(rows, jnp.zeros((), rows.dtype), [(first, last, 0)] + [(0, 0, 0)] * (rows.ndim - 1))


def solve(system: Bands, right: Array) -> Array:
    """The x for which `system` x = `right`. The two broadcast after their first axis."""
    if has_wide_blocks():
        return _by_cyclic_reduction(system)(right)

    def eliminate(before: tuple[Array, Array], row: tuple[Bands, Array]) -> tuple[Any, Any]:
        (lower, middle, upper), known = row
        pivot = reciprocal(middle - lower * before[0])
        return (upper * pivot, (known - lower * before[1]) * pivot), before

    def substitute(unknown: Array, before: tuple[Array, Array]) -> tuple[Array, Array]:
        return before[1] - before[0] * unknown, unknown

    # Each pass stores the row that it was handed. If it stored its own result, XLA would compute that twice.
    nothing = jnp.zeros_like(system.middle[0]), jnp.zeros_like(system.middle[0] * right[0])
    last, rows = lax.scan(eliminate, nothing, (system, right))
    return lax.scan(substitute, last[1], rows, reverse=True)[1]


def solver(system: Bands) -> Callable[[Array], Array]:
    """`solve`, for a real system that is factored once and solved more often."""
    if has_wide_blocks():
        return _by_cyclic_reduction(system)

    def eliminate(before: Array, row: Bands) -> tuple[Array, tuple[Array, Array]]:
        pivot = 1 / (row.middle - row.lower * before)
        return row.upper * pivot, (pivot, row.upper * pivot)

    def substituted(right: Array) -> Array:
        zero = jnp.zeros_like(right[0])
        right = lax.scan(
            lambda last, row: ((row[2] - row[0] * last) * row[1],) * 2, zero, (system.lower, pivots, right)
        )[1]
        return lax.scan(lambda last, row: (row[1] - row[0] * last,) * 2, zero, (upper, right), reverse=True)[1]

    pivots, upper = lax.scan(eliminate, jnp.zeros_like(system.middle[0]), system)[1]
    return substituted


def _by_cyclic_reduction(system: Bands) -> Callable[[Array], Array]:
    """Each odd equation gives its unknown from its neighbours, which leaves a tridiagonal system in the even ones."""
    count = len(system.middle)
    if count == 1:
        return lambda right: right / system.middle
    even, odd = (Bands(*(band[first::2] for band in system)) for first in (0, 1))
    pivot = reciprocal(odd.middle) if jnp.iscomplexobj(odd.middle) else 1 / odd.middle
    pivot, lower, upper = optimisation_barrier((pivot, odd.lower * pivot, odd.upper * pivot))

    def before(odds: Array) -> Array:
        return _padded(odds, 1, count % 2 - 1)

    def after(odds: Array) -> Array:
        return _padded(odds, 0, count % 2)

    middle = even.middle - even.lower * before(upper) - even.upper * after(lower)
    halved = Bands(-even.lower * before(lower), middle, -even.upper * after(upper))
    solve_even = _by_cyclic_reduction(optimisation_barrier(halved))

    def solved(right: Array) -> Array:
        known = right[1::2] * pivot
        reduced = right[::2] - even.lower * before(known) - even.upper * after(known)
        evens = optimisation_barrier(solve_even(optimisation_barrier(reduced)))
        odds = known - lower * evens[: count // 2] - upper * _padded(evens, -1, 1 - count % 2)
        return jnp.stack([evens, after(odds)], axis=1).reshape(-1, *evens.shape[1:])[:count]

    return solved
