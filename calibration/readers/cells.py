"""A table's columns as typed arrays, read by the conventions that the file proves or the user states."""

import dataclasses
import datetime as dt
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calibration.readers import dates, numbers
from calibration.readers.columns import PRICES, Key, words
from calibration.readers.sheets import parsed, repeated
from calibration.readers.spellings import FLAGS, KINDS
from calibration.readers.table import Table
from calibration.readers.text import text_of
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains, warn_of_unit

_NUMERIC = {"strike", "bid", "ask", "price", "last", "vol", "spot", "forward", "rate", "dividend_yield", "years"}
_NUMERIC |= {"amount", "quantity", "cost", "total_cost", "barrier", "rebate", "past_average", "mark", "multiplier"}
_LETTERED = {"strike", *PRICES}  # as in 12.5s for a settlement price


@dataclasses.dataclass(frozen=True)
class Format:
    """What a file may leave ambiguous. Each field is also a flag of the command line."""

    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    decimal: str | None = None
    date_order: str | None = None
    vol_unit: str | None = None
    rate_unit: str | None = None
    expiry_unit: str | None = None
    delta_convention: str | None = None

    def __post_init__(self) -> None:
        units = ("percent", "decimal")
        for name, choices in [
            ("decimal", ("point", "comma")),
            ("date_order", ("dmy", "mdy")),
            ("vol_unit", units),
            ("rate_unit", units),
            ("expiry_unit", ("days", "years")),
            ("delta_convention", ("spot", "forward", "spot-premium", "forward-premium")),
        ]:
            if getattr(self, name) is not None:
                domains.check_choice(name, getattr(self, name), choices)


class Cells:
    def __init__(self, table: Table, stated: Format) -> None:
        self.table, self.stated = table, stated
        self.notes: list[str] = []
        self._readings = functools.cache(
            lambda key: numbers.readings(table.columns[key].categories, key[0] in _LETTERED)
        )

    def where(self, key: Key) -> str:
        return f"Column {self.table.headers[key]!r} of {self.table.name}"

    def each(self, key: Key, parse: Callable[[str], Any], missing: Any, dtype: Any = object) -> np.ndarray:
        """`parse` of each cell of a column, or `missing` throughout if there is no such column."""
        if key not in self.table.columns:
            return np.full(len(self.table.lines), missing, dtype=dtype)
        return parsed(self.table.columns[key], parse, dtype)

    def kinds(self, others: tuple[str, ...] = (), side: str = "") -> np.ndarray:
        known = KINDS | FLAGS | {kind: kind for kind in others}
        return self.each(("kind", side), lambda cell: known.get(cell.lower().rstrip("."), ""), "")

    @functools.cached_property
    def decimal_mark(self) -> str | None:
        if self.stated.decimal:
            return "." if self.stated.decimal == "point" else ","
        marks = set().union(*(self._readings(key).marks for key in self.table.columns if key[0] in _NUMERIC))
        if len(marks) == 1:
            return marks.pop()
        return "." if self.table.delimiter == "," and not marks else None

    def numbers(self, key: Key) -> np.ndarray:
        if key not in self.table.columns:
            return np.full(len(self.table.lines), np.nan)
        column = self.table.columns[key]
        return numbers.resolve(self._readings(key), column.categories, self.decimal_mark, self.where(key))[column.codes]

    def number(self, text: str) -> float:
        return float(numbers.resolve(numbers.readings([text]), [text], self.decimal_mark, self.table.name)[0])

    def shares(self, key: Key) -> np.ndarray:
        """A column of vols or rates, as decimals."""
        values = self.numbers(key)
        signed = self.each(key, lambda cell: "%" in cell, False, bool)
        bare = np.abs(values[~signed & (values != 0) & ~np.isnan(values)])
        in_percent = bool(bare.size) and self._is_percent(key, bare)
        return np.where(signed | in_percent, values / 100, values)

    def _is_percent(self, key: Key, sizes: np.ndarray) -> bool:
        is_vol, header = key[0] == "vol", self.table.headers[key]
        unit = (self.stated.vol_unit or self.table.vendor.vol_unit) if is_vol else self.stated.rate_unit
        if unit or "%" in header or {"pct", "percent"} & set(words(header)):
            return unit != "decimal"
        size, (surely_decimal, surely_percent) = (
            (np.median(sizes), (2.0, domains.VOL.usual)) if is_vol else (sizes.max(), (0.25, domains.RATE.usual))
        )
        if surely_decimal < size < surely_percent:
            flag = "--vol-unit" if is_vol else "--rate-unit"
            raise InputError(
                f"{self.where(key)} holds values near {size:g}, which may be percent or decimals. "
                f"Pass {flag} percent or {flag} decimal."
            )
        if size >= surely_percent:
            self.notes.append(f"Column {header!r} holds values near {size:g}, so it was read as percent.")
        elif is_vol and sizes.max() > surely_percent:
            warn_of_unit(f"{self.where(key)}: {domains.VOL.unit_message('vol', sizes.max())}")
        return bool(size >= surely_percent)

    @functools.cached_property
    def date_order(self) -> str | None:
        if self.stated.date_order:
            return self.stated.date_order
        texts = [
            cell
            for key, column in self.table.columns.items()
            if key[0] in ("date", "expiry", "last_trade", "title_date")
            for cell in column.categories.tolist()[:5000]
            if isinstance(cell, str)
        ]
        orders = dates.proven_orders(texts) or dates.proven_orders(cell for row in self.table.above for cell in row)
        if len(orders) == 2:
            raise InputError(f"{self.table.name} has some dates day first and some month first. Make them alike.")
        return orders.pop() if orders else self.table.vendor.date_order

    def example(self, meaning: str) -> str:
        """Words that show a meaning's column and one of its cells, for a message."""
        key = next(key for key in self.table.columns if key[0] == meaning)
        cell = next(filter(None, map(text_of, self.table.columns[key].categories)), "")
        return f"Column {self.table.headers[key]!r} " + (f"holds cells such as {cell[:40]!r}" if cell else "is empty")

    def stamps(self, key: Key) -> tuple[list[dates.Stamp | None], np.ndarray]:
        """A column's distinct dates, and each row's place among them."""
        column, where = self.table.columns.get(key), self.where(key) if key in self.table.columns else ""
        column = repeated("", len(self.table.lines)) if column is None else column
        return [dates.parse_stamp(cell, self.date_order, where) for cell in column.categories.tolist()], column.codes

    def moments(self, key: Key, place: Callable[[dates.Stamp], dt.datetime]) -> np.ndarray:
        """A column of dates, each put on the clock by `place`."""
        stamps, codes = self.stamps(key)
        return np.array([stamp and place(stamp) for stamp in stamps], "datetime64[s]")[codes]

    def years(self, default_unit: str | None = None) -> np.ndarray:
        """The time to expiry from columns of years, days or tenors. NaN where the expiry is a date."""
        years = np.full(len(self.table.lines), np.nan)
        for meaning in ("expiry", "years", "days", "time_left"):
            if (key := (meaning, "")) not in self.table.columns:
                continue
            dated = self.each(
                key, lambda cell: bool(re.fullmatch(r"\d{5,}([.,]\d*)?|.*\d[-/.].+[-/.]\d.*", cell)), False, bool
            )
            values = np.where(dated, np.nan, self.numbers(key))
            if np.isnan(years).any() and not np.isnan(values).all():
                unit = meaning if meaning in ("days", "years") else self.stated.expiry_unit or default_unit
                values = values / (365 if (unit or self._time_unit(key, values[~np.isnan(values)])) == "days" else 1)
            tenors = self.each(key, dates.parse_tenor, np.nan, float)
            years = np.where(np.isnan(years), np.where(np.isnan(tenors), values, tenors), years)
        return years

    def _time_unit(self, key: Key, values: np.ndarray) -> str:
        if values.max() <= 30 and ((values % 1 == 0).all() or values.min() >= 1):
            raise InputError(
                f"{self.where(key)} may count days or years. Pass --expiry-unit days or --expiry-unit years."
            )
        unit = "days" if values.max() > 30 else "years"
        self.notes.append(f"Column {self.table.headers[key]!r} was read as {unit} to expiry.")
        return unit


def first_known(*arrays: Any) -> np.ndarray:
    """For each row, the first of the arrays that is not missing there."""
    return functools.reduce(lambda known, fallback: np.where(pd.isna(known), fallback, known), arrays)


def commonest(frame: pd.DataFrame, column: str, by: str) -> pd.Series:
    """For each group, the value that most of its rows have."""
    counts = frame.groupby([by, column]).size().sort_values(ascending=False, kind="stable")
    return counts.index.to_frame(False).drop_duplicates(by).set_index(by)[column].astype(object)
