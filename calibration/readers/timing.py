"""When the quotes were taken, and when each option expires."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from calibration.readers import surroundings
from calibration.readers.cells import Cells
from calibration.readers.dates import Stamp, parse_month, parse_stamp
from calibration.readers.products import family
from calibration.readers.text import text_of
from calibration.readers.venues import Venue
from jaxopt_pricing import InputError


class NoSuchDateError(InputError):
    """The file is sound, but holds other dates."""


def user_stamp(flag: str, value: Any) -> Stamp | None:
    if value is None:
        return None
    stamp = parse_stamp(str(value), None, f"--{flag}")
    if stamp is None:
        raise InputError(f"--{flag} {value!r} is not a date. Write it as 2024-03-15, or as '2024-03-15 14:30'.")
    return stamp


def settlements(venue: Venue, roots: np.ndarray, stamps: list[Stamp | None], codes: np.ndarray) -> np.ndarray:
    """For rows whose expiry is `stamps[code]`."""
    root_codes, distinct = pd.factorize(roots)
    places, pairs = pd.factorize(codes.astype(np.int64) * len(distinct) + root_codes)
    found = [
        (stamp := stamps[pair // len(distinct)]) and venue.settlement(distinct[pair % len(distinct)], stamp)
        for pair in pairs
    ]
    return np.array(found, "datetime64[s]")[places]


def expiries(cells: Cells, venue: Venue, roots: np.ndarray, given: Any, date: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each row's settlement, and its years to expiry where a column counts them. For rows with no symbols."""
    table, count = cells.table, len(roots)

    def from_column(key: tuple[str, str]) -> np.ndarray:
        stamps, codes = cells.stamps(key)
        if key == ("expiry", "") and key in table.columns and not any(stamps):
            stamps = _standard_expiries(cells, venue, [*map(text_of, table.columns[key].categories)])
        return settlements(venue, roots, stamps, codes)

    found, years = from_column(("expiry", "")), np.full(count, np.nan)
    if np.isnat(found).all() or (not table.has("date") and (table.has("days") or table.has("years"))):
        years = cells.years()
    if not (np.isnat(found).all() and np.isnan(years).all()):
        return found, years
    if given is None and not table.has("expiry"):
        titled = from_column(("title_date", ""))
        if table.has("title_days") or table.has("title_sure") or len(np.unique(titled[~np.isnat(titled)])) > 1:
            return titled, years
    stamp = user_stamp("expiry", given) or _lone_expiry(cells, date)
    cells.notes.append(f"Every option expires on {stamp.moment:%Y-%m-%d}.")
    return settlements(venue, roots, [stamp], np.zeros(count, int)), years


def _standard_expiries(cells: Cells, venue: Venue, texts: list[str]) -> list[Stamp | None]:
    days = [parse_month(text) for text in texts]
    if any(days) and not (cells.table.has("days") or cells.table.has("years")):
        if venue.name not in ("", "us", "eurex"):
            raise InputError(
                f"{cells.example('expiry')} in {cells.table.name}, and this exchange's options do not expire on the "
                "third Friday of their month. Give the dates."
            )
        cells.notes.append("The expiries are months, so each is assumed to be the standard one: the third Friday.")
        return [Stamp(dt.datetime.combine(day, dt.time()), False) if day else None for day in days]
    return [None] * len(texts)


def _lone_expiry(cells: Cells, date: Any) -> Stamp:
    """A date that is called the expiry, or else one in a title or the name that is later than the quotes."""
    table = cells.table
    if table.has("expiry"):
        raise InputError(
            f"{table.name} gives no expiry that can be read. {cells.example('expiry')}. "
            "Pass --expiry DATE, or --columns expiry=NAME."
        )
    if stamp := surroundings.expiry_stamp(cells):
        return stamp
    own = [cell for meaning in ("title_date", "date") for cell in table.columns.get((meaning, ""), [])[:1]]
    loose = [*(parse_stamp(cell, cells.date_order, table.name) for cell in own), *surroundings.name_stamps(cells)]
    known = [user_stamp("date", date), surroundings.quote_stamp(cells)]
    days = sorted({stamp.moment.date() for stamp in [*loose, *known] if stamp})
    is_one_date = not table.has("date") or len(table.columns["date", ""].categories) < 3
    if len(days) == 2 and is_one_date and not (known[0] and known[0].moment.date() == days[1]):
        return Stamp(dt.datetime.combine(days[1], dt.time()), False)
    if len(days) == 1 and date is None and not table.has("date"):
        raise InputError(
            f"{table.name} gives just one date, {days[0]}. If that is the expiry, pass the day of the quotes as "
            "--date. If it is the day of the quotes, pass --expiry."
        )
    raise InputError(
        f"{table.name} gives no expiry. Pass --expiry DATE, or --columns expiry=NAME.{table.might_hold('expiry')}"
    )


def with_times(cells: Cells, venue: Venue, ticker: str, frame: pd.DataFrame, date: Any) -> tuple[pd.DataFrame, str]:
    """The frame with its quote times and its years to settlement, cut down to `date`; and where the time came from."""
    table, wanted = cells.table, user_stamp("date", date)
    ticker, is_live = family(ticker), not table.vendor.stamped
    key = _date_column(cells, frame)
    if key:
        stamps, codes = _column_stamps(cells, key)
        origin, codes = f"column {table.headers[key]!r}", codes[frame.index]
    else:
        stamp, origin = _implied_stamp(cells, frame, wanted)
        stamps, codes, is_live = [stamp], np.zeros(len(frame), int), False
        if stamp and origin == _LATEST_TRADE:  # a market's names are fetched in turn, but on one day
            own = frame.groupby("underlying")["last_trade"].transform("max")
            codes, moments = pd.factorize(own.where(own.dt.normalize() == own.max().normalize(), own.max()))
            stamps = [Stamp(each, True) for each in moments.to_pydatetime()]
    written = np.array([stamp and venue.local(stamp) for stamp in stamps], "datetime64[s]")[codes]
    times = np.array([stamp and venue.quoted(stamp, ticker, is_live) for stamp in stamps], "datetime64[s]")[codes]
    is_loose = bool(key) and _is_one_snapshot(frame, times)
    if is_loose:
        frame = frame.assign(last_trade=frame["last_trade"].fillna(pd.Series(times, frame.index)))
        times = written = np.full(len(frame), venue.quoted(wanted) if wanted else np.nanmax(times), "datetime64[s]")
        origin = "--date" if wanted else f"the latest in {origin}"
        cells.notes.append(f"The rows' dates differ, but no option has two, so they count as one chain, of {times[0]}.")
    if np.isnat(times).all() and frame["expiry"].isna().all() and not wanted:
        cause = f" {cells.example('date')}." if table.has("date") else ""
        raise InputError(
            f"{table.name} does not say when its quotes were taken.{cause} Pass --date, as in --date 2024-03-15."
            + table.might_hold("date")
        )
    frame = frame.assign(quote_time=times)
    if wanted and (key and not is_loose or wanted.has_time or origin == _AROUND):
        frame, origin = _at(table.name, venue, frame, written, wanted), "--date"
    if not (wanted and wanted.has_time) and (moved := _days(times) < _days(written)).any():
        cells.notes.append(
            f"The stamp {written[moved][0]} is outside market hours, so the quotes count as the last close."
        )
    is_timed = any(stamp and stamp.has_time for stamp in [*stamps, wanted])
    if venue.name == "eurex" and not is_timed and frame[["bid", "ask", "price"]].isna().all(axis=None):
        # Vols with dates alone were struck on whole days, and not to the midday settlement.
        frame["settlement"] = frame["settlement"].dt.normalize() + pd.Timedelta(str(venue.closes))
    years = venue.years(frame["quote_time"], frame["settlement"])
    return frame.assign(expiry=np.where(np.isnan(years), frame["expiry"], years)), origin


_AROUND, _LATEST_TRADE = "the stamp beside the table", "the latest trade"


def _days(times: np.ndarray | np.datetime64) -> np.ndarray:
    return times.astype("datetime64[D]")


def _date_column(cells: Cells, frame: pd.DataFrame) -> tuple[str, str] | None:
    """The column of quote dates. Titles or sheets' names serve as one if they differ and are not the expiries."""
    if cells.table.has("date"):
        return "date", ""
    if cells.table.has("title_date") and not cells.table.has("title_days"):
        days = _days(cells.moments(("title_date", ""), lambda stamp: stamp.moment.replace(tzinfo=None)))[frame.index]
        if (
            len(np.unique(days[~np.isnat(days)])) > 1
            and (days < _days(frame["settlement"].to_numpy()) - np.timedelta64(1, "D")).mean() > 0.5
        ):
            return "title_date", ""
    return None


def _column_stamps(cells: Cells, key: tuple[str, str]) -> tuple[list[Stamp | None], np.ndarray]:
    if cells.table.has("clock"):
        days = cells.each(key, lambda cell: cell.removesuffix("00:00:00") + " ", "")
        codes, distinct = pd.factorize(days + cells.each(("clock", ""), str, ""))
        stamps = [parse_stamp(cell, cells.date_order, cells.where(key)) for cell in distinct]
    else:
        stamps, codes = cells.stamps(key)
    if cells.table.vendor.utc:
        stamps = [stamp and stamp._replace(moment=stamp.moment.replace(tzinfo=dt.UTC)) for stamp in stamps]
    return stamps, codes


def _is_one_snapshot(frame: pd.DataFrame, times: np.ndarray) -> bool:
    """Whether the rows' dates are those of trades or listings: they differ within an expiry, yet no option has two."""
    days, spots = pd.Series(_days(times), frame.index), frame.groupby("underlying")["spot"]
    has_moved = (spots.max() > 1.005 * spots.min()).any()
    if days.groupby(frame["underlying"]).nunique().max() < 2 or frame["settlement"].isna().all() or has_moved:
        return False
    is_mixed = (days.groupby([frame["underlying"], frame["settlement"]]).nunique() > 1).any() or frame[
        "bid"
    ].isna().all()
    return bool(is_mixed and frame.duplicated(["settlement", "strike", "kind", "root"]).mean() < 0.02)


def _at(name: str, venue: Venue, frame: pd.DataFrame, written: np.ndarray, wanted: Stamp) -> pd.DataFrame:
    """A date picks one of the file's. With a time, it picks a snapshot, or overrules a file that has just one."""
    moment, days = np.datetime64(venue.local(wanted), "s"), _days(frame["quote_time"].to_numpy())
    known = np.unique(days[~np.isnat(days)])
    if not len(known):
        return frame.assign(quote_time=moment)
    if len(known) > 1 or not wanted.has_time:
        frame = frame[(days == _days(moment)) | (_days(written) == _days(moment))]
        if frame.empty:
            span = known[0] if len(known) == 1 else f"{known[0]} to {known[-1]}"
            raise NoSuchDateError(f"{name} has no quotes on {_days(moment)}: its quotes are from {span}.")
    if not wanted.has_time:
        return frame
    contract = ["settlement", "expiry", "strike", "kind", "root"]
    lag = (frame["quote_time"] - moment).abs()
    nearest = lag.groupby([frame[name] for name in contract], dropna=False).transform("min")
    return frame[~(lag > nearest)].assign(quote_time=moment)


def _implied_stamp(cells: Cells, frame: pd.DataFrame, wanted: Stamp | None) -> tuple[Stamp | None, str]:
    expiring = set(frame["settlement"].dropna().drop_duplicates().dt.date)
    title = surroundings.quote_stamp(cells, expiring)
    if title and cells.table.vendor.stamped:
        return title, _AROUND
    if wanted:
        return wanted, "--date"
    latest = frame["last_trade"].max()
    counted = (
        frame["settlement"].dt.normalize() - pd.to_timedelta(cells.numbers(("title_days", ""))[frame.index], "D")
    ).mode()
    named = [
        stamp for stamp in surroundings.name_stamps(cells) if stamp.moment.date() not in expiring or len(expiring) > 1
    ]
    for origin, stamp in [
        ("the titles' count of days", Stamp(counted[0].to_pydatetime(), False) if len(counted) and not title else None),
        (_LATEST_TRADE, None if pd.isna(latest) else Stamp(latest.to_pydatetime(), True)),
        ("the lines around the table", title),
        ("the file's name", named[0] if named else None),
    ]:
        if stamp:
            cells.notes.append(
                f"The quote date, {stamp.moment:%Y-%m-%d}, comes from {origin}. Pass --date to change it."
                + cells.table.might_hold("date")
            )
            return stamp, origin
    return None, "the file counts the time to expiry itself"
