"""Which option each row is: its underlying, its venue, and whatever its symbol says."""

import dataclasses
import re

import numpy as np
import pandas as pd

from calibration.readers import surroundings
from calibration.readers.cells import Cells
from calibration.readers.dates import parse_stamp
from calibration.readers.products import family, is_like_a_stock, product_of
from calibration.readers.sheets import repeated
from calibration.readers.symbols import Listing, parse_symbol
from calibration.readers.text import text_of
from calibration.readers.venues import VENUES, Venue
from jaxopt_pricing import InputError


class Listings:
    """One side's symbols, each parsed once."""

    def __init__(self, cells: Cells, side: str) -> None:
        columns = cells.table.columns
        column = columns.get(("symbol", side), columns.get(("symbol", ""), repeated("", len(cells.table.lines))))
        self.codes, self.texts = column.codes, [str(text_of(cell)) for cell in column.categories.tolist()]
        self.distinct = [parse_symbol(text) for text in self.texts]

    def __getitem__(self, field: str) -> np.ndarray:
        place, blank = Listing._fields.index(field), getattr(Listing(), field)
        return np.array(
            [each[place] for each in self.distinct], type(blank) if isinstance(blank, float | bool) else object
        )[self.codes]


def plain_ticker(text: str) -> str:
    return re.sub(r"^[_^$./]+|^I:|(?: US)? (?:EQUITY|INDEX)$|\.(?:X|SH|SZ)$", "", text_of(text).upper())


def rows_on(cells: Cells, listings: Listings, underlying: str) -> np.ndarray | None:
    """Which rows are on the `underlying`, or None if the file names none."""
    named = [cells.each((meaning, ""), plain_ticker, "") for meaning in ("underlying", "root", "title_ticker")]
    named.append(listings["root"])
    if not (present := [column for column in named if (column != "").any()]):
        return None
    wanted = plain_ticker(underlying)
    accepted = {each for column in present for each in pd.unique(column) if wanted in (each, family(each))}
    if not accepted:
        held = listed({*map(family, pd.unique(present[0]))} - {""})
        raise InputError(f"{cells.table.name} has no options on {underlying}. It has {held}.")
    return np.any([pd.Series(column).isin(accepted) for column in present], axis=0)


def listed(tickers: set[str]) -> str:
    return ", ".join(sorted(tickers)[:20]) + (f" and {len(tickers) - 20} more" if len(tickers) > 20 else "")


def main_ticker(cells: Cells, listings: Listings, underlying: str | None) -> str:
    own = [cell for meaning in ("underlying", "root") for cell in cells.table.columns.get((meaning, ""), [])[:50]]
    tickers = [underlying or "", *(each.root for each in listings.distinct[:50]), *own]
    return next(filter(None, map(plain_ticker, tickers)), "") or surroundings.ticker(cells)


def venue_of(cells: Cells, listings: Listings, ticker: str) -> Venue:
    """A symbol's form outranks the vendor's habit, and that outranks a bare ticker."""
    symbol = next((each for each in listings.distinct if each.kind), None)
    vendor = cells.table.vendor.venue
    if symbol and symbol.venue:
        name = symbol.venue
    elif vendor:
        name = vendor
    elif product := product_of(ticker):
        name = product.venue
    else:
        name = "us" if is_like_a_stock(ticker) and not symbol else ""
    if name or ("expiry", "") not in cells.table.columns:
        return VENUES[name]
    # With no venue, moments that carry an offset are compared on the clock of the expiries.
    stamps = (parse_stamp(cell, "mdy", "") for cell in cells.table.columns["expiry", ""].categories[:5])
    return dataclasses.replace(VENUES[""], zone=next((stamp.moment.tzinfo for stamp in stamps if stamp), None))
