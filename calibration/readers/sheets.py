"""Rows of cells, from delimited text or from something that was already a table.

A column is categorical, so that each distinct cell is parsed once. Numbers and dates that came typed stay so, and a
blank is "".
"""

import abc
import functools
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from calibration.readers.text import text_of

MAX_COLUMNS = 2000
_HEAD, _FOOT = 100, 12  # rows

Rows = list[list[str]]


def categorical(cells: Any) -> pd.Categorical:
    codes, distinct = pd.factorize(pd.Series(cells), use_na_sentinel=False)
    if distinct.dtype == np.float32:  # whose 0.1 is not a double's
        distinct = distinct.astype(str).astype(float)
    elif isinstance(distinct, pd.DatetimeIndex) and not distinct.tz and distinct.dropna().is_normalized:
        distinct = pd.Index(distinct.date)
    return coded(codes, np.where(distinct.isna(), "", distinct.astype(object)).tolist())


def coded(codes: np.ndarray, distinct: list[Any]) -> pd.Categorical:
    tidy = [cell if type(cell) is not str else cell.strip() if cell.isascii() else text_of(cell) for cell in distinct]
    merged, values = pd.factorize(np.fromiter(tidy, object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(values, object), validate=False)


def taken(column: pd.Categorical, rows: Any) -> pd.Categorical:
    codes, used = pd.factorize(column.codes[rows])
    return pd.Categorical.from_codes(codes, column.categories[used], validate=False)


def repeated(cell: str, count: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(count, np.int8), pd.Index([cell], dtype=object))


def parsed(column: pd.Categorical, parse: Callable[[str], Any], dtype: Any = bool) -> np.ndarray:
    """`parse` of each cell's text."""
    return np.array([parse(text_of(cell)) for cell in column.categories.tolist()], dtype)[column.codes]


class Sheet(abc.ABC):
    """`part` names a workbook's sheet, or an archive's member."""

    delimiter = ","
    length: int  # in rows, or a little more
    lines: np.ndarray  # of each row, once columns have been read

    def __init__(self, name: str, part: str) -> None:
        self.name, self.part, self._columns = name, part, dict[int, pd.Categorical]()

    @abc.abstractmethod
    def rows(self, count: int = 0) -> Iterator[tuple[int, list[str]]]:
        """Each row's line, and its cells as text. Given a `count`, only the first so many, or the last."""

    @abc.abstractmethod
    def mentions(self, word: str) -> int: ...

    @abc.abstractmethod
    def _read(self, places: list[int]) -> list[pd.Categorical]: ...

    def columns(self, places: Collection[int], rows: slice) -> dict[int, pd.Categorical]:
        if missing := sorted(set(places) - self._columns.keys()):
            self._columns |= zip(missing, self._read(missing), strict=True)
        return {place: taken(self._columns[place], rows) for place in places}

    @functools.cached_property
    def head(self) -> Rows:
        return [cells for _, cells in self.rows(_HEAD)]

    @functools.cached_property
    def footer(self) -> Rows:
        return [cells for _, cells in self.rows(-_FOOT) if 0 < sum(map(bool, cells)) < 3]


class Typed(Sheet):
    """A DataFrame, under the rows of its `headers`."""

    def __init__(self, name: str, part: str, headers: Rows, frame: pd.DataFrame) -> None:
        super().__init__(name, part)
        self.headers, self.frame, self.length = headers, frame, len(headers) + len(frame)
        self.lines = np.arange(self.length) + 1

    def rows(self, count: int = 0) -> Iterator[tuple[int, list[str]]]:
        yield from enumerate(self.headers * (count >= 0), 1)
        first, end = max(len(self.frame) + count, 0) * (count < 0), count if count > 0 else len(self.frame)
        for start in range(first, min(end, len(self.frame)), _HEAD):
            batch = self.frame.iloc[start : start + _HEAD, : MAX_COLUMNS + 1].astype(object)
            for line, cells in enumerate(np.where(batch.isna(), "", batch).tolist(), len(self.headers) + start + 1):
                yield line, [*map(text_of, cells)]

    def mentions(self, word: str) -> int:
        worded = [place for place, dtype in enumerate(self.frame.dtypes) if dtype.kind in "OU"]
        columns = self.columns(worded, slice(None)).values()
        in_body = sum(parsed(column, lambda cell: word in cell).sum() for column in columns)
        return in_body + sum(word in cell for row in self.headers for cell in row)

    def _read(self, places: list[int]) -> list[pd.Categorical]:
        found = []
        for place in places:
            cells = self.frame.iloc[:, place] if place < self.frame.shape[1] else pd.Series("", self.frame.index)
            if cells.dtype == object:
                cells = cells.where([isinstance(cell, Hashable) for cell in cells.tolist()])
            found.append(categorical(cells.reset_index(drop=True).reindex(range(-len(self.headers), len(cells)))))
        return found
