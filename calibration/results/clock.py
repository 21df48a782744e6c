"""Dates as years, on the clock that a fit used."""

import collections
import datetime as dt
import numbers
from typing import Any, NamedTuple, Protocol

from calibration.readers.dates import Stamp, parse_stamp, years_until
from calibration.readers.options import LONGEST_BARE_EXPIRY
from calibration.readers.timing import user_stamp
from calibration.readers.venues import CLOSE, VENUES, Venue
from jaxopt_pricing import InputError


class Timed(Protocol):
    """What a clock reads from a fit."""

    @property
    def venue(self) -> str: ...
    @property
    def quote_time(self) -> str | None: ...
    @property
    def expiries(self) -> list[dict[str, Any]]: ...


class Clock(NamedTuple):
    now: dt.datetime | None
    venue: Venue = VENUES[""]
    settlements: tuple[dt.datetime, ...] = ()  # of the fit's expiries

    @classmethod
    def of(cls, fit: Timed | None, date: str | None = None) -> "Clock":
        """At `date`, or else at the fit's quote time."""
        venue = VENUES.get(fit.venue if fit else "", VENUES[""])
        today = user_stamp("date", date)
        now = (
            venue.local(today)
            if today
            else dt.datetime.fromisoformat(fit.quote_time)
            if fit and fit.quote_time
            else None
        )
        listed = [row["settlement"] for row in fit.expiries] if fit else []
        return cls(now, venue, tuple(map(dt.datetime.fromisoformat, filter(None, listed))))

    def settlement(self, stamp: Stamp, root: str = "") -> dt.datetime:
        """A date alone means the fit's own hour on that day. Of two, a `root` chooses, and otherwise the later."""
        if stamp.has_time:
            return self.venue.local(stamp)
        usual = self.venue.settlement(root, stamp)
        listed = [each for each in self.settlements if each.date() in (stamp.moment.date(), usual.date())]
        if root and self.venue.calendar:
            return usual
        if listed or self.venue.name or not self.settlements:
            return max(listed, default=usual)
        return dt.datetime.combine(
            usual, collections.Counter(each.time() for each in self.settlements).most_common(1)[0][0]
        )

    def years(self, stamp: Stamp, root: str = "") -> float:
        """NaN if there is no `now`."""
        return float(self.venue.years(self.now, self.settlement(stamp, root))[0])

    def until(self, when: Any, root: str = "") -> float:
        """The years to a date or over a tenor. A bare number is years already."""
        is_number = isinstance(when, numbers.Real)
        stamp = (
            None
            if is_number
            else parse_stamp(str(when).removesuffix("T00:00:00").removesuffix(" 00:00:00"), None, "expiry")
        )
        if stamp and self.now:
            return self.years(stamp, root)
        years = float(when) if is_number else years_until("expiry", when, None, CLOSE)
        if years > LONGEST_BARE_EXPIRY and not str(when)[-1].isalpha():
            raise InputError(f"An expiry of {when} would be {when} years. Write '{when}d' for days, or '{when}y'.")
        return years
