"""Arrange a batch in rows of options that share the costly part of their price, such as an expiry's transform."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.numerics.batching import map_chunks


class Tile(NamedTuple):
    """A fixed shape into which a batch is cut, so that batches of any size share compiled code."""

    rows: int
    width: int
    least: int = 0  # options in a batch that may use it: a smaller one would not repay another compilation


class Sharing(NamedTuple):
    """How a method shares work: options whose `columns` agree form a row, which costs as much as `row_cost` options."""

    columns: Collection[str]
    row_cost: float
    tiles: tuple[Tile, ...] = ()
    call_cost: float = 300  # of one more tile, in options

    @property
    def is_costly(self) -> bool:
        """Whether a row costs so much that nothing done around it matters."""
        return self.row_cost > 1000


# For work that options do not share.
UNSHARED = Sharing((), 0, (Tile(1, 1), Tile(512, 1), Tile(8192, 1, least=2**13), Tile(2**16, 1, least=2**17)))


def map_rows(
    function: Callable[..., Any], problem: Problem, shared: Collection[str], chunk: int, *extras: Array
) -> Any:
    """Apply `function` to at most `chunk` rows at a time, and return its results in the problem's shape.

    It sees the `shared` columns with shape (rows, 1), and the others and any `extras` with shape (rows, members).
    """
    shape, columns = problem.shape, problem.columns()
    row_shape = np.broadcast_shapes((1,) * len(shape), *(np.shape(columns[name]) for name in columns if name in shared))
    order = sorted(range(len(shape)), key=lambda axis: row_shape[axis] == 1)

    def to_rows(column: Array, name: str = "") -> Array:
        full = jnp.broadcast_to(column, row_shape if name in shared else shape)
        if name == "strike" and np.size(column) == math.prod(row_shape) == 1 < full.size:
            full = jax.lax.optimization_barrier(full)  # or XLA's simplifier can go round in circles, and says so
        return full.transpose(order).reshape(math.prod(row_shape), -1)

    rows = {name: to_rows(column, name) for name, column in columns.items()}, list(map(to_rows, extras))
    results = map_chunks(lambda part: function(problem.with_columns(part[0]), *part[1]), rows, chunk)

    def from_rows(result: Array) -> Array:
        result = result.reshape(*(shape[axis] for axis in order), *result.shape[2:])
        return result.transpose(*np.argsort(order).tolist(), *range(len(shape), result.ndim))

    return jax.tree.map(from_rows, results)


def each_row(function: Callable[[Problem], Any], problem: Problem, shared: Collection[str]) -> Any:
    """`map_rows`, for a `function` of one row: the `shared` columns are numbers, and the others vectors."""

    def on_row(row: Problem) -> Any:
        columns = {name: c[0, 0] if name in shared else c[0] for name, c in row.columns().items()}
        return jax.tree.map(lambda result: result[None], function(row.with_columns(columns)))

    return map_rows(on_row, problem, shared, chunk=1)


def map_options(function: Callable[[Problem], Any], problem: Problem, chunk: int) -> Any:
    """Apply `function`, which takes one option, to every option."""
    shape = problem.shape
    columns = {name: jnp.broadcast_to(column, shape).ravel() for name, column in problem.columns().items()}
    results = map_chunks(jax.vmap(lambda one: function(problem.with_columns(one))), columns, chunk)
    return jax.tree.map(lambda result: result.reshape(shape + result.shape[1:]), results)
