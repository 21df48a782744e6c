"""A series of closing prices."""

from typing import Any

import numpy as np
import pandas as pd

from calibration.readers.cells import Cells, Format
from calibration.readers.columns import meaning_of
from calibration.readers.headers import Header, Part, read_table
from calibration.readers.sheets import Rows
from calibration.readers.table import Named, Table
from jaxopt_pricing import InputError

_PRICES = ("adjusted_close", "last", "price", "spot")


def read_closes(source: Any, stated: Format) -> pd.Series:
    """The closes by date, oldest first. An adjusted close is preferred, and a day with no close is skipped."""
    chosen = {"adjusted_close" if meaning == "close" else meaning: name for meaning, name in stated.columns.items()}
    table = read_table(source, _Closes(chosen, anchors=("date",)))
    cells = Cells(table, stated)
    meaning = next(filter(table.has, _PRICES), None)
    if meaning is None:
        raise InputError(f"{table.name} has no one column of closes. Name it, as in --columns 'close=AAPL Close'.")
    days = cells.moments(("date", ""), lambda stamp: stamp.moment.replace(tzinfo=None))
    closes, written = cells.numbers((meaning, "")), cells.each((meaning, ""), str.lower, "")
    dated, missing = ~np.isnat(days), np.isin(written, ["", "null", "nan", "na", "n/a", "#n/a", "-", "."])
    among = (np.cumsum(dated) > 0) & (np.cumsum(dated[::-1])[::-1] > 0)
    for wrong, fault in [
        (dated & table.ragged, "has more cells than the header"),
        (dated & ~missing & ~(closes > 0), "has a close that is not a positive number"),
        (among & ~dated & (closes > 0), "has no date that can be read"),
    ]:
        if wrong.any():
            raise InputError(f"Line {table.lines[wrong][0]} of {table.name} {fault}.")
    rows = pd.DataFrame({"date": days, "close": closes})[dated & ~missing].drop_duplicates()
    if (repeated := rows["date"].duplicated()).any():
        raise InputError(f"{table.name} has two different closes for {rows['date'][repeated].iloc[0]:%Y-%m-%d}.")
    return rows.set_index("date")["close"].sort_index()


class _Closes(Named):
    def header(self, rows: Rows) -> Header | None:
        """yfinance heads its columns with a row of fields, a row of tickers and a row that says only "Date"."""
        if len(rows) < 3 or any(rows[2][1:]) or meaning_of(rows[2][0]) != "date" or len(rows[0]) != len(rows[1]):
            return super().header(rows)
        fields, tickers = sorted(rows[:2], key=lambda row: "last" not in map(meaning_of, row))
        if len(set(tickers[1:])) > 1:
            fields = [f"{ticker} {field}" for ticker, field in zip(tickers, fields, strict=True)]
        return super().header([["Date", *fields[1:]]])

    def table(self, parts: list[Part]) -> Table:
        return super().table([max(parts, key=lambda part: part.sheets[0].length)])
