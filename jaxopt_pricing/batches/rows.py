"""Rows of options that share the costly part of their price, such as an expiry's transform."""

import math
from collections.abc import Callable, Collection
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.batches.blocks import vectorised
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.pytrees import Numeric, is_concrete

_CALL = 1e5  # what one more block costs, in bytes of work
_SMALL = 256  # options: any batch may be padded to a block of this many


class Layout(NamedTuple):
    """How a kernel wants its options.

    Attributes:
        shared: the columns on which the options of a row agree.
        row_bytes, option_bytes: roughly the working memory of a row, and of each option in it. They measure work too.
        shapes: the least blocks, as rows by options. Padding to these lets batches of any size share compiled code.
        takes: "option" for a function of numbers; "row" for one in which the shared columns are numbers and the others
            vectors; "block" for one that broadcasts over many rows by itself.
        periods: the least room for a model's periods and a curve's points, for a kernel in which spare ones are free.
    """

    shared: Collection[str] = ()
    row_bytes: float = 0.0
    option_bytes: float = 100.0
    shapes: tuple[tuple[int, int], ...] = ((1, 1), (512, 1))
    takes: Literal["option", "row", "block"] = "block"
    periods: int = 0

    def bytes_of(self, width: int) -> float:
        return self.row_bytes + width * self.option_bytes

    def times(self, factor: float) -> "Layout":
        """For a job that needs `factor` times the memory."""
        return self._replace(row_bytes=factor * self.row_bytes, option_bytes=factor * self.option_bytes)

    def unshared(self) -> "Layout":
        """For a job in which each option has a row to itself."""
        shapes = tuple(shape for shape in self.shapes if shape[1] == 1) or ((1, 1),)
        return Layout((), 0.0, self.bytes_of(1), shapes, self.takes)

    def cheapest(self, counts: np.ndarray | None, size: int) -> tuple[int, int]:
        """The shape for `size` options in groups of these `counts`, or with None each alone. The device has no say."""

        def cost(shape: tuple[int, int]) -> float:
            rows = size if counts is None else int((-(-counts // shape[1])).sum())
            return -(-rows // shape[0]) * (_CALL + shape[0] * self.bytes_of(shape[1]))

        return min((shape for shape in self.shapes if math.prod(shape) <= max(2 * size, _SMALL)), key=cost)

    def apply(self, kernel: Callable[..., Any], problem: Problem, *extras: Array) -> Any:
        """`kernel` on a block of rows, on one row or on one option, whichever it `takes`."""
        if self.takes == "block":
            return kernel(problem, *extras)
        if self.takes == "option":
            return each_option(kernel, problem, *extras)

        def on_rows(rows: Problem) -> Any:
            columns = {name: each[:, 0] if name in self.shared else each for name, each in rows.columns().items()}
            inputs = columns, [each.reshape(rows.shape) for each in extras]
            return vectorised(lambda row: kernel(problem.with_columns(row[0]), *row[1]), inputs)

        return on_block(on_rows, problem, self.shared)


def on_block(function: Callable[[Problem], Any], problem: Problem, shared: Collection[str]) -> Any:
    """`function` of a block, row or option, seen with its `shared` columns as (rows, 1) and the rest (rows, width)."""
    shape = problem.shape
    rows, width = (1, 1, *shape)[-2:]

    def full(name: str, column: Array) -> Array:
        found = jnp.broadcast_to(column, (rows, 1 if name in shared else width))
        is_repeated = name == "strike" and rows == np.size(column) == 1 < width
        return jax.lax.optimization_barrier(found) if is_repeated else found  # or XLA's simplifier goes in circles

    found = function(problem.with_columns({name: full(name, column) for name, column in problem.columns().items()}))
    return jax.tree.map(lambda each: each.reshape(shape + each.shape[2:]), found)


def each_option(function: Callable[..., Any], problem: Problem, *extras: Array) -> Any:
    """`function`, which takes one option, of every option at once."""
    shape = problem.shape
    flat = jax.tree.map(lambda column: jnp.broadcast_to(column, shape).ravel(), (problem.columns(), extras))
    found = vectorised(lambda one: function(problem.with_columns(one[0]), *one[1]), flat)
    return jax.tree.map(lambda each: each.reshape(shape + each.shape[1:]), found)


class Rows(NamedTuple):
    """Where a batch's options go. With no `members`, they fill the rows in their own order."""

    members: Numeric = None  # (rows, width): the flat index of the option in each slot
    slots: Numeric = None  # for each option, its flat index among the slots

    @classmethod
    def of(cls, labels: np.ndarray, width: int) -> "Rows":
        """Rows of one label each, from labels that count from 0. Spare slots repeat the row's first option."""
        counts = np.bincount(labels)
        rows = -(-counts // width)
        order = np.argsort(labels.astype(np.min_scalar_type(len(counts))), kind="stable")  # short ones get a radix sort
        shift = (np.cumsum(rows) - rows) * width - (np.cumsum(counts) - counts)
        slots = np.empty(labels.size, dtype=np.int32)
        slots[order] = np.arange(labels.size) + shift[labels[order]]
        members = np.full((rows.sum(), width), -1, dtype=np.int32)
        members.ravel()[slots] = np.arange(labels.size)
        return cls(np.where(members < 0, members[:, :1], members), slots)

    def deal(self, column: Numeric, shape: tuple[int, ...], width: int, is_shared: bool = False) -> Numeric:
        """A NumPy or JAX column of a batch of this `shape`, as (rows, width), or as (rows, 1) if it `is_shared`."""
        flat = (column if column.shape == shape else _numbers(column).broadcast_to(column, shape)).ravel()
        taken = slice(1 if is_shared else width)
        return flat.reshape(-1, width)[:, taken] if self.members is None else flat[self.members[:, taken]]

    def deal_once(self, column: Numeric, shape: tuple[int, ...], width: int) -> Numeric:
        """`deal`, with 0 in the spare slots."""
        dealt = self.deal(column, shape, width)
        if self.members is None:
            return dealt
        numbers = _numbers(dealt)
        is_own = self.slots[self.members] == numbers.arange(dealt.size, dtype=np.int32).reshape(-1, width)
        return numbers.where(is_own, dealt, numbers.zeros_like(dealt))

    def collect(self, found: Numeric, shape: tuple[int, ...]) -> Numeric:
        """From (rows, width, ...) back to the batch's shape."""
        flat = found.reshape(found.shape[0] * found.shape[1], *found.shape[2:])
        return flat[slice(math.prod(shape)) if self.slots is None else self.slots].reshape(shape + found.shape[2:])


def _numbers(array: Numeric) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def row_labels(problem: Problem, shared: Collection[str], shape: tuple[int, ...]) -> np.ndarray | None:
    """A label from 0 up for each option, the same where the `shared` columns agree. None if nearly all are distinct.

    A traced column is taken to agree only where it is broadcast.
    """
    keys = [
        np.asarray(column) if is_concrete(column) else np.arange(column.size).reshape(column.shape)
        for name, column in problem.columns().items()
        if name in shared and getattr(column, "size", 1) > 1
    ]
    if not shared or any(key.shape == shape and key.size > 4096 and _seems_distinct(key) for key in keys):
        return None  # which spares the sort
    labels = np.zeros((), np.int64)
    for place, key in enumerate(keys):
        distinct, index = np.unique(key, return_inverse=True)
        labels = labels * distinct.size + index.reshape(key.shape)
        labels = np.unique(labels, return_inverse=True)[1].reshape(labels.shape) if place else labels
    return (labels + np.zeros(shape, np.int64)).ravel()


def _seems_distinct(values: np.ndarray) -> bool:
    """By the birthday problem, this sample would hold a repeat if most values had one, in whatever order they come."""
    places = np.unique(np.random.default_rng(0).integers(values.size, size=4 * math.isqrt(values.size)))
    return np.unique(values.flat[places]).size == len(places)
