"""The one table that every stage passes on: a row for each option, and always all of these columns.

Each stage fills in its own, which hold their blank value until then.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Column(NamedTuple):
    blank: Any
    meaning: str


_NO_TIME = np.datetime64("NaT", "s")

READ = {
    "file": Column("", "its name or its sheet's, if the date's quotes come from several"),
    "line": Column(0, "in the file"),
    "symbol": Column("", "as written"),
    "root": Column("", "of the symbol, or else the underlying"),
    "underlying": Column("", "its ticker"),
    "venue": Column("", "its name among the venues, or unknown"),
    "style": Column("", '"american", "european" or unknown'),
    "quote_time": Column(_NO_TIME, "on the exchange's clock"),
    "last_trade": Column(_NO_TIME, "likewise"),
    "settlement": Column(_NO_TIME, "likewise"),
    "expiry": Column(np.nan, "in years"),
    "strike": Column(np.nan, ""),
    "delta": Column(np.nan, "if the vols are by delta: negative for a put, and 0 at the money"),
    "kind": Column("", '"call", "put" or unknown'),
    "bid": Column(np.nan, ""),
    "ask": Column(np.nan, ""),
    "price": Column(np.nan, "a mark or a last price"),
    "from_trade": Column(False, "whether it is a last price"),
    "volume": Column(np.nan, ""),
    "vol": Column(np.nan, "the file's, and after cleaning the one that `mid` implies"),
    "listed_vol": Column(np.nan, "the vendor's own, in any unit, beside the prices"),
    "spot": Column(np.nan, "the file's, and after cleaning that of the option's own underlying"),
    "forward": Column(np.nan, "the file's, and after cleaning the one in use"),
    "rate": Column(np.nan, "the file's"),
    "dividend_yield": Column(np.nan, "the file's"),
    "on_future": Column(False, "whether the file says that the underlying is a future"),
    "odd": Column(False, "a contract of unusual size or settlement"),
    "ragged": Column(False, "its row has more cells than the header"),
}
CLEANED = {
    "chain": Column(0, "its place among those that are cleaned together"),
    "reason": Column("", "why it is not used, or empty if it is"),
    "mid": Column(np.nan, "the price to fit"),
    "discount": Column(np.nan, "to its expiry"),
    "bid_vol": Column(np.nan, ""),
    "ask_vol": Column(np.nan, ""),
    "premium": Column(np.nan, "the model's American price, less its European one"),
    "vol_shift": Column(0.0, "the vol of its American price less its European vol: Black-Scholes's, then the model's"),
}
SELECTED = {
    "sound": Column(False, "whether it was usable before the user's filters"),
    "moneyness": Column(np.nan, "the strike over the forward"),
    "target": Column(np.nan, "the European vol to fit"),
    "weight": Column(0.0, "in the loss"),
}
FITTED = {
    "model_price": Column(np.nan, ""),
    "model_vol": Column(np.nan, ""),
    "vol_error": Column(np.nan, "the model's vol less the market's"),
}
SCHEMA = READ | CLEANED | SELECTED | FITTED


def table_of(read: pd.DataFrame) -> pd.DataFrame:
    """A reader's columns, with blanks for all the others."""
    blanks = {name: column.blank for name, column in SCHEMA.items() if name not in read}
    return checked(pd.concat([read, pd.DataFrame(blanks, read.index)], axis=1))


def checked(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, as a stage hands it on. A column that was added or lost is our own mistake."""
    if strays := SCHEMA.keys() ^ set(frame.columns):
        raise KeyError(f"The table of quotes differs from its schema in {sorted(strays)}.")
    return frame
