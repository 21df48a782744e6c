"""Positions that need no model: shares, futures, and options on the day that they expire."""

import datetime as dt

import numpy as np
import pandas as pd

from calibration.readers.products import is_index
from jaxopt_desk.book.basis import Basis
from jaxopt_desk.positions.futures import last_option_day
from jaxopt_pricing.toolkit import Futures

LINEAR = ["shares", "level", "cash"]  # a unit is worth shares * level * the spot + cash. Others have no shares.
_NEAR = 20 / 365  # an expiry so near a future's last one is taken to be on that future


def with_linear_terms(
    book: pd.DataFrame, rows: pd.DataFrame, basis: Basis, unmoved: Basis
) -> tuple[pd.DataFrame, list[str]]:
    """And notes. The `rows` are as they were read, and the file's marks go with the `unmoved` fit's spot."""
    fit, now, spot = basis.fit, basis.clock.now, float(basis.fit.market.spot)
    since_midnight = (now - dt.datetime.combine(now, dt.time())).total_seconds() / (365 * 86400) if now else 0.0
    is_due = book["expiry"].between(-since_midnight, 0.0)
    is_listed, is_stock = is_due & (book["product"] == "option"), book["product"] == "stock"
    side = np.sign(spot - book["strike"])
    side = side.where((book["kind"] == "straddle") | (side == book["kind"].map({"call": 1, "put": -1})), 0.0)
    is_delivered = not is_index(basis.underlying, basis.clock.venue.name) and (
        fit.exercise == "american" or isinstance(fit.market, Futures)
    )
    levels = [_level(row, basis, unmoved) if row["is_future"] else 1.0 for row in rows.to_dict("records")]
    book = book.assign(
        shares=(side * is_delivered).where(is_listed).mask(is_stock, 1.0),
        level=levels,
        cash=(side * (spot * (not is_delivered) - book["strike"])).where(is_listed, 0.0),
        expiry=book["expiry"].mask(is_listed, 0.0).mask(is_due & ~is_listed, 1e-9),
    )
    becoming = book[is_listed & (book["shares"] != 0)]
    return book, [
        f"Line {row.line} expires today in the money, and counts as the "
        f"{row.shares * row.quantity * row.multiplier:+,.10g} of the underlying that it becomes."
        for row in becoming.itertuples()
    ]


def _level(row: dict, basis: Basis, unmoved: Basis) -> float:
    """A future's own price, over the spot: at the file's mark, or else on the fit's curve."""
    if abs(row["mark"]) > 0:
        return abs(row["mark"]) / float(unmoved.fit.market.spot)
    if not (row["delivery"] and (now := basis.clock.now)):
        return 1.0
    marks, years = basis.fit._marks, (last_option_day(row["root"], row["delivery"], now.year) - now.date()).days / 365
    nearest = marks.expiries[np.abs(marks.expiries - years).argmin()]
    return float(marks.forward(nearest if abs(nearest - years) < _NEAR else max(years, 0.0)) / marks.market.spot)
