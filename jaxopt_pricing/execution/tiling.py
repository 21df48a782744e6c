"""Concrete batches, cut into tiles of a few fixed shapes that run side by side on every core."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_pricing.contracts.options import Kinds
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Sharing, Tile
from jaxopt_pricing.execution.grouping import Grouping, row_labels
from jaxopt_pricing.execution.threads import side_by_side
from jaxopt_pricing.numerics.memory import aligned_empty
from jaxopt_pricing.pytrees import replace

_CURVE_POINTS, _DIVIDENDS = 32, 8  # the least room for each. More grows fourfold.
_LARGE = 2**15  # options: past this, a column that holds one number is not worth repeating for each


class Tiles:
    """A `standardised` problem, cut up. The `extras` have a value for each option."""

    def __init__(self, problem: Problem, sharing: Sharing, *extras: Any) -> None:
        columns: dict[Any, Any] = dict([*problem.columns().items(), *enumerate(extras)])
        self.problem, self.extras, self.shape = problem, len(extras), problem.shape
        self.is_large = (size := math.prod(self.shape)) > _LARGE
        self.tile, self.members, self.slots = _layout(problem, columns, self.shape, sharing)
        self.count = -(-(size if self.members is None else len(self.members)) // self.tile.rows)
        self.widths = {name: 1 if name in sharing.columns else self.tile.width for name in columns}
        self.flat = {name: self._flattened(np.asarray(columns[name], float), self.widths[name]) for name in columns}

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        """One tile's problem, and then its extras."""
        rows = slice(index * self.tile.rows, (index + 1) * self.tile.rows)

        def cut(column: np.ndarray, width: int) -> np.ndarray:
            part = column[rows, None] if self.members is None else column[self.members[rows, :width]]
            return part if len(part) == self.tile.rows else part.take(np.arange(self.tile.rows), axis=0, mode="clip")

        part = {name: cut(each, self.widths[name]) if each.ndim == 1 else each for name, each in self.flat.items()}
        return self.problem.with_columns(part), *(part[place] for place in range(self.extras))

    def map(self, run: Callable[..., Any]) -> Any:
        """`run` of every tile, as NumPy arrays in the problem's shape."""
        found = side_by_side(lambda index: jax.tree.map(np.asarray, run(*self[index])), range(self.count))
        return jax.tree.map(self._joined, *found)

    def _flattened(self, column: np.ndarray, width: int) -> np.ndarray:
        if column.size > 1:
            return (column if column.shape == self.shape else column + np.zeros(self.shape)).ravel()
        return column.reshape(()) if self.is_large else np.zeros((self.tile.rows, width)) + column.item()

    def _joined(self, *results: np.ndarray) -> np.ndarray:
        (rows, width, *own), dtype = results[0].shape, results[0].dtype  # `own` is a parameter's own axis
        whole = aligned_empty((self.count * rows, width, *own), dtype) if self.is_large else None
        return np.concatenate(results, out=whole).reshape(-1, *own)[self.slots].reshape((*self.shape, *own))


def _layout(
    problem: Problem, columns: dict[Any, Any], shape: tuple[int, ...], sharing: Sharing
) -> tuple[Tile, Any, Any]:
    """The tile, and the `members` and `slots` of a `Grouping`. If each option has its own row, there are no members."""
    size, shapes = (
        math.prod(shape),
        {getattr(columns[name], "shape", ()) for name in columns if name in sharing.columns},
    )
    if len(shape) == 2 and shapes - {()} == {(shape[0], 1)}:  # a grid, whose rows need no search
        tile = _cheapest(sharing, size, np.full(shape[0], shape[1]))
        if tile.width >= shape[1]:
            rows = np.arange(shape[0])[:, None]
            members = rows * shape[1] + np.minimum(np.arange(tile.width), shape[1] - 1)
            return tile, members, rows * tile.width + np.arange(shape[1])
    labels = row_labels(problem, sharing.columns) if sharing.columns else None
    tile = _cheapest(sharing, size, None if labels is None else np.bincount(labels))
    if tile.width == 1:
        return tile, None, slice(size)
    return tile, *Grouping.of(np.arange(size) if labels is None else labels, tile.width)


def _cheapest(sharing: Sharing, size: int, counts: np.ndarray | None) -> Tile:
    def cost(tile: Tile) -> float:
        rows = size if counts is None else int((-(-counts // tile.width)).sum())
        return -(-rows // tile.rows) * (sharing.call_cost + tile.rows * (sharing.row_cost + tile.width))

    return min((tile for tile in sharing.tiles if size >= tile.least), key=cost)


def standardised(problem: Problem) -> Problem:
    """The same problem, without the differences that would each need their own compiled code."""
    option, market, model = problem
    if isinstance(option.kind, str):
        option = replace(
            option, kind=replace(object.__new__(Kinds), signs=option.sign, has_straddles=option.has_straddles)
        )
    lists = {
        name: part.padded(room_for(len(part.times), least))
        for name, least in [("rate", _CURVE_POINTS), ("dividend_yield", _CURVE_POINTS), ("dividends", _DIVIDENDS)]
        if hasattr(part := getattr(market, name), "times")
    }
    return Problem(option, replace(market, **lists) if lists else market, model.padded())


def room_for(length: int, least: int) -> int:
    return least if length <= least else room_for(length, 4 * least)
