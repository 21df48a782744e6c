"""When cash dividends fall."""

import datetime as dt
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import jaxopt_pricing as jp
from calibration.readers.dates import years_until
from calibration.readers.venues import OPEN
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains


class Schedule(NamedTuple):
    """Dividends in order of time. An amount that is still to be implied is NaN."""

    times: np.ndarray = np.zeros(0)
    amounts: np.ndarray = np.zeros(0)
    labels: np.ndarray = np.zeros(0, object)  # as the user wrote each date, or empty if the quotes showed it
    is_regular: np.ndarray = np.zeros(0, bool)  # one of a series whose amounts are about equal

    def take(self, rows: np.ndarray) -> "Schedule":
        return Schedule(*(each[rows] for each in self))

    def with_found(self, times: np.ndarray, is_regular: bool = False) -> "Schedule":
        more = (np.broadcast_to(each, np.shape(times)) for each in (times, np.nan, "", is_regular))
        joined = Schedule(*map(np.append, self, more))
        return joined.take(np.argsort(joined.times))


def entries_of(dividends: Any) -> list[tuple[Any, float | None]]:
    """`Dividends`, or a mapping or a list of when and how much, as pairs. A date alone has None for its amount."""
    if isinstance(dividends, jp.Dividends):
        return list(zip(np.asarray(dividends.times).tolist(), np.asarray(dividends.amounts).tolist(), strict=True))
    items = list(dividends.items()) if isinstance(dividends, Mapping) else dividends
    if not isinstance(items, list | tuple) or any(isinstance(each, list | tuple) and len(each) != 2 for each in items):
        raise InputError(f"dividends={dividends!r} must be Dividends, or a mapping from dates to amounts or None.")
    pairs = [each if isinstance(each, list | tuple) else (each, None) for each in items]
    return [(when, amount and domains.NON_NEGATIVE.check("A dividend", amount)) for when, amount in pairs]


def schedule_of(dividends: Any, now: dt.datetime | None, skips_past: bool = False) -> Schedule | None:
    """The spot drops as the market opens on an ex-date."""
    rows = []
    for when, amount in [] if dividends is None else entries_of(dividends):
        if (years := years_until("--dividend", when, now, OPEN)) >= 0:
            rows.append((years, np.nan if amount is None else amount, str(when)))
        elif not skips_past:
            quoted = f", {now:%Y-%m-%d %H:%M}" if now else ""
            raise InputError(
                f"The dividend of {when} is before the quote date{quoted}. It is in the past: leave it out."
            )
    if not rows:
        return None
    times, amounts, labels = zip(*sorted(rows), strict=True)
    return Schedule(np.array(times), np.array(amounts), np.array(labels, object), np.zeros(len(times), bool))


def possible_ex_times(now: dt.datetime | None, horizon: float) -> np.ndarray:
    """The years to each weekday's open, or with no date, to each day."""
    days = np.arange(1, 365 * horizon + 2)
    if now is None:
        return days / 365
    first = years_until("", (now + dt.timedelta(days=1)).date(), now, OPEN)
    return (first + (days - 1) / 365)[(now.weekday() + days) % 7 < 5]
