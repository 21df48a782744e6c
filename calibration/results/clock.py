"""Dates as years, on the clock that a fit used."""

import collections
import datetime as dt
from typing import NamedTuple

from calibration.readers.dates import Stamp
from calibration.readers.timing import user_stamp
from calibration.readers.venues import VENUES, Venue
from calibration.results.saved import SavedFit


class Clock(NamedTuple):
    now: dt.datetime | None
    venue: Venue = VENUES[""]
    settlements: tuple[dt.datetime, ...] = ()  # of the fit's expiries

    @classmethod
    def of(cls, fit: SavedFit | None, date: str | None = None) -> "Clock":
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
