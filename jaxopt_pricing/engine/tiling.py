"""Concrete batches, cut into tiles of a few fixed shapes that run side by side on every core."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_pricing.contracts.options import Kinds
from jaxopt_pricing.engine.compiling import side_by_side
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Sharing, Tile, fill_rows, row_labels
from jaxopt_pricing.numerics.memory import aligned_empty
from jaxopt_pricing.pytrees import replace

_CURVE_POINTS, _DIVIDENDS = 32, 8  # the least room for each. More grows fourfold.
_LARGE = 2**15  # options: past this, a column that holds one number is not worth repeating for each


def over_tiles(run: Callable[..., Any], problem: Problem, sharing: Sharing, *extras: Any) -> Any:
    """`run(tile, *extras)` for a `standardised` problem, as NumPy arrays. `extras` have a value for each option."""
    columns: dict[Any, Any] = dict([*problem.columns().items(), *enumerate(extras)])
    size = math.prod(shape := problem.shape)
    tile, members, slots = _layout(problem, columns, shape, sharing)
    count = -(-(size if members is None else len(members)) // tile.rows)

    def flattened(name: Any) -> np.ndarray:
        column = np.asarray(columns[name], float)
        if column.size > 1:
            return (column if column.shape == shape else column + np.zeros(shape)).ravel()
        return column.reshape(()) if size > _LARGE else np.zeros((tile.rows, widths[name])) + column.item()

    widths = {name: 1 if name in sharing.columns else tile.width for name in columns}
    flat = {name: flattened(name) for name in columns}

    def run_tile(index: int) -> Any:
        rows = slice(index * tile.rows, (index + 1) * tile.rows)

        def cut(column: np.ndarray, width: int) -> np.ndarray:
            part = column[rows, None] if members is None else column[members[rows, :width]]
            return part if len(part) == tile.rows else part.take(np.arange(tile.rows), axis=0, mode="clip")

        part = {name: cut(column, widths[name]) if column.ndim == 1 else column for name, column in flat.items()}
        found = run(problem.with_columns(part), *(part[index] for index in range(len(extras))))
        return jax.tree.map(np.asarray, found)

    def joined(*results: np.ndarray) -> np.ndarray:
        own = results[0].shape[2:]  # a parameter's own axis
        whole = aligned_empty((count * tile.rows, *results[0].shape[1:]), results[0].dtype) if size > _LARGE else None
        return np.concatenate(results, out=whole).reshape(-1, *own)[slots].reshape(shape + own)

    return jax.tree.map(joined, *side_by_side(run_tile, range(count)))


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
    return tile, *fill_rows(np.arange(size) if labels is None else labels, tile.width)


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
