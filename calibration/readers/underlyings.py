"""The quotes of a file's many underlyings."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from calibration.readers.cells import Cells, Format
from calibration.readers.listings import Listings, plain_ticker
from calibration.readers.products import family, is_like_a_stock, product_of
from calibration.readers.quotes import Quotes, read_quotes
from calibration.readers.sheets import categorical
from calibration.readers.symbols import parse_symbol
from calibration.readers.table import Table
from calibration.readers.text import text_of
from calibration.readers.venues import VENUES
from jaxopt_pricing import InputError


def read_underlyings(table: Table, stated: Format, date: Any, expiry: Any, kind: str | None) -> dict[str, Quotes | str]:
    """By ticker, its quotes or why there are none. All that keep the same hours are read at once."""
    cells, side = Cells(table, stated), next((key[1] for key in table.columns if key[0] == "symbol"), "")
    named = (cells.each((meaning, ""), plain_ticker, "") for meaning in ("underlying", "root", "title_ticker"))
    if ((labels := next(named)) == "").any():
        for column in (Listings(cells, side)["root"], *named):
            labels = np.where(labels == "", column, labels)
    if (labels == "").all():
        raise InputError(f"{table.name} names no underlying. If a column does, pass --columns underlying=NAME.")
    table = dataclasses.replace(table, columns=table.columns | {("underlying", ""): categorical(labels)})
    symbols, rows, alike = table.columns.get(("symbol", side)), _rows_by_ticker(labels), dict[Any, list[str]]()
    for ticker, own in rows.items():
        venue = symbols is not None and parse_symbol(text_of(symbols[own[0]])).venue
        alike.setdefault((product_of(ticker), is_like_a_stock(ticker), venue), []).append(ticker)

    found: dict[str, Quotes | str] = {}
    for tickers in alike.values():
        own = np.sort(np.hstack([rows[ticker] for ticker in tickers]))
        try:
            quotes = read_quotes(table.take(own), stated, date, expiry, kind=kind)
        except InputError as error:
            found |= dict.fromkeys(tickers, str(error))
            continue
        found |= {ticker: f"{table.name} has no options on {ticker} of that date and kind." for ticker in tickers}
        for ticker, own in _rows_by_ticker(quotes.frame["underlying"]).items():
            frame = quotes.frame.iloc[own].reset_index(drop=True)
            found[ticker] = quotes._replace(
                frame=frame, currency=_currency(table, rows[ticker], ticker, frame["venue"][0])
            )
    return found


def _rows_by_ticker(labels: Any) -> dict[str, np.ndarray]:
    codes, distinct = pd.factorize(labels)
    found = pd.Series(codes).groupby(np.array([*map(family, distinct)], object)[codes]).indices
    return {ticker: rows for ticker, rows in found.items() if ticker}


def _currency(table: Table, rows: np.ndarray, ticker: str, venue: str) -> str:
    column, product = table.columns.get(("currency", "")), product_of(ticker, venue)
    stated = "" if column is None else max(str(cell).upper() for cell in column[rows].unique())
    return stated or (product and product.currency) or VENUES[venue].currency
