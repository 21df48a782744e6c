"""All the positions in a file. They need no fit until their dates become years."""

import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibration.readers.cells import Cells, Format, first_known
from calibration.readers.columns import squeezed
from calibration.readers.dates import parse_stamp
from calibration.readers.headers import read_table
from calibration.readers.options import LONGEST_BARE_EXPIRY
from calibration.readers.products import product_of
from calibration.readers.sheets import categorical
from calibration.readers.spellings import KINDS
from calibration.readers.table import Table
from calibration.readers.text import Number
from calibration.readers.vendors import PLAIN
from calibration.results.clock import Clock
from jaxopt_desk.positions.arithmetic import costs_by_profit, with_sizes_checked
from jaxopt_desk.positions.costs import are_totals, fits_the_prices, holds_multiplier, with_unit_costs
from jaxopt_desk.positions.descriptions import described
from jaxopt_desk.positions.futures import from_ticks, future_named
from jaxopt_desk.positions.statement import Positions, Statement
from jaxopt_desk.positions.terms import US_MULTIPLIER, position, ticker_of
from jaxopt_pricing import InputError

_NUMBERS = ["strike", "quantity", "multiplier", "cost", "total_cost", "barrier", "rebate", "past_dates", "past_average"]
_WORDS = ["symbol", "description", "underlying", "heading", "kind", "product", "side", "exercise", "knock", "average"]
_WORDS += ["dates", "currency", "pay", "contract", "trading_class"]
_NUMBERS += ["lower", "upper", "moneyness"]
COLUMNS = ["line", "symbol", "product", "kind", "strike", "expiry", "exercise", "quantity", "multiplier", "cost"]
EXOTIC_COLUMNS = ["barrier", "knock", "rebate", "dates", "average", "past_dates", "past_average", "next_date"]
EXOTIC_COLUMNS += ["lower", "upper", "pay", "moneyness", "start", "contract"]
# Interactive Brokers' and Robinhood's programs, which have these headers, give the cost of a whole contract.
_OF_WHOLE_CONTRACTS = {"avgCost", "averageCost", "trade_value_multiplier"}
_TIMES = {"expiry": "years", "next_date": "next_years", "start": "start_years"}
_OTHERS = [
    "start_years",
    "underlying",
    "currency",
    "root",
    "venue",
    "years",
    "next_years",
    "total_cost",
    "mark",
    "underlying_price",
]
_OTHERS += ["value", "profit", "is_future", "delivery", "is_month"]
_NEAR_MONTH = 15  # days, from where a future's option should expire to one of the fit's expiries


class Account(NamedTuple):
    """In `rows`, an `expiry` or a `next_date` is a stamp, or else None beside its `years` or `next_years`."""

    name: str
    rows: pd.DataFrame
    headers: dict[str, str]
    notes: list[str]
    warnings: list[str]

    @classmethod
    def read(cls, source: Any, stated: Format, is_unsized: bool = False) -> "Account":
        source, contracts = _without_contracts(source)
        sheet, rows = read_table(source, Positions(stated.columns, is_unsized)), []
        of_headers = {
            "is_in_lots": squeezed(sheet.headers["quantity"]) in ("lots", "contracts"),
            "is_last_trade": squeezed(sheet.headers.get("expiry", "")).startswith("lasttrade"),
        }
        for line, row in _typed(sheet, stated).iterrows():
            try:
                cells = dict(row) | {"contract": contracts.get(row["contract"])} | of_headers
                rows.append({"line": line} | position(cells, sheet.date) | {"is_sized": row["multiplier"] > 0})
            except InputError as error:
                raise InputError(f"Line {line} of {sheet.name} {error}") from None
        table = pd.DataFrame(rows, columns=[*COLUMNS, *EXOTIC_COLUMNS, *_OTHERS, "is_sized"])
        notes, header = list(sheet.notes), sheet.headers.get("cost", "")
        table = with_sizes_checked(sheet.name, table, _multipliers(table), notes)
        is_whole = _OF_WHOLE_CONTRACTS & {*sheet.headers.values()} and not fits_the_prices(
            table["cost"], table["mark"], table
        )
        if by_profit := costs_by_profit(sheet.name, table, _multipliers(table)):
            table = table.assign(cost=by_profit[0], total_cost=np.nan)
            notes.append(f"Column {header or sheet.headers['total_cost']!r} is {by_profit[1]}, as the profits show.")
        elif header.lower() == "cost" and are_totals(table):
            table = table.assign(total_cost=table["cost"], cost=np.nan)
            notes.append(f"Column {header!r} is taken to be the whole position's.")
        elif is_whole or holds_multiplier(table, table["mark"]):
            table = table.assign(total_cost=table["cost"] * table["quantity"], cost=np.nan)
            notes.append(f"Column {header!r} is taken to be for a whole contract, with its multiplier.")
        elif header:
            notes.append(f"Column {header!r} is taken to be per unit, as options are quoted.")
        elif header := sheet.headers.get("total_cost", ""):
            notes.append(f"Column {header!r} is taken to be the whole position's.")
        return cls(sheet.name, table, sheet.headers, notes, sheet.warnings)

    def to_frame(self) -> pd.DataFrame:
        rows = with_unit_costs(self.rows.assign(multiplier=_multipliers(self.rows)), self.rows["underlying_price"])

        def when(stamps: pd.Series, years: pd.Series) -> pd.Series:
            dates = pd.to_datetime([stamp.moment.replace(tzinfo=None) if stamp else None for stamp in stamps])
            return (
                pd.Series(dates).astype(object).where(dates.notna(), years)
                if (years.notna() & dates.isna()).any()
                else pd.Series(dates)
            )

        rows = rows.assign(**{name: when(rows[name], rows[years]) for name, years in _TIMES.items()})
        used = [name for name in EXOTIC_COLUMNS if (rows[name].notna() & (rows[name] != "")).any()]
        kinds = rows["kind"].where(rows["kind"] != "", rows["product"])
        return rows.assign(kind=kinds, price=rows["mark"].abs())[["underlying", *COLUMNS, "price", "currency", *used]]


def read_positions(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    expiry_unit: str | None = None,
) -> pd.DataFrame:
    """A row for each position in a broker's export, or in a table of your own. It needs no fit.

    It has the `underlying`, the `kind` ("call", "put" or "stock"), the `strike`, the `expiry` as a date or else in
    years, the signed `quantity`, the `multiplier`, and the `cost` of one unit. `attrs` holds `notes` and `warnings`.

    Args:
        source: a file or a DataFrame.
        columns, decimal, date_order, expiry_unit: as for `read_chain`.

    >>> import pandas as pd
    >>> book = pd.DataFrame({"Symbol": ["XYZ 21MAR25 210 C"], "Action": ["Sell to Open"], "Qty": [2]})
    >>> read_positions(book)[["underlying", "strike", "quantity", "multiplier"]].values.tolist()
    [['XYZ', 210.0, -2.0, 100.0]]
    """
    account = Account.read(source, Format(columns or {}, decimal, date_order, expiry_unit=expiry_unit))
    for warning in account.warnings:
        warnings.warn(warning, stacklevel=2)
    (frame := account.to_frame()).attrs.update(notes=account.notes, warnings=account.warnings)
    return frame


def _without_contracts(source: Any) -> tuple[Any, dict[str, Any]]:
    """A table with a name in place of each object in its `contract` column; and the objects, by name."""
    cells = list(source["contract"]) if isinstance(source, pd.DataFrame) and "contract" in source else []
    found = {f"#{row}": cell for row, cell in enumerate(cells) if hasattr(cell, "payoff")}
    if not found:
        return source, {}
    if any(np.ndim(getattr(contract, name)) for contract in found.values() for name in ("strike", "expiry")):
        raise InputError("Each cell of the contract column must hold one contract, and not a batch.")
    names = [f"#{row}" * (f"#{row}" in found) for row in range(len(cells))]
    return source.drop(columns="contract").assign(contract_object=names), found


def _without_stray_terms(raw: pd.DataFrame) -> pd.DataFrame:
    """Brokers print a moneyness or a start beside listed options, where neither is a term of the contract."""
    cells = raw.reindex(columns=["symbol", "description", "strike", "kind"], fill_value="")
    is_named = cells[["symbol", "description"]].map(lambda cell: bool(described(cell).listing.kind)).any(axis=1)
    is_struck_later = (cells["strike"] == "") & ~is_named & cells["kind"].str.lower().isin([*KINDS, "straddle"])
    return raw.assign(**{name: raw[name].where(is_struck_later, "") for name in ("moneyness", "start") if name in raw})


def _with_plain_prices(raw: pd.DataFrame) -> pd.DataFrame:
    """Without ticks, or the C by which Interactive Brokers marks a closing price."""
    labels = raw.reindex(columns=["symbol", "description", "underlying", "heading"], fill_value="").to_numpy()
    listings = [max((described(cell).listing for cell in row[:2]), key=lambda each: each.kind) for row in labels]
    roots = [
        each.root or next(filter(None, map(ticker_of, row[::-1])), "")
        for each, row in zip(listings, labels, strict=True)
    ]
    roots = [(future_named(root) or [root])[0] for root in roots]
    is_option = [
        bool(each.kind or strike) for each, strike in zip(listings, raw.get("strike", raw["heading"] * 0), strict=True)
    ]
    return raw.assign(
        **{
            name: [*map(from_ticks, raw[name].str.replace(r"^C(?=\d)", "", regex=True), roots, is_option)]
            for name in raw.columns.intersection(["cost", "mark"])
        }
    )


def _multipliers(rows: pd.DataFrame) -> pd.Series:
    listed = [getattr(product_of(root), "multiplier", None) or US_MULTIPLIER if root else 1.0 for root in rows["root"]]
    return rows["multiplier"].fillna(pd.Series(listed, rows.index))


def _typed(sheet: Statement, stated: Format) -> pd.DataFrame:
    """Every meaning as a column. Numbers and times are parsed, and one that is there must be readable."""
    raw, lines = _with_plain_prices(_without_stray_terms(sheet.cells)), sheet.cells.index.to_numpy()

    def cells_of(columns: dict[str, Any]) -> Cells:
        keyed = {(meaning, ""): categorical(column) for meaning, column in columns.items()}
        names = {key: sheet.headers.get(key[0], key[0]) for key in keyed}
        return Cells(Table(sheet.name, PLAIN, sheet.delimiter, keyed, names, lines, lines < 0, [], []), stated)

    def refuse(is_bad: Any, meaning: str, why: str) -> None:
        if np.any(is_bad):
            line = lines[np.argmax(is_bad)]
            raise InputError(f"Line {line} of {sheet.name} has {raw[meaning][line]!r} for {meaning}{why}")

    def times(cells: Cells, meaning: str) -> tuple[list[Any], np.ndarray]:
        texts = cells.each(("expiry", ""), str, "")
        stamps = [parse_stamp(text, cells.date_order or order, sheet.name) for text in texts]
        bare = np.where([stamp is None for stamp in stamps], cells.numbers(("expiry", "")), np.nan)
        if meaning in raw:
            refuse(
                (bare > LONGEST_BARE_EXPIRY) & (not stated.expiry_unit), meaning, ". Pass --expiry-unit days or years."
            )
        return stamps, cells.years("years")

    typed = sheet.cells.map(lambda cell: float(cell) if isinstance(cell, Number) else np.nan)
    cells = cells_of(dict(raw.astype(object).mask(typed.notna() & (raw != ""), typed)))
    order = (
        "mdy"
        if raw.get("symbol", raw["heading"]).map(lambda cell: described(cell).listing.venue == "us").any()
        else None
    )
    found: dict[str, Any] = {
        meaning: cells.numbers((meaning, "")) for meaning in (*_NUMBERS, "mark", "underlying_price", "value", "profit")
    }
    found["expiry"], found["years"] = times(cells, "expiry")
    for name in ("next_date", "start"):
        found[name], found[_TIMES[name]] = times(cells_of({"expiry": raw.get(name, raw["heading"] * 0)}), name)
    found["days"] = cells.each(
        ("days", ""),
        lambda cell: float(cell.rstrip("d")) if re.fullmatch(r"\d+(\.0*)?d?", cell) else np.nan,
        np.nan,
        float,
    )
    readable = found | {
        name: first_known(np.where([stamp is None for stamp in found[name]], np.nan, 0.0), found[years])
        for name, years in _TIMES.items()
    }
    for meaning in raw.columns.intersection([*_NUMBERS, *_TIMES]):
        refuse((raw[meaning] != "") & np.isnan(readable[meaning]), meaning, ", which cannot be read.")
        refuse(raw[meaning].str.contains("%"), meaning, ". Give the amount itself, and not a percentage.")
    stamps = {name: pd.Series(found[name], raw.index, object) for name in _TIMES}
    return raw.reindex(columns=_WORDS, fill_value="").assign(**found | stamps)


def dated(
    name: str, rows: pd.DataFrame, clock: Clock, exercise: str, forward: Callable[[Any], Any]
) -> tuple[pd.DataFrame, str]:
    """One underlying's positions, with their times in years and what they left to the fit; and a note."""

    def years(stamps: pd.Series, otherwise: pd.Series) -> np.ndarray:
        if clock.now is None and stamps.notna().any():
            raise InputError(f"{name} gives expiries as dates. Pass --date, as in --date 2024-03-15.")
        each = zip(stamps, rows["root"].where(rows["venue"] != "", ""), otherwise, strict=True)
        return np.array([clock.years(stamp, root) if stamp else known for stamp, root, known in each], float)

    listed = [getattr(product_of(root, clock.venue.name), "multiplier", None) for root in rows["root"]]
    usual = US_MULTIPLIER if clock.venue.name == "us" else 1.0
    multiplier = rows["multiplier"].fillna(pd.Series([size or usual for size in listed], rows.index))
    times = {name: years(rows[name], rows[known]) for name, known in _TIMES.items()}
    for place in np.flatnonzero(rows["is_month"] & (rows["venue"] == "futures")):  # whose day is only roughly known
        gaps = clock.venue.years(clock.now, clock.settlements) - times["expiry"][place]
        times["expiry"][place] += min(gaps[np.abs(gaps) < _NEAR_MONTH / 365], key=abs, default=0.0)
    # The fit took prices in a coin at each expiry's forward, so costs must be too.
    coin = forward(np.nan_to_num(times["expiry"]).clip(0.0)) if (rows["venue"] == "crypto").any() else np.nan
    book = with_unit_costs(rows.assign(multiplier=multiplier), coin).assign(
        **times,
        exercise=rows["exercise"].where((rows["exercise"] != "") | (rows["product"] != "option"), exercise),
    )
    assumed = book[~rows["is_sized"]].groupby("multiplier")["product"].unique()
    parts = [f"{size:g} for {', '.join(products)} rows" for size, products in assumed[::-1].items()]
    is_guessed = (~rows["is_sized"] & (rows["product"] == "option") & pd.isna(listed)).any()
    note = f"Multipliers: {'; '.join(['as the file gives them'] * bool(rows['is_sized'].any()) + parts)}."
    note += " The options' is assumed: they are not in the table of products." * bool(is_guessed)
    return book[[*COLUMNS, *EXOTIC_COLUMNS]].reset_index(drop=True), note
