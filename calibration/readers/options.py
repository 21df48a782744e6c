"""A table of options to price."""

import datetime as dt
import functools
from typing import Any, Protocol

import numpy as np
import pandas as pd

from calibration.readers.cells import Cells, Format, first_known
from calibration.readers.dates import Stamp, parse_stamp
from calibration.readers.headers import read_table
from calibration.readers.symbols import parse_symbol
from calibration.readers.table import Named
from calibration.readers.venues import Venue
from jaxopt_pricing import InputError

# A bare expiry beyond this many years was more likely meant as days.
LONGEST_BARE_EXPIRY = 20
STYLES = {"a": "american", "am": "american", "e": "european", "eu": "european"}


class Clock(Protocol):
    @property
    def now(self) -> dt.datetime | None: ...
    @property
    def venue(self) -> Venue: ...
    def settlement(self, stamp: Stamp, root: str = "") -> dt.datetime: ...


def read_options(source: Any, stated: Format, clock: Clock) -> pd.DataFrame:
    """Each row's `line`, `strike` and `expiry`, and whichever it has of kind, exercise, symbol, market and vol."""
    table = read_table(source, Named(stated.columns))
    cells = Cells(table, stated)
    if not table.has("strike"):
        raise table.lacks("strike", "strike")
    if not any(map(table.has, ("expiry", "days", "years", "time_left"))):
        raise table.lacks("expiry", "expiry")
    columns = {
        "symbol": cells.each(("symbol", ""), str, ""),
        "kind": cells.kinds(others=("straddle",)),
        "exercise": cells.each(("exercise", ""), lambda cell: STYLES.get(cell.lower(), cell.lower().rstrip(".")), ""),
        **{name: cells.numbers((name, "")) for name in ("strike", "spot")},
        **{name: cells.shares((name, "")) for name in ("rate", "dividend_yield", "vol")},
    }
    frame = pd.DataFrame({"line": table.lines} | {name: column for name, column in columns.items() if table.has(name)})
    frame["expiry"] = years_left(cells, clock)
    # Blank rows, titles and footers have at most one cell; anything fuller is an option, and must be whole.
    filled = np.sum(
        [cells.each(key, bool, False, bool) for key in table.columns if table.headers.get(key, "titles") != "titles"],
        axis=0,
    )
    repeats_header = cells.each(("strike", ""), table.headers["strike", ""].__eq__, False, bool)
    is_option = ((filled > 1) & ~repeats_header & (frame["strike"].notna() | frame["expiry"].notna())) | (
        frame["strike"] > 0
    )
    for name in frame.columns.drop(["line", "symbol", "exercise"], errors="ignore"):
        bad = is_option & ((frame[name] == "") if name == "kind" else frame[name].isna())
        if bad.any():
            raise InputError(f"Line {frame['line'][bad].iloc[0]} of {table.name} has no {name} that can be read.")
    if (slipped := is_option & table.ragged).any():
        raise InputError(f"Line {frame['line'][slipped].iloc[0]} of {table.name} has more cells than the header.")
    if not is_option.any():
        raise InputError(f"{table.name} has a header but no options under it.")
    return frame[is_option].reset_index(drop=True)


def years_left(cells: Cells, clock: Clock) -> np.ndarray:
    roots = cells.each(("symbol", ""), lambda cell: parse_symbol(cell).root, "")
    stamps = cells.each(("expiry", ""), lambda cell: cell, "")
    settle = functools.cache(
        lambda cell, root: (
            (stamp := parse_stamp(cell, cells.date_order, cells.table.name)) and clock.settlement(stamp, root)
        )
    )
    settlement = np.array([*map(settle, stamps, roots)], "datetime64[s]")
    start = first_known(cells.moments(("date", ""), clock.venue.local), np.full(len(roots), clock.now, "datetime64[s]"))
    bare = first_known(*(cells.numbers((name, "")) for name in ("expiry", "time_left")))[np.isnat(settlement)]
    if (bare > LONGEST_BARE_EXPIRY).any() and not cells.stated.expiry_unit:
        raise InputError(
            f"{cells.table.name} has an expiry of {np.nanmax(bare):g}, which may count days or years. "
            "Pass --expiry-unit days or --expiry-unit years."
        )
    years = first_known(clock.venue.years(start, settlement), cells.years("years"))
    if (~np.isnat(settlement) & np.isnan(years)).any():
        raise InputError(f"{cells.table.name} gives expiries as dates. Pass --date, as in --date 2024-03-15.")
    return years
