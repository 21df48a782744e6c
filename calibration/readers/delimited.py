"""Delimited text as a sheet. Arrow reads rows of one width, so those of any other are set aside, and read next."""

import collections
import heapq
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from calibration.readers.sheets import MAX_COLUMNS, Sheet, coded
from calibration.readers.text import text_of
from jaxopt_pricing import InputError

_END = "\x01"  # a last line, which a quotation that is never closed would swallow
_SEARCHED = 5_000_000  # bytes, for the first rows

Block = tuple[np.ndarray, pa.Table]  # which rows, and their cells


class Delimited(Sheet):
    def __init__(self, name: str, part: str, utf8: bytes, delimiter: str) -> None:
        super().__init__(name, part)
        self.utf8, self.delimiter, self.length = utf8, delimiter, utf8.count(b"\n") + 1

    def rows(self, count: int = 0) -> Iterator[tuple[int, list[str]]]:
        data, line = self.utf8, 1
        if count:
            text = (data[:_SEARCHED] if count > 0 else data[-5000:]).decode(errors="ignore")
            data = "\n".join(text.split("\n", count)[:count] if count > 0 else text.split("\n")[count:]).encode()
        blocks = self._blocks(data, 2, range(MAX_COLUMNS + 1), is_whole=not count)
        for _, cells in heapq.merge(*(zip(rows, _cells(table), strict=True) for rows, table in blocks)):
            yield line, [*map(text_of, cells)]
            line += 1 + "".join(cells).count("\n")

    def mentions(self, word: str) -> int:
        return self.utf8.count(word.encode())

    def _read(self, places: list[int]) -> list[pd.Categorical]:
        usual = collections.Counter(len(row) for row in self.head if any(row)).most_common(1)[0][0]
        blocks, found = self._blocks(self.utf8, max(usual, 2), places, is_whole=True), []
        self.lines = 1 + np.arange(sum(len(rows) for rows, _ in blocks))
        for name in map(str, places):
            codes, distinct = np.zeros(len(self.lines), np.int32), [""]
            for rows, table in blocks:
                if name in table.column_names:
                    column = table[name].combine_chunks()
                    codes[rows] = len(distinct) + column.indices.to_numpy()
                    distinct += column.dictionary.to_numpy(zero_copy_only=False).tolist()
            found.append(coded(codes, distinct))
        return found

    def _blocks(self, data: bytes, width: int, places: Sequence[int], is_whole: bool) -> list[Block]:
        if b' "' in data:  # Arrow takes a quotation mark after a space for part of the cell
            data = re.sub(rb'(?<=[%b]) +"' % self.delimiter.encode(), b'"', data)
        others: list[Any] = []
        table = self._table(data + b"\n" * (not data.endswith(b"\n")) + _END.encode(), width, places, others)
        rows = np.delete(np.arange(len(table) + len(others)), [each.number - 1 for each in others])
        if is_whole and not (others and others[-1].text == _END):
            raise InputError(f"{self.name} cannot be read as a table: a quotation mark is never closed.")
        by_width = collections.defaultdict(list)
        for each in others:
            if not each.text.endswith(_END):
                by_width[each.actual_columns].append(each)
        return [(rows, table)] + [
            (
                np.array([each.number - 1 for each in own]),
                self._table("".join(each.text + "\n" for each in own).encode(), width, places, []),
            )
            for width, own in by_width.items()
        ]

    def _table(self, data: bytes, width: int, places: Sequence[int], others: list[Any]) -> pa.Table:
        """The rows that have this `width`. The `others` are added to that list."""
        kept = [str(place) for place in places if place < width] or ["0"]
        try:
            return csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(column_names=[*map(str, range(width))], use_threads=False, block_size=2**24),
                csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=lambda row: others.append(row) or "skip",  # type: ignore[func-returns-value]
                ),
                csv.ConvertOptions(
                    include_columns=kept, column_types=dict.fromkeys(kept, pa.dictionary(pa.int32(), pa.string()))
                ),
            )
        except pa.ArrowInvalid as error:
            raise InputError(f"{self.name} cannot be read as a table: {str(error)[:100]}.") from None


def _cells(table: pa.Table) -> Iterator[tuple[str, ...]]:
    for batch in table.to_batches(1000):
        yield from zip(*(column.dictionary_decode().to_pylist() for column in batch.columns), strict=True)
