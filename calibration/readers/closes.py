"""A series of closing prices."""

from typing import Any

import numpy as np
import pandas as pd

from calibration.readers.cells import Cells, Format
from calibration.readers.table import find_table
from calibration.readers.text import load_text
from jaxopt_pricing import InputError

_PRICES = ("adjusted_close", "last", "price", "spot")


def read_closes(source: Any, stated: Format) -> pd.Series:
    """The closes by date, oldest first. An adjusted close is preferred, and a day with no close is skipped."""
    chosen = {"adjusted_close" if meaning == "close" else meaning: name for meaning, name in stated.columns.items()}
    table = find_table(load_text(source), chosen, anchors=("date",))
    cells = Cells(table, stated)
    meaning = next(filter(table.has, _PRICES), None)
    if meaning is None:
        raise table.lacks("close", "close")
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
