"""One row for each option in a file, whatever its layout."""

import datetime as dt
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibration.readers import surroundings, symbols
from calibration.readers.cells import Cells, Format, first_known
from calibration.readers.columns import SIDED
from calibration.readers.dates import Stamp, parse_stamp
from calibration.readers.schema import table_of
from calibration.readers.table import find_table
from calibration.readers.text import load_text
from calibration.readers.vendors import PLAIN
from jaxopt_pricing import InputError

_YEAR = np.timedelta64(365 * 86400, "s")


class Quotes(NamedTuple):
    name: str
    frame: pd.DataFrame
    notes: list[str]


class _Clock(NamedTuple):
    new_york: bool
    crypto: bool

    def local(self, stamp: Stamp) -> dt.datetime:
        return symbols.local_time(stamp, self.new_york, self.crypto)

    def quoted(self, stamp: Stamp) -> dt.datetime:
        return symbols.last_traded(self.local(stamp)) if self.new_york else self.local(stamp)


def read_quotes(source: Any, stated: Format, date: Any = None, expiry: Any = None) -> Quotes:
    """Every option in `source`. `date` picks a quote date or supplies one, and `expiry` supplies a missing expiry."""
    table = find_table(load_text(source), stated.columns)
    cells = Cells(table, stated)
    sides = [side for side in ("call", "put") if any(key[1] == side for key in table.columns)] or [""]
    listings = {side: _listings(cells, side) for side in sides}
    listed = pd.concat(listings.values())
    crypto = bool(listed["crypto"].any())
    clock = _Clock(not crypto and (table.vendor.new_york or bool(listed["settlement"].notna().any())), crypto)

    shared = _shared_columns(cells, clock, listed["settlement"].notna().mean() > 0.9, expiry)
    frame = pd.concat([_side_frame(cells, clock, side, listings[side], shared) for side in sides])
    priced = frame[["bid", "ask", "price", "vol"]].notna().any(axis=1)
    dated = frame["settlement"].notna() | frame["expiry"].notna()
    # Titles, totals and footers have no strike; a row with a date and prices but no strike is a damaged quote.
    is_quote = (frame["strike"].notna() & (priced | dated)) | (priced & dated & table.has("expiry"))
    frame = frame[is_quote & (priced | (frame["symbol"] != "") | (sides == [""]))].sort_values("line", kind="stable")
    if frame.empty:
        raise (
            InputError(f"{table.name} has a header but no quotes under it.")
            if table.has("strike")
            else table.lacks("strike", "strike")
        )
    if not any(map(table.has, ("bid", "price", "last", "vol"))) and frame["price"].isna().all():
        raise table.lacks("bid and ask, price or vol", "price")
    if frame["vol"].isna().all() and (frame["kind"] == "").all() and not table.has("kind"):
        raise table.lacks("call or put", "kind")
    frame = _with_times(cells, clock, frame, date)
    if table.vendor is not PLAIN:
        cells.notes.insert(0, f"The layout is {table.vendor.name}'s.")
    return Quotes(table.name, table_of(frame.reset_index(drop=True)), list(dict.fromkeys(cells.notes)))


def _listings(cells: Cells, side: str) -> pd.DataFrame:
    key = ("symbol", side) if ("symbol", side) in cells.table.columns else ("symbol", "")
    column = cells.table.columns.get(key, pd.Categorical.from_codes(np.zeros(len(cells.table.lines), int), [""]))
    texts = [text.strip() for text in column.categories.tolist()]
    found = pd.DataFrame([symbols.parse_symbol(text) for text in texts]).assign(symbol=texts)
    return found.astype({"settlement": "datetime64[s]"}).iloc[column.codes].reset_index(drop=True)


def _shared_columns(cells: Cells, clock: _Clock, has_symbols: bool, expiry: Any) -> dict[str, Any]:
    table = cells.table
    underlying = cells.each(("underlying", ""), lambda cell: cell.upper().lstrip("^$."), "")
    settlement = np.full(len(table.lines), None, "datetime64[s]")
    years = np.full(len(table.lines), np.nan)
    if not has_symbols:
        root = underlying[0] or surroundings.ticker(cells)

        def settle(stamp: Stamp) -> dt.datetime:
            return symbols.us_settlement(root, clock.local(stamp).date()) if clock.new_york else clock.local(stamp)

        settlement = cells.moments(("expiry", ""), settle)
        if np.isnat(settlement).all() or not table.has("date"):
            years = cells.years() if np.isnat(settlement).all() or table.has("days") or table.has("years") else years
        if np.isnat(settlement).all() and np.isnan(years).all():
            stamp = user_stamp("expiry", expiry) or (None if table.has("expiry") else surroundings.expiry_stamp(cells))
            if stamp is None:
                raise InputError(
                    f"{table.name} gives no expiry that can be read. Pass --expiry DATE, or --columns expiry=NAME."
                )
            settlement[:] = settle(stamp)
            cells.notes.append(f"Every option expires on {stamp.moment:%Y-%m-%d}.")
    size = cells.each(("size", ""), str.upper, "")
    usual_size = pd.Series(size[size != ""]).mode().get(0, "")
    return {
        "line": table.lines,
        "underlying": underlying,
        "settlement": settlement,
        "expiry": years,
        "strike": cells.numbers(("strike", "")) * table.vendor.strike_scale,
        "spot": first_known(cells.numbers(("spot", "")), np.full(len(years), surroundings.spot(cells))),
        "forward": cells.numbers(("forward", "")),
        "rate": cells.shares(("rate", "")),
        "dividend_yield": cells.shares(("dividend_yield", "")),
        "style": cells.each(
            ("exercise", ""), lambda cell: {"a": "american", "e": "european"}.get(cell[:1].lower(), ""), ""
        ),
        "on_future": "futur" in table.headers.get(("forward", ""), "").lower() and not table.has("spot"),
        "odd": ((size != usual_size) & (size != "")) | (cells.numbers(("special", "")) > 0),
        "ragged": table.ragged,
    }


def _side_frame(cells: Cells, clock: _Clock, side: str, listing: pd.DataFrame, shared: dict[str, Any]) -> pd.DataFrame:
    table = cells.table
    key = {meaning: (meaning, side if (meaning, side) in table.columns else "") for meaning in SIDED}
    frame = pd.DataFrame(shared)
    has_prices = any(map(table.has, ("bid", "price", "last"))) and (side or table.has("kind") or table.has("symbol"))
    for meaning in ("bid", "ask", "volume"):
        frame[meaning] = cells.numbers(key[meaning])
    labelled = cells.numbers(key["symbol"]) if side and not table.vendor.stamped else np.nan
    frame["price"] = first_known(cells.numbers(key["price"]), cells.numbers(key["last"]), labelled)
    frame["from_trade"] = np.isnan(cells.numbers(key["price"])) & table.has("last")
    frame["vol"] = np.nan if has_prices else cells.shares(key["vol"])
    frame["last_trade"] = (
        cells.moments(key["last_trade"], clock.local) if not table.has("bid") or not table.has("date") else pd.NaT
    )

    listed = listing["settlement"].notna().to_numpy()
    frame["symbol"] = listing["symbol"].where(pd.isna(labelled) | listed, "")
    frame["kind"] = np.where(listed, listing["kind"], side or cells.kinds())
    frame["strike"] = np.where(listed, listing["strike"], frame["strike"])
    frame["settlement"] = listing["settlement"].where(listed, frame["settlement"])
    morning = cells.numbers(("morning", ""))
    hours = pd.to_timedelta(np.where(morning > 0, 9.5, 16), unit="h")
    frame["settlement"] = frame["settlement"].where(np.isnan(morning), frame["settlement"].dt.normalize() + hours)
    frame["root"] = listing["root"].where(listed, frame["underlying"])
    frame["venue"] = "crypto" if clock.crypto else "us" if clock.new_york else ""
    if clock.new_york and (frame["root"] == "").all():
        frame["underlying"] = frame["root"] = (
            ticker if (ticker := surroundings.ticker(cells)) in symbols.EUROPEAN_ROOTS else ""
        )
    if table.vendor.prices_in_coin:
        # A price in coins, times the forward, is the dollar price with no discounting.
        scale = frame["forward"].where(~frame["root"].str.contains("_USD"), 1.0)
        frame[["bid", "ask", "price"]] = frame[["bid", "ask", "price"]].mul(scale, axis=0)
        frame["rate"] = 0.0
    return frame


def user_stamp(flag: str, value: Any) -> Stamp | None:
    if value is None:
        return None
    stamp = parse_stamp(str(value), None, f"--{flag}")
    if stamp is None:
        raise InputError(f"--{flag} {value!r} is not a date. Write it as 2024-03-15, or as '2024-03-15 14:30'.")
    return stamp


def _with_times(cells: Cells, clock: _Clock, frame: pd.DataFrame, date: Any) -> pd.DataFrame:
    """The frame with its quote times and its years to settlement, cut down to `date` if the file has its own."""
    table, wanted = cells.table, user_stamp("date", date)
    as_written = functools.partial(symbols.local_time, new_york=False, crypto=clock.crypto)
    if table.has("date"):
        rows = np.searchsorted(table.lines, frame["line"])
        times, written = (cells.moments(("date", ""), place)[rows] for place in (clock.quoted, as_written))
    else:
        stamp = surroundings.quote_stamp(cells)
        if not (stamp and table.vendor.stamped):
            stamp = wanted or _implied_stamp(cells, frame, stamp)
        times, written = (
            np.full(len(frame), stamp and place(stamp), "datetime64[s]") for place in (clock.quoted, as_written)
        )
    if np.isnat(times).all() and frame["expiry"].isna().all():
        raise InputError(f"{table.name} does not say when its quotes were taken. Pass --date, as in --date 2024-03-15.")
    if (moved := times.astype("datetime64[D]") < written.astype("datetime64[D]")).any():
        cells.notes.append(
            f"The stamp {written[moved][0]} is outside market hours, so the quotes count as the last close."
        )

    frame = frame.assign(quote_time=times)
    if wanted:
        day = np.datetime64(wanted.moment.date())
        frame = frame[(times.astype("datetime64[D]") == day) | (written.astype("datetime64[D]") == day)]
        if frame.empty:
            known = pd.Series(times).dropna().dt.date
            span = known.min() if known.min() == known.max() else f"{known.min()} to {known.max()}"
            raise NoSuchDateError(f"{table.name} has no quotes on {day}: its quotes are from {span}.")
        if wanted.has_time:
            frame = frame.assign(quote_time=np.datetime64(clock.quoted(wanted), "s"))
    return frame.assign(expiry=((frame["settlement"] - frame["quote_time"]) / _YEAR).fillna(frame["expiry"]))


class NoSuchDateError(InputError):
    """The file is sound, but holds other dates."""


def _implied_stamp(cells: Cells, frame: pd.DataFrame, title: Stamp | None) -> Stamp | None:
    latest = frame["last_trade"].max()
    for origin, stamp in [
        ("the latest trade", None if pd.isna(latest) else Stamp(latest.to_pydatetime(), True)),
        ("the lines around the table", title),
        ("the file's name", surroundings.name_stamp(cells)),
    ]:
        if stamp:
            cells.notes.append(
                f"The quote date, {stamp.moment:%Y-%m-%d}, comes from {origin}. Pass --date to change it."
            )
            return stamp
    return None
