"""One row for each option in a file, whatever its layout."""

import contextlib
import datetime as dt
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibration.readers import surroundings, timing
from calibration.readers.cells import Cells, Format, commonest, first_known
from calibration.readers.columns import PRICES, SIDED
from calibration.readers.dates import Stamp
from calibration.readers.headers import read_table
from calibration.readers.listings import Listings, main_ticker, plain_ticker, rows_on, venue_of
from calibration.readers.products import family
from calibration.readers.schema import table_of
from calibration.readers.table import Named, Table
from calibration.readers.units import with_vols_for_prices
from calibration.readers.vendors import PLAIN
from calibration.readers.venues import OPEN, Venue
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains

_STYLES = {"a": "american", "美": "american", "e": "european", "欧": "european"}
_MORNING = {"1": 1.0, "1.0": 1.0, "a": 1.0, "am": 1.0, "0": 0.0, "0.0": 0.0, "p": 0.0, "pm": 0.0}


class Quotes(NamedTuple):
    name: str
    frame: pd.DataFrame
    notes: list[str]
    columns: Mapping[str, str] = {}  # each meaning's header
    origins: Mapping[str, str] = {}  # of the "spot" and the "time"
    spot_hint: str = ""  # if it has no spot, the unused columns that might hold one
    delta_convention: str | None = None
    currency: str = ""  # known for those of a market

    @property
    def is_by_delta(self) -> bool:
        return not np.isnan(self.frame["delta"].to_numpy()).all()


def read_quotes(
    source: Any,
    stated: Format,
    date: Any = None,
    expiry: Any = None,
    underlying: str | None = None,
    kind: str | None = None,
) -> Quotes:
    """Every option in `source`. The other arguments pick among what it holds, or supply what it lacks."""
    if kind is not None:
        domains.check_choice("kind", kind, ("call", "put"))
    cells = Cells(source if isinstance(source, Table) else read_table(source, Named(stated.columns)), stated)
    sides = [side for side in ("call", "put") if any(key[1] == side for key in cells.table.columns)] or [""]
    if underlying and (rows := rows_on(cells, Listings(cells, sides[0]), underlying)) is not None:
        cells = Cells(cells.table.take(rows), stated)
    table, listings = cells.table, {side: Listings(cells, side) for side in sides}
    ticker = main_ticker(cells, listings[sides[0]], underlying)
    venue = venue_of(cells, listings[sides[0]], ticker)

    shared, spot_origin = _shared_columns(cells, venue, ticker)
    is_dated = any(each.day for listing in listings.values() for each in listing.distinct)
    with _naming_every_flag(cells, sides, shared, kind):
        if not is_dated or (table.has("expiry") and _has_unlisted(listings, shared)):
            shared["settlement"], shared["expiry"] = timing.expiries(cells, venue, shared["root"], expiry, date)
        frames = [_side_frame(cells, venue, side, listings[side], shared) for side in sides]
        frame = frames[0] if len(frames) == 1 else pd.concat(frames).sort_index(kind="stable")
        frame, other_origin = _options_among(cells, frame, sides != [""])
        frame, time_origin = timing.with_times(cells, venue, ticker, frame, date)
        frame = _with_kinds(cells, with_vols_for_prices(frame, cells.notes), kind)
    if table.vendor is not PLAIN:
        cells.notes.insert(0, f"The layout is {table.vendor.name}'s.")
    columns = {" ".join(key[::-1]).strip(): header for key, header in table.headers.items() if header != "titles"}
    origins = {"spot": spot_origin or other_origin, "time": time_origin}
    hint = "" if origins["spot"] else table.might_hold("spot").strip()
    frame, notes = table_of(frame.reset_index(drop=True)), list(dict.fromkeys(cells.notes))
    return Quotes(table.name, frame, notes, columns, origins, hint, stated.delta_convention)


@contextlib.contextmanager
def _naming_every_flag(cells: Cells, sides: list[str], shared: dict[str, Any], kind: str | None) -> Iterator[None]:
    """Options of one kind imply no market, so an error about something else says what more they will need."""
    try:
        yield
    except InputError as error:
        table, kinds = cells.table, {*sides, *cells.kinds(), *Listings(cells, "")["kind"]} - {""}
        if len(kinds) > 1 or table.has("title_kind") or not any(map(table.has, PRICES)) or "--" not in str(error):
            raise
        lacking = {
            "--kind": not (kinds or kind or surroundings.kind(cells)),
            "--spot": np.isnan(shared["spot"]).all(),
            "--rate": np.isnan(shared["rate"]).all(),
        }
        flags = [flag for flag, is_lacking in lacking.items() if is_lacking and flag not in str(error)]
        more = f" Options of one kind also need {' and '.join(flags)}, and --dividend-yield if there is one."
        raise type(error)(str(error) + more * bool(flags)) from None


def _has_unlisted(listings: dict[str, Listings], shared: dict[str, Any]) -> bool:
    return any((pd.isna(listing["day"]) & (shared["strike"] > 0)).mean() > 0.1 for listing in listings.values())


def _shared_columns(cells: Cells, venue: Venue, ticker: str) -> tuple[dict[str, Any], str]:
    """What a row's call and put have in common, and where the spot came from."""
    table = cells.table

    def number(meaning: str) -> np.ndarray:
        return cells.numbers((meaning, ""))

    def label(meaning: str, otherwise: Any) -> np.ndarray:
        own = cells.each((meaning, ""), plain_ticker, "")
        return (
            np.where(own == "", otherwise, own)
            if table.has(meaning)
            else np.broadcast_to(np.asarray(otherwise, object), own.shape)
        )

    has_sheet_tickers = table.has("title_ticker") and len(table.columns["title_ticker", ""].categories) > 1
    underlying = label("underlying", label("title_ticker", "") if has_sheet_tickers else "")
    spots = {
        f"column {table.headers.get(('spot', ''))!r}": number("spot"),
        "the middle of the underlying's bid and ask": (number("spot_bid") + number("spot_ask")) / 2,
        "the lines above the table": np.full(len(table.lines), surroundings.spot(cells)),
    }
    sizes = pd.DataFrame({"underlying": underlying, "size": cells.each(("size", ""), str.upper, "")})
    usual_sizes = commonest(sizes[sizes["size"] != ""], "size", "underlying")
    is_special = cells.each(("special", ""), lambda cell: cell.lower() in ("1", "1.0", "true"), False, bool)
    names_futures = "futur" in table.headers.get(("forward", ""), "").lower() and not table.has("spot")
    return {
        "file": cells.each(("part", ""), str, ""),
        "line": table.lines,
        "underlying": underlying,
        "root": label("root", np.where(underlying == "", ticker, underlying) if (underlying != "").any() else ticker),
        "venue": venue.name,
        "settlement": np.full(len(table.lines), None, "datetime64[s]"),
        "expiry": np.nan,
        "strike": number("strike") * table.vendor.strike_scale,
        "delta": number("delta"),
        "spot": first_known(*spots.values()),
        "forward": first_known(number("forward"), number("title_forward")),
        "rate": first_known(cells.shares(("rate", "")), number("title_rate") / 100),
        "dividend_yield": cells.shares(("dividend_yield", "")),
        "style": cells.each(("exercise", ""), lambda cell: _STYLES.get(cell[:1].lower(), ""), ""),
        "on_future": names_futures or venue.name == "futures" or family(ticker) == "VIX",
        "odd": ((sizes["size"] != sizes["underlying"].map(usual_sizes)) & (sizes["size"] != "")).to_numpy()
        | is_special,
        "ragged": table.ragged,
    }, next((origin for origin, values in spots.items() if (values > 0).any()), "")


def _side_frame(cells: Cells, venue: Venue, side: str, listing: Listings, shared: dict[str, Any]) -> pd.DataFrame:
    table, own = cells.table, dict(shared)
    key = {meaning: (meaning, side if (meaning, side) in table.columns else "") for meaning in SIDED}
    own |= {meaning: cells.numbers(key[meaning]) for meaning in ("bid", "ask", "volume")}
    labelled = cells.numbers(key["symbol"]) if key["symbol"][1] and not table.vendor.stamped else np.nan
    own["price"] = first_known(cells.numbers(key["price"]), cells.numbers(key["last"]), labelled)
    own["from_trade"] = np.isnan(cells.numbers(key["price"])) & table.has("last")
    own["last_trade"] = np.full(len(table.lines), None, "datetime64[s]")
    if not table.has("bid") or not table.has("date"):
        own["last_trade"] = cells.moments(key["last_trade"], venue.local)

    own["symbol"] = np.where(pd.isna(labelled), np.array(listing.texts, object)[listing.codes], "")
    own["kind"] = side
    for kinds in (
        cells.each(("title_kind", ""), str, "") if not side else "",
        cells.kinds(side=key["kind"][1]),
        listing["kind"],
    ):
        own["kind"] = np.where(kinds != "", kinds, own["kind"]) if np.any(kinds != "") else own["kind"]
    if any(each.kind for each in listing.distinct):
        strikes = listing["strike"], own["strike"]
        own["strike"] = np.where(listing["is_exact"], first_known(*strikes), first_known(*strikes[::-1]))
        own["root"] = np.where(listing["root"] != "", listing["root"], own["root"])
        days, codes = np.unique(
            [each.day.toordinal() if each.day else 0 for each in listing.distinct], return_inverse=True
        )
        stamps = [Stamp(dt.datetime.fromordinal(day), False) if day else None for day in days]
        listed = timing.settlements(venue, own["root"], stamps, codes[listing.codes])
        own["settlement"] = np.where(np.isnat(listed), own["settlement"], listed)
    if venue.name == "us":
        own["settlement"] = _at_stated_hour(cells, own["settlement"])
    has_prices = any(map(table.has, ("bid", "price", "last"))) and (np.any(own["kind"] != "") or not table.has("vol"))
    own["vol"] = np.nan if has_prices else cells.shares(key["vol"])
    own["listed_vol"] = _listed_vols(cells, key["vol"]) if has_prices else np.nan
    return pd.DataFrame(own)


def _listed_vols(cells: Cells, key: tuple[str, str]) -> np.ndarray | float:
    """They serve only as a check, so neither their unit nor their faults matter."""
    try:
        return cells.numbers(key) if cells.table.vendor.has_sound_vols else np.nan
    except InputError:
        return np.nan


def _at_stated_hour(cells: Cells, settlement: np.ndarray) -> np.ndarray:
    if not (cells.table.has("morning") or cells.table.has("title_afternoon")):
        return settlement
    morning = cells.each(("morning", ""), lambda cell: _MORNING.get(cell.lower(), np.nan), np.nan, float)
    morning[cells.each(("title_afternoon", ""), bool, False, bool)] = 0.0
    opening = settlement.astype("datetime64[D]") + np.timedelta64(60 * OPEN.hour + OPEN.minute, "m")
    afternoon = np.where(settlement == opening, opening + np.timedelta64(390, "m"), settlement)
    return np.where(morning == 1, opening, np.where(morning == 0, afternoon, settlement))


def _options_among(cells: Cells, frame: pd.DataFrame, is_sided: bool) -> tuple[pd.DataFrame, str]:
    """The rows that are options, with what the others say of the underlying; and the spot's origin if it is there."""
    table, origin = cells.table, ""
    priced = frame[["bid", "ask", "price", "vol"]].notna().any(axis=1)
    dated = frame["settlement"].notna() | frame["expiry"].notna()
    # Titles, totals, footers and futures have no strike. A row with a kind, a date and prices is a damaged quote.
    has_kind = frame["kind"] != ""
    is_future = ~(frame["strike"] > 0) & ~has_kind & has_kind.any()
    is_quote = ((frame["strike"].notna() & (priced | dated)) | (priced & dated & table.has("expiry"))) & ~is_future
    if is_sided:
        is_quote &= priced | (frame["symbol"] != "")
    if not (is_quote & frame["strike"].notna()).any():
        if table.has("strike"):
            raise InputError(f"{table.name} has a header but no quotes under it. {cells.example('strike')}.")
        if table.has("symbol"):
            raise InputError(
                f"{table.name} has no strike column, and no symbols that give one. {cells.example('symbol')}. "
                "If the strikes have another name, pass --columns strike=NAME."
            )
        raise table.lacks("strike", "strike")
    if not priced[is_quote].any():
        if not (meaning := next(filter(table.has, ("bid", "price", "last", "vol")), "")):
            raise table.lacks("bid and ask, price or vol", "price")
        raise InputError(f"{table.name} has no prices that can be read. {cells.example(meaning)}.")
    if is_quote.all():
        return frame, origin
    others, frame = frame[is_future & priced], frame[is_quote]
    levels = ((others["bid"] + others["ask"]) / 2).fillna(others["price"])
    stocks = levels.groupby(others["symbol"].map(plain_ticker)).last()
    if (spots := frame["root"].map(family).map(stocks)).notna().any() and frame["spot"].isna().all():
        frame, origin = frame.assign(spot=spots), "the underlying's own row"
    if table.has("future_month"):
        month, wanted = (cells.each((meaning, ""), lambda cell: cell[:6], "") for meaning in ("month", "future_month"))
        futures = dict(zip(zip(others["root"], month[others.index], strict=True), levels, strict=True))
        frame = frame.assign(
            forward=[futures.get(key, np.nan) for key in zip(frame["underlying"], wanted[frame.index], strict=True)]
        )
    if len(others):
        cells.notes.append(f"Rows that are not options, such as futures, were left out: {len(others)}.")
    return frame, origin


def _with_kinds(cells: Cells, frame: pd.DataFrame, kind: str | None) -> pd.DataFrame:
    if (frame["kind"] != "").any():
        if kind and (frame := frame[frame["kind"] == kind]).empty:
            raise InputError(f"--kind is {kind}, but {cells.table.name} has none.")
        return frame
    if kind := kind or (surroundings.kind(cells) if frame["vol"].isna().all() else ""):
        return frame.assign(kind=kind)
    if frame["vol"].isna().all():
        cause = f"{cells.example('kind')}. " if cells.table.has("kind") else ""
        raise InputError(
            f"{cells.table.name} has no call or put column that can be read. {cause}If all are of one kind, pass "
            "--kind call or --kind put. If the column has another name, pass --columns kind=NAME."
            + cells.table.might_hold("kind")
        )
    return frame
