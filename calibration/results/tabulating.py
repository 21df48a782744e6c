"""A DataFrame of options, priced under a fit."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.marking.listed import GREEKS
from calibration.marking.surface import Marks
from calibration.marking.valuing import market_columns
from calibration.readers.columns import squeezed
from calibration.readers.options import STYLES
from calibration.readers.products import family
from calibration.readers.spellings import HEADERS, KINDS
from calibration.readers.symbols import parse_symbol
from calibration.results.clock import Clock
from jaxopt_pricing import InputError

_TERMS = "symbol", "strike", "expiry", "kind", "exercise"


def price_table(
    table: pd.DataFrame, marks: Marks, clock: Clock, underlying: str, exercise: str, stickiness: float
) -> pd.DataFrame:
    """`exercise` is that of a row which names none."""
    if not isinstance(table, pd.DataFrame):
        raise InputError("price_table needs a DataFrame, with a symbol or else a strike, an expiry and a kind.")
    keys, rows = [squeezed(str(name)) for name in table], []
    places = {
        term: next((keys.index(key) for key in (term, *HEADERS[term].split()) if key in keys), None) for term in _TERMS
    }
    for label, cells in zip(table.index, table.itertuples(index=False), strict=True):
        given = {term: cells[at] for term, at in places.items() if at is not None and pd.notna(cells[at])}
        try:
            filled = {term: cell for term, cell in given.items() if str(cell).strip()}
            rows.append(_terms({"exercise": exercise} | filled, underlying, clock))
        except InputError as error:
            raise InputError(f"Row {label!r}: {error}") from None
    terms = pd.DataFrame(rows, columns=list(_TERMS[1:]))
    found = pd.DataFrame(np.nan, terms.index, ["price", "vol", *GREEKS])
    for style, own in terms.groupby("exercise"):
        option = jp.Option(own["strike"].to_numpy(), own["expiry"].to_numpy(), own["kind"].to_numpy(), style)
        columns = market_columns(marks, option, stickiness) | {"vol": marks.vol(option.strike, option.expiry)}
        found.loc[own.index] = np.column_stack([columns[name] for name in found])
    return table.assign(**{name: column.to_numpy() for name, column in found.items()})


def _terms(cells: dict[str, Any], underlying: str, clock: Clock) -> tuple[float, float, str, str]:
    listing = parse_symbol(str(cells.get("symbol", "")))
    if listing.kind and underlying and family(listing.root) != underlying:
        raise InputError(f"{cells['symbol']!r} is not an option on {underlying}.")
    named = {"strike": listing.strike, "expiry": listing.day, "kind": listing.kind} if listing.kind else {}
    if missing := [term for term in _TERMS[1:4] if (named | cells).get(term) is None]:
        raise InputError(f"it has no {missing[0]}, and no symbol that gives one.")
    cells, strike = named | cells, np.nan
    with contextlib.suppress(TypeError, ValueError):
        strike = float(cells["strike"])
    kind, style = (str(cells[term]).strip().lower() for term in ("kind", "exercise"))
    kind, style, years = KINDS.get(kind, kind), STYLES.get(style, style), clock.until(cells["expiry"], listing.root)
    if not 0 < strike < np.inf or years <= 0:
        raise InputError(
            f"it needs a positive strike and an expiry to come, not {cells['strike']} and {cells['expiry']}."
        )
    if kind not in ("call", "put", "straddle") or style not in ("european", "american"):
        raise InputError(f"it is a {style!r} {kind!r}. Give a European or American call, put or straddle.")
    if named and (kind != listing.kind or not np.isclose(strike, listing.strike)):
        raise InputError(f"its strike or kind disagrees with its symbol {cells['symbol']!r}.")
    return strike, years, kind, style
