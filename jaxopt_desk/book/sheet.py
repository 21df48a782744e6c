"""A table of positions as text: which column means what, and which rows are positions."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from calibration.readers.columns import squeezed
from calibration.readers.containers import load_texts
from calibration.readers.delimited import read_columns
from calibration.readers.headers import opening_rows
from calibration.readers.spellings import HEADERS, KINDS
from calibration.readers.symbols import parse_symbol
from calibration.readers.text import Text
from jaxopt_pricing import InputError

_SPELLINGS = {name: HEADERS[name] for name in ("strike", "expiry", "days", "years", "exercise")} | {
    "symbol": HEADERS["symbol"] + " financialinstrument ticker",
    "description": "description securitydescription name",
    "underlying": HEADERS["underlying"] + " root",
    "kind": "kind optiontype cpflag callput putcall callorput cp pc right typ",
    "product": "product producttype assetclass assettype securitytype sectype instrumenttype",
    "side": "longshort buysell direction",
    "quantity": "quantity qty qtyquantity netqty netquantity netposition position pos contracts shares units lots size "
    "anzahl menge stuck quantite cantidad quantidade",
    "multiplier": "multiplier mult contractmultiplier contractsize lotsize",
    "cost": "cost costprice unitcost costpershare costshare avgprice averageprice avgcost averagecost averagecostbasis "
    "tradeprice entryprice openprice pricepaid purchaseprice",
    "total_cost": "totalcost costbasistotal costbasis",
    "barrier": "barrier barrierlevel barrierprice knocklevel",
    "knock": "knock knocktype barriertype barrierkind",
    "rebate": "rebate",
    "dates": "dates fixings fixingdates observations observationdates monitoringdates",
    "average": "average averaging averagetype asian",
    "past_dates": "pastdates pastfixings fixingsdone",
    "past_average": "pastaverage averagesofar runningaverage",
    "next_date": "nextdate nextfixing",
}
PRODUCTS = dict.fromkeys(["stock", "stk", "share", "shares", "equity", "etf", "underlying", "future"], "stock")
PRODUCTS |= {name: name for name in ("barrier", "asian", "digital")} | {"binary": "digital"}
SIDES = dict.fromkeys(["long", "buy", "bought", "l", "b"], 1.0) | dict.fromkeys(["short", "sell", "sold", "s"], -1.0)
# These headers mean different things to different brokers, so their cells decide.
_VAGUE = "type", "side"
_BY_CELLS: dict[str, Mapping[str, Any]] = {"kind": KINDS, "side": SIDES, "product": PRODUCTS}
_SUMMARY = re.compile(r"((account|grand|sub|positions?) ?)?totals?\b.*|cash( .*)?|pending activity", re.IGNORECASE)


def read_sheet(source: Any, chosen: Mapping[str, str]) -> tuple[Text, pd.DataFrame, list[str]]:
    """The source, its positions' cells by meaning and by line, and notes. `attrs["headers"]` has the file's names."""
    if unknown := chosen.keys() - _SPELLINGS.keys():
        raise InputError(f"--columns does not know {min(unknown)!r}. For positions it takes {', '.join(_SPELLINGS)}.")
    texts = load_texts(source)
    found = [(text, header) for text in texts if (header := _header(text, chosen))]
    if not found:
        opening = texts[0].content.strip().partition("\n")[0][:80]
        raise InputError(
            f"{texts[0].name} needs a header with a quantity, and a symbol or a strike: it starts {opening!r}. "
            "If they have other names, pass --columns quantity=NAME."
        )
    if len(found) > 1:
        parts = ", ".join(repr(text.part) for text, _ in found)
        raise InputError(f"{texts[0].name} has positions in several parts: {parts}. Put the book in one.")
    text, (line, delimiter, names) = found[0]
    body = "".join(text.content.split("\n", line + 1)[line + 1 :])
    read = read_columns(text.name, body, delimiter, len(names), range(len(names)))
    rows = pd.DataFrame({at: [cell.strip() for cell in column] for at, column in read.items()}, dtype=object)
    spilled = rows.map(lambda cell: cell.count("\n")).sum(axis=1).to_numpy(int)
    rows.index = line + 2 + np.arange(len(rows)) + np.cumsum(spilled) - spilled
    rows = rows.replace(r"^(-+|–|—|[Nn]/[Aa]|#N/A|nan|None)$", "", regex=True)
    rows = rows[(rows != "").any(axis=1) & (rows.iloc[:, :-1] != names).any(axis=1)]
    places = _places(names, chosen, rows)
    cells = pd.DataFrame({meaning: rows[at] for meaning, at in places.items()})

    is_aside = _asides(rows, cells)
    if (slipped := ~is_aside & (rows[len(names)] != "")).any():
        raise InputError(f"Line {slipped.idxmax()} of {text.name} has more cells than the header.")
    if is_aside.all():
        raise InputError(f"{text.name} has a header but no positions under it.")
    notes = [f"Line {at} is not a position: {next(filter(None, row))[:40]!r}." for at, row in rows[is_aside].iterrows()]
    if unused := [name for at, name in enumerate(names) if name and at not in places.values()]:
        notes.append(f"Columns not used: {', '.join(unused)}.")
    cells = cells[~is_aside]
    cells.attrs["headers"] = {meaning: names[at] for meaning, at in places.items()}
    return text, cells, notes


def _header(text: Text, chosen: Mapping[str, str]) -> tuple[int, str, list[str]] | None:
    """Its line, its delimiter and its cells."""
    for delimiter, rows in opening_rows(text.content).items():
        for line, names in enumerate(rows):
            places = _places(names, chosen)
            if "quantity" in places and places.keys() & {"symbol", "description", "strike", "underlying"}:
                return line, delimiter, names
    return None


def _places(names: list[str], chosen: Mapping[str, str], rows: pd.DataFrame | None = None) -> dict[str, int]:
    keys, places = [squeezed(name) for name in names], dict[str, int]()
    for meaning in sorted(_SPELLINGS, key=lambda meaning: meaning not in chosen):
        spellings = [squeezed(chosen[meaning])] if meaning in chosen else _SPELLINGS[meaning].split()
        if (key := next((key for key in spellings if key in keys), None)) and keys.index(key) not in places.values():
            places[meaning] = keys.index(key)
            if rows is not None and keys.count(key) > 1:
                raise InputError(f"Two columns are called {names[places[meaning]]!r}. Rename the one not to use.")
        elif rows is not None and meaning in chosen:
            raise InputError(
                f"--columns gives {chosen[meaning]!r} for {meaning}, but there is only: {', '.join(names)}."
            )
    for at, key in enumerate(keys):
        if key in _VAGUE and rows is not None and at not in places.values():
            words = set(rows[at].str.lower())
            fitting = (each for each, known in _BY_CELLS.items() if each not in places and words & known.keys())
            places |= {meaning: at for meaning in [next(fitting, None)] if meaning}
    return places


def _asides(rows: pd.DataFrame, cells: pd.DataFrame) -> pd.Series:
    """Totals, cash, and lines of prose."""
    first = rows.apply(lambda row: next(filter(None, row)), axis=1) if len(rows) else rows[0]
    is_prose = (
        (rows[0] != "")
        & (cells["quantity"] == "")
        & ((rows != "").sum(axis=1) < 3)
        & (first.map(str.split).map(len) > 2)
    )
    is_option = first.map(lambda cell: bool(parse_symbol(cell).kind or re.search(r"\d.* (c|p|call|put)$", cell, re.I)))
    is_summary = first.map(lambda cell: bool(_SUMMARY.fullmatch(cell))).astype(bool) & (cells.get("expiry", "") == "")
    if "symbol" in cells:
        is_summary &= (cells["symbol"] == "") | (cells["symbol"] == first)
    return (is_summary | is_prose) & ~is_option.astype(bool)
