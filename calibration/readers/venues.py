"""Where options trade: each exchange's clock."""

import dataclasses
import datetime as dt
import functools
import importlib
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil.easter import easter

from calibration.readers.dates import Stamp
from calibration.readers.products import family, product_of, rule_of

CLOSE, OPEN = dt.time(16), dt.time(9, 30)
_DAY, _YEAR = dt.timedelta(days=1), np.timedelta64(365 * 86400, "s")

_OVERNIGHT_INDICES, _OVERNIGHT = {"SPX", "XSP", "VIX", "RUT", "MRUT"}, (dt.time(20, 15), dt.time(9, 25))
# NSE's sessions on weekends and holidays: budget days, drills, and the hour of Muhurat trading.
_SPECIAL_SESSIONS = {
    ("india", dt.date.fromisoformat(day)): tuple(map(dt.time.fromisoformat, hours.split()))
    for hours, days in {
        "09:15 15:30": "2015-02-28 2020-02-01 2024-01-20 2025-02-01 2026-02-01",
        "09:15 12:30": "2024-03-02 2024-05-18",
        "18:15 19:15": "2019-10-27 2020-11-14 2021-11-04 2022-10-24 2023-11-12",
        "18:00 19:00": "2024-11-01",
        "13:45 14:45": "2025-10-21",
    }.items()
    for day in days.split()
}
# A future's daily prices are struck when its options settle, if that is after the first of these. Rates' and
# currencies' options settle at other hours, and their futures at the second.
_DAILY = dt.time(13), dt.time(15)
_US_CLOSURES = {"2001-09", "2004-06", "2012-10", "2018-12", "2025-01"}  # months with one that no rule foretold


@dataclasses.dataclass(frozen=True)
class Venue:
    """Times are naive, on the venue's own wall clock."""

    name: str = ""
    zone: dt.tzinfo | None = None
    opens: dt.time = OPEN
    closes: dt.time = CLOSE
    calendar: str = ""  # in exchange-calendars. With none, it is always open.
    exercise: str = ""  # of all its options
    currency: str = ""

    def local(self, stamp: Stamp) -> dt.datetime:
        """A date alone means the close. So does midnight, which spreadsheets add, except for a coin."""
        if not (stamp.has_time or (stamp.is_midnight and self.name == "crypto")):
            return dt.datetime.combine(stamp.moment, self.closes)
        is_own = not stamp.moment.tzinfo or (self.name, stamp.moment.tzname()) == ("china", "CST")  # not Chicago's
        moment = stamp.moment if is_own or not self.zone else stamp.moment.astimezone(self.zone)
        return moment.replace(tzinfo=None)

    def quoted(self, stamp: Stamp, ticker: str = "", is_live: bool = False) -> dt.datetime:
        """When the quotes so stamped were made: outside market hours, at the last close.

        If it `is_live`, the stamp is each quote's own, and so may be from the ticker's overnight session.
        """
        moment = self.local(stamp)
        day, time = moment.date(), moment.time()
        if self.name == "futures" and not stamp.has_time and (product := product_of(ticker, self.name)):
            is_daily = product.settles and _DAILY[0] <= product.settles <= CLOSE
            return dt.datetime.combine(day, product.settles if product.settles and is_daily else _DAILY[1])
        if not self.calendar:
            return moment
        is_night = stamp.has_time and not _OVERNIGHT[1] < time < _OVERNIGHT[0]
        if is_night and is_live and ticker in _OVERNIGHT_INDICES and (day + _DAY * (time > self.closes)).weekday() < 5:
            return moment
        if time >= _SPECIAL_SESSIONS.get((self.name, day), [self.opens])[0] and (close := self._close_on(day)):
            product = product_of(ticker, self.name)
            is_late = product and product.last_trade and close.time() == self.closes < time <= product.last_trade
            return moment if is_late else min(moment, close)
        return self._last_close(day - _DAY)

    def settlement(self, root: str, stamp: Stamp) -> dt.datetime:
        """When an option expires. The classic US index options settle on the opening prices."""
        moment, day = self.local(stamp), stamp.moment.date()
        is_date = not stamp.has_time or stamp.moment.time() == dt.time(0)
        if not is_date and (not self.calendar or self.opens <= moment.time() <= self.closes):
            return moment
        settles = (product := product_of(root, self.name)) and product.settles
        is_third_friday = day.weekday() == 4 and 15 <= day.day <= 21
        if self.name and rule_of(root, self.name) == "quarterly" and is_third_friday and day.month % 3 == 0:
            return dt.datetime.combine(day, OPEN)  # with its future
        if (
            self.name == "eurex"
            and product
            and product.kind == "index"
            and day.weekday() < 4
            and self._close_on(day + _DAY * (4 - day.weekday()))
        ):
            settles = None  # a daily option, and not a Friday's that a holiday has brought forward
        if self.name != "us":
            return dt.datetime.combine(day, (self.name and settles) or self.closes)
        # Monthly options were dated Saturday until 2015, and a holiday brings an expiry forward.
        close = self._last_close(day) if day.weekday() < 6 else dt.datetime.combine(day, self.closes)
        friday = close.date() + _DAY * (4 - close.weekday())
        is_monthly = settles == OPEN and 15 <= friday.day <= 21 and self._last_close(friday) == close
        return dt.datetime.combine(close, OPEN) if is_monthly or family(root) == "VIX" else close

    def aware(self, moment: dt.datetime | None) -> dt.datetime | None:
        return moment and moment.replace(tzinfo=self.zone)

    def years(self, start: Any, end: Any) -> np.ndarray:
        """The time that passes between local moments, which is an hour off where the clocks change."""

        def universal(moments: Any) -> np.ndarray:
            codes, distinct = pd.factorize(np.atleast_1d(np.asarray(moments, "datetime64[s]")))
            shifts = [self.zone and self.zone.utcoffset(each) or dt.timedelta(0) for each in distinct.tolist()]
            return np.append(distinct - np.array(shifts, "timedelta64[s]"), np.datetime64("NaT", "s"))[codes]

        return (universal(end) - universal(start)) / _YEAR

    def sessions_after(self, first: dt.date, last: dt.date) -> int:
        """How many trading days follow the first, up to and with the last."""
        days = (first + _DAY * later for later in range(1, (last - first).days + 1))
        return sum(self.name == "crypto" or bool(self._close_on(day)) for day in days)

    def _last_close(self, day: dt.date) -> dt.datetime:
        return self._close_on(day) or self._last_close(day - _DAY)

    def _close_on(self, day: dt.date) -> dt.datetime | None:
        if hours := _SPECIAL_SESSIONS.get((self.name, day)):
            return dt.datetime.combine(day, hours[1])
        if day.weekday() > 4:
            return None
        is_plain = not self.calendar or (self.name == "us" and not may_be_special_in_us(day))
        if (
            not is_plain
            and (year := _calendar(self.calendar, day.year // 10)) is not None
            and year[0] <= day <= year[1]
        ):
            if day not in year[2]:
                return None
            if early := year[2][day]:
                return early.astimezone(self.zone).replace(tzinfo=None)
        return dt.datetime.combine(day, self.closes)


def may_be_special_in_us(day: dt.date) -> bool:
    """Whether a weekday is near enough to a holiday to be worth loading the calendar, which takes half a second."""
    date, weekday = (day.month, day.day), day.weekday()
    fixed = [((1, 1), (1, 2)), ((6, 18), (6, 20)), ((7, 2), (7, 5)), ((12, 24), (12, 26))]
    mondays = [((1, 15), (1, 21)), ((2, 15), (2, 21)), ((5, 25), (5, 31)), ((9, 1), (9, 7))]
    spans = fixed + {0: mondays, 3: [((11, 22), (11, 28))], 4: [((11, 23), (11, 29))]}.get(weekday, [])
    is_odd = f"{day:%Y-%m}" in _US_CLOSURES or day.year < 2000 or day + 2 * _DAY == easter(day.year)
    return is_odd or any(first <= date <= last for first, last in spans)


@functools.cache
def _calendar(name: str, decade: int) -> tuple[dt.date, dt.date, dict[dt.date, Any]] | None:
    """The first and last days that are known, and each session with its close if that is early."""
    import exchange_calendars

    # Some exchanges' holidays are known only a year or so ahead.
    kind = getattr(
        importlib.import_module(f"exchange_calendars.exchange_calendar_{name.lower()}"), f"{name}ExchangeCalendar"
    )
    first, last = dt.date(10 * decade, 1, 1), dt.date(10 * decade + 9, 12, 31)
    first = max(first, kind.bound_min().date()) if kind.bound_min() else first
    last = min(last, kind.bound_max().date()) if kind.bound_max() else last
    if first >= last:
        return None
    known = exchange_calendars.get_calendar(name, start=str(first), end=str(last))
    early = {day.date(): known.closes[day].to_pydatetime() for day in known.early_closes}
    return first, last, dict.fromkeys(known.sessions.date) | early


VENUES = {
    venue.name: venue
    for venue in (
        Venue(),
        Venue("us", ZoneInfo("America/New_York"), calendar="XNYS", currency="USD"),
        Venue("futures", ZoneInfo("America/New_York"), currency="USD"),
        Venue("crypto", dt.UTC, closes=dt.time(8), exercise="european", currency="USD"),
        Venue("eurex", ZoneInfo("Europe/Berlin"), dt.time(9), dt.time(17, 30), "XEUR", currency="EUR"),
        Venue("india", ZoneInfo("Asia/Kolkata"), dt.time(9, 15), dt.time(15, 30), "XBOM", "european", "INR"),
        Venue("china", ZoneInfo("Asia/Shanghai"), dt.time(9, 30), dt.time(15), "XSHG", currency="CNY"),
        Venue("brazil", ZoneInfo("America/Sao_Paulo"), dt.time(10), dt.time(17), "BVMF", currency="BRL"),
    )
}
