"""A file of known dividends and events."""

from typing import Any

import numpy as np
import pandas as pd

from calibration.readers.cells import Cells, Format
from calibration.readers.headers import read_table
from calibration.readers.listings import plain_ticker
from calibration.readers.products import family
from calibration.readers.table import Named
from jaxopt_pricing import InputError

_KINDS = {"dividend": "dividend", "div": "dividend", "event": "event", "earnings": "event"}


def read_carry(source: Any, stated: Format) -> pd.DataFrame:
    """Its `underlying`, `date`, `kind` and `amount`. A date is text, with a time of day only if it was given one."""
    table = read_table(source, Named({}, anchors=("date", "expiry")))
    cells, keys = Cells(table, Format(decimal=stated.decimal, date_order=stated.date_order)), []
    for meanings in [("underlying", "symbol", "root"), ("date", "expiry"), ("kind",)]:
        if not (meaning := next(filter(table.has, meanings), "")):
            raise InputError(f"{table.name} has no {meanings[0]} column. It needs underlying, date, kind and amount.")
        keys.append((meaning, ""))
    moments = cells.moments(keys[1], lambda stamp: stamp.moment.replace(tzinfo=None))
    rows = pd.DataFrame(
        {
            "underlying": cells.each(keys[0], key_of, ""),
            "date": [text.removesuffix("T00:00:00") for text in moments.astype(str)],
            "kind": cells.each(keys[2], lambda cell: _KINDS.get(cell.lower(), ""), ""),
            "amount": cells.numbers(("amount", "")),
        }
    )
    is_filled = np.any([cells.each(key, bool, False, bool) for key in keys], axis=0)
    has_amount = cells.each(("amount", ""), lambda cell: cell.lower() not in ("", "nan", "n/a", "-"), False, bool)
    is_dividend = rows["kind"] == "dividend"
    rows = rows.assign(amount=rows["amount"].where(is_dividend))
    for wrong, fault in [
        (table.ragged, "has more cells than the header"),
        (rows["underlying"] == "", "names no underlying"),
        (np.isnat(moments), "has no date that can be read"),
        (rows["kind"] == "", "has a kind that is neither dividend nor event"),
        (is_dividend & has_amount & ~(rows["amount"] >= 0), "has an amount that is negative, or no number"),
    ]:
        if (wrong := is_filled & np.asarray(wrong)).any():
            raise InputError(f"Line {table.lines[wrong][0]} of {table.name} {fault}.")
    return rows[is_filled].drop_duplicates()


def key_of(ticker: str) -> str:
    """Vendors write a class of shares as BRK.B, BRK/B or BRK-B."""
    return family(plain_ticker(ticker)).replace("/", ".").replace("-", ".")
