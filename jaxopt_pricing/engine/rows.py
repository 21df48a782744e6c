"""Arrange a batch in rows of options that share the costly part of their price, such as an expiry's transform."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.numerics.batching import map_chunks, round_up
from jaxopt_pricing.pytrees import is_concrete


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


# For work that options do not share.
UNSHARED = Sharing((), 0, (Tile(1, 1), Tile(512, 1), Tile(8192, 1, least=2**13), Tile(2**16, 1, least=2**17)))


class Grouping(NamedTuple):
    """Rows found by comparing values, for a flat list in which broadcasting reveals none."""

    members: Any  # (rows, width): the flat index of the option in each slot
    slots: Any  # for each option, its flat index among the slots

    def gather(self, problem: Problem, sharing: Sharing) -> Problem:
        shape, columns = problem.shape, {}
        for name, column in problem.columns().items():
            members = self.members[:, :1] if name in sharing.columns else self.members
            is_scalar = np.size(column) == 1
            columns[name] = jnp.reshape(column, ()) if is_scalar else jnp.broadcast_to(column, shape).ravel()[members]
        return problem.with_columns(columns)

    def scatter(self, values: Array) -> Array:
        own = jnp.shape(values)[2:]  # a parameter's own axis
        return jnp.broadcast_to(values, self.members.shape + own).reshape(-1, *own)[self.slots]


def row_labels(problem: Problem, shared: Collection[str]) -> np.ndarray | None:
    """For concrete `shared` columns, a label from 0 up for each distinct row, flat. None if nearly all are distinct."""
    columns, shape = problem.columns(), problem.shape
    keys = [np.asarray(columns[name]) for name in columns if name in shared and getattr(columns[name], "size", 1) > 1]
    if not keys:
        return np.zeros(math.prod(shape), np.int64)
    keys = list(np.broadcast_arrays(*keys))
    if keys[0].shape == shape and any(key.size > 4096 and np.unique(key.flat[:512]).size == 512 for key in keys):
        return None  # every option has its own, so spare the sort
    labels = None
    for key in keys:
        distinct, index = np.unique(key.ravel(), return_inverse=True)
        labels = index if labels is None else np.unique(labels * distinct.size + index, return_inverse=True)[1]
    return np.broadcast_to(np.reshape(labels, keys[0].shape), shape).ravel()  # type: ignore[arg-type]


def find_grouping(problem: Problem, sharing: Sharing | None) -> Grouping | None:
    """A grouping, if the shared columns are concrete and repeat enough to pay for one."""
    if sharing is None:
        return None
    keys = [column for name, column in problem.columns().items() if name in sharing.columns and np.size(column) > 1]
    if not keys or not is_concrete(keys) or (labels := row_labels(problem, sharing.columns)) is None:
        return None
    counts = np.bincount(labels)
    if 2 * len(counts) > math.prod(np.broadcast_shapes(*map(np.shape, keys))):
        return None
    widths = 2 ** np.arange(int(counts.max()).bit_length() + 1)
    width = int(widths[np.argmin((-(-counts // widths[:, None])).sum(axis=1) * (sharing.row_cost + widths))])
    members, slots = fill_rows(labels, width)
    padding = round_up(len(members)) - len(members)
    return Grouping(np.pad(members, ((0, padding), (0, 0)), mode="edge"), slots.reshape(problem.shape))


def fill_rows(labels: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Deal items labelled 0, 1, ... into rows of one label each. Spare slots repeat the row's first item."""
    counts = np.bincount(labels)
    rows = -(-counts // width)
    order = np.argsort(labels.astype(np.min_scalar_type(len(counts))), kind="stable")  # short ones get a radix sort
    shift = (np.cumsum(rows) - rows) * width - (np.cumsum(counts) - counts)
    slots = np.empty(labels.size, dtype=np.int32)
    slots[order] = np.arange(labels.size) + shift[labels[order]]
    members = np.full((rows.sum(), width), -1, dtype=np.int32)
    members.ravel()[slots] = np.arange(labels.size)
    return np.where(members < 0, members[:, :1], members), slots


def map_rows(function: Callable[[Problem], Any], problem: Problem, shared: Collection[str], chunk: int) -> Any:
    """Apply `function` to at most `chunk` rows at a time, and return its results in the problem's shape.

    It sees the `shared` columns with shape (rows, 1) and the others with shape (rows, members).
    """
    shape, columns = problem.shape, problem.columns()
    row_shape = np.broadcast_shapes((1,) * len(shape), *(np.shape(columns[name]) for name in columns if name in shared))
    order = sorted(range(len(shape)), key=lambda axis: row_shape[axis] == 1)

    def to_rows(name: str) -> Array:
        full = jnp.broadcast_to(columns[name], row_shape if name in shared else shape)
        if name == "strike" and np.size(columns[name]) == math.prod(row_shape) == 1 < full.size:
            full = jax.lax.optimization_barrier(full)  # or XLA's simplifier can go round in circles, and says so
        return full.transpose(order).reshape(math.prod(row_shape), -1)

    results = map_chunks(lambda part: function(problem.with_columns(part)), {n: to_rows(n) for n in columns}, chunk)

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
