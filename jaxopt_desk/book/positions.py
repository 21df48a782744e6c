"""The terms of each position. A row that cannot be understood stops the reading."""

import re
from typing import Any

import numpy as np
import pandas as pd

from calibration.readers.cells import Cells, Format, first_known
from calibration.readers.delimited import categorical
from calibration.readers.options import STYLES, years_left
from calibration.readers.spellings import KINDS
from calibration.readers.symbols import parse_symbol
from calibration.readers.table import Table
from calibration.readers.text import Text
from calibration.readers.vendors import PLAIN
from calibration.readers.venues import family
from calibration.results.clock import Clock
from jaxopt_desk.book.sheet import PRODUCTS, SIDES, read_sheet
from jaxopt_pricing import InputError

US_MULTIPLIER = 100.0
_NUMBERS = "strike", "quantity", "multiplier", "cost", "total_cost", "barrier", "rebate", "past_dates", "past_average"
_WORDS = "symbol", "description", "underlying", "kind", "product", "side", "exercise", "knock", "average", "dates"
_KNOCKS = {
    spelling: f"{way}-and-{end}"
    for way in ("down", "up")
    for end in ("in", "out")
    for spelling in (way + end, f"{way}and{end}", way[0] + end[0], f"{way[0]}a{end[0]}")
}
_AVERAGES = {
    word: name for name in ("arithmetic", "geometric") for word in (name, name[0], name[:3], name[:4], name[:5])
}
COLUMNS = ["line", "symbol", "product", "kind", "strike", "expiry", "exercise", "quantity", "multiplier", "cost"]
EXOTIC_COLUMNS = ["barrier", "knock", "rebate", "dates", "average", "past_dates", "past_average", "next_date"]


def read_positions(
    source: Any, stated: Format, clock: Clock, underlying: str, exercise: str
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each position, and notes. An option that names no style has `exercise`."""
    text, raw, notes = read_sheet(source, stated.columns)
    typed, rows = _typed(text, raw, stated, clock), []
    for line, row in typed.iterrows():
        try:
            rows.append({"line": line} | _position(dict(row), exercise, clock.venue.name == "us"))
        except InputError as error:
            raise InputError(f"Line {line} of {text.name} {error}") from None
    book = pd.DataFrame(rows, columns=[*COLUMNS, *EXOTIC_COLUMNS, "ticker"])
    named = book[book["ticker"] != ""]
    if len(named):
        expected = _ticker(underlying) or named["ticker"].mode().iloc[0]
        for row in named[named["ticker"] != expected].head(1).itertuples():
            whose = "the fit is" if underlying else "the others are"
            raise InputError(f"Line {row.line} of {text.name} is on {row.ticker}, but {whose} on {expected}.")
        notes += [f"The fit does not name its underlying, so it is taken to be {expected}."] * (not underlying)
    notes.append(_multipliers(book, typed["multiplier"].notna().to_numpy()))
    for meaning, words in [("cost", "per unit, as options are quoted"), ("total_cost", "the whole position's")]:
        notes += [f"Column {raw.attrs['headers'].get(meaning)!r} is taken to be {words}."] * (meaning in raw)
    return book.drop(columns="ticker"), notes


def _typed(text: Text, raw: pd.DataFrame, stated: Format, clock: Clock) -> pd.DataFrame:
    """Every meaning as a column. Numbers and times are parsed, and one that is there must be readable."""
    headers, words = raw.attrs["headers"], raw.reindex(columns=_WORDS, fill_value="")
    is_described = words["description"].map(lambda cell: bool(parse_symbol(cell).kind)) | (words["symbol"] == "")
    is_listed = words["symbol"].map(lambda cell: bool(parse_symbol(cell).kind))
    words["symbol"] = words["symbol"].where(is_listed | ~is_described, words["description"])

    def cells_of(columns: dict[str, Any]) -> Cells:
        keyed = {(meaning, ""): categorical(column) for meaning, column in columns.items()}
        names = {key: headers.get(key[0], key[0]) for key in keyed}
        delimiter, lines = ",;"[";" in text.content], raw.index.to_numpy()
        return Cells(Table(text.name, PLAIN, delimiter, keyed, names, lines, lines < 0, [], []), stated)

    cells = cells_of(dict(raw) | {"symbol": words["symbol"]})
    found = {meaning: cells.numbers((meaning, "")) for meaning in _NUMBERS} | {"expiry": years_left(cells, clock)}
    if "next_date" in raw:
        found["next_date"] = years_left(cells_of({"expiry": raw["next_date"]}), clock)
    for meaning in raw.columns.intersection(list(found)):
        if (bad := (raw[meaning] != "") & np.isnan(found[meaning])).any():
            line = bad.idxmax()
            raise InputError(
                f"Line {line} of {text.name} has {raw[meaning][line]!r} for {meaning}, which cannot be read."
            )
    days = words["symbol"].map(lambda cell: str(parse_symbol(cell).day or ""))
    listed = years_left(cells_of({"expiry": days, "symbol": words["symbol"]}), clock)
    found |= {
        "is_misdated": np.abs(found["expiry"] - listed) > 1.5 / 365,
        "expiry": first_known(listed, found["expiry"]),
    }
    return words.assign(**{"next_date": np.nan} | found)


def _position(row: dict[str, Any], exercise: str, is_us: bool) -> dict[str, Any]:
    listing, word = parse_symbol(row["symbol"]), row["kind"].lower().rstrip(".")
    kind = KINDS.get(word, word if word == "straddle" else "")
    if listing.kind:
        if row["is_misdated"] or kind not in ("", listing.kind) or abs(row["strike"] / listing.strike - 1) > 1e-6:
            raise InputError(f"has a strike, expiry or kind that disagrees with its symbol {row['symbol']!r}.")
        kind, row["strike"] = listing.kind, listing.strike
    ticker = _ticker(listing.root or row["underlying"] or row["symbol"])
    if row["underlying"] and _ticker(row["underlying"]) != ticker:
        raise InputError(f"has the underlying {row['underlying']!r}, but the symbol {row['symbol']!r}.")
    row |= {"kind": kind, "quantity": _quantity(row), "ticker": ticker}
    row["product"] = _product(row, word)
    row |= {"expiry": np.nan, "strike": np.nan, "exercise": ""} if row["product"] == "stock" else _terms(row, exercise)
    if np.isnan(row["multiplier"]):
        is_listed = row["product"] == "option" and (is_us or listing.venue == "us")
        row["multiplier"] = US_MULTIPLIER if is_listed else 1.0
    if row["multiplier"] <= 0:
        raise InputError("has a multiplier that is not positive.")
    units = abs(row["quantity"]) * row["multiplier"]
    cost = row["total_cost"] / units if units and np.isnan(row["cost"]) else row["cost"]
    return row | {"cost": abs(cost), "dates": _count(row["dates"])}


def _quantity(row: dict[str, Any]) -> float:
    quantity, side = row["quantity"], SIDES.get(row["side"].lower())
    if np.isnan(quantity):
        raise InputError("has no quantity.")
    if side == 1 and quantity < 0:
        raise InputError(f"is {row['side']!r}, but its quantity is negative.")
    if side is None and row["side"].lower() not in ("", "cash", "margin"):
        raise InputError(f"has the side {row['side']!r}, which is neither long nor short.")
    return side * abs(quantity) if side else quantity


def _product(row: dict[str, Any], word: str) -> str:
    named = PRODUCTS.get(row["product"].lower()) or PRODUCTS.get(word) or PRODUCTS.get(row["symbol"].lower())
    is_bare = not (row["kind"] or row["strike"] > 0 or row["expiry"] == row["expiry"])
    is_ticker = row["ticker"] and not re.search(r" .*\d", row["symbol"]) and "opt" not in row["product"].lower()
    if is_bare and (named == "stock" or (is_ticker and not named and not word)):
        return "stock"
    if is_bare:
        what = f"the symbol {row['symbol']!r}, which cannot be read, and " * bool(row["symbol"])
        raise InputError(f"has {what}no strike, expiry or kind.")
    implied = ["barrier"] * bool(row["barrier"] == row["barrier"] or row["knock"])
    implied += ["asian"] * bool(row["average"] or row["past_dates"] > 0 or (row["dates"] and not implied))
    if named == "stock" and not row["kind"]:
        raise InputError("is the underlying, but has a strike or an expiry.")
    if len(products := {*implied, named} - {None, "stock"}) > 1:
        raise InputError(f"has the terms of both {' and '.join(sorted(map(str, products)))} options.")
    if not (products or named or re.search("^$|opt|vanilla|listed|call|put", row["product"], re.IGNORECASE)):
        raise InputError(f"is a {row['product']!r}, which is not a stock, option, barrier, asian or digital.")
    return str(products.pop()) if products else "option"


def _terms(row: dict[str, Any], exercise: str) -> dict[str, Any]:
    product, style = row["product"], STYLES.get(row["exercise"].lower(), row["exercise"].lower())
    found = {"exercise": style or (exercise if product == "option" else "european")}
    if product != "option" and found["exercise"] != "european":
        raise InputError(f"is {style}, but {product} options are priced only as European.")
    if product == "barrier":
        found["knock"] = _KNOCKS.get(re.sub("[^a-z]", "", row["knock"].lower()), "")
    if product == "asian":
        found["average"] = _AVERAGES.get(row["average"].lower() or "arithmetic", "")
    needed = {"barrier": ["barrier", "knock"], "asian": ["dates", "average"]}.get(product, [])
    for name in ("strike", "expiry", "kind", *needed):
        if (value := (row | found)[name]) == "" or value != value:
            raise InputError(f"has no {name} that can be read." + " Write it as down-and-out, say." * (name == "knock"))
    return found


def _count(cell: str) -> float:
    if cell.lower() in ("", "continuous"):
        return np.nan
    if not re.fullmatch(r"[1-9]\d{0,3}([.,]0+)?", cell):
        raise InputError(f"has {cell!r} for dates, which should count the dates that are still to come.")
    return float(cell.replace(",", "."))


def _ticker(text: str) -> str:
    """The underlying that a bare symbol names, or empty."""
    text = re.sub(r"^([A-Z]{1,5}) .*\d.*", r"\1", text)  # a description that is no symbol may still name it
    match = re.fullmatch(r"[$^.]?([A-Z][A-Z\d./-]{0,8})(?: [A-Z]{2})?(?: EQUITY| INDEX)?", text.strip().upper())
    return family(re.sub(r"\W", "", match[1])) if match and text.lower() not in PRODUCTS else ""


def _multipliers(book: pd.DataFrame, is_given: np.ndarray) -> str:
    assumed = book[~is_given].groupby("multiplier")["product"].unique()
    parts = [f"{size:g} for {', '.join(products)} rows" for size, products in assumed[::-1].items()]
    return f"Multipliers: {'; '.join(['as the file gives them'] * bool(is_given.any()) + parts)}."
