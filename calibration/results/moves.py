"""Events, and what a fit says of its scheduled moves."""

import datetime as dt
from typing import Any

import numpy as np

from calibration.quotes.chain import Chain
from calibration.quotes.vols import model_vols
from calibration.readers.dates import years_until
from calibration.results.payouts import date_after
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import with_parameters

_MIDDAY = dt.time(12)
# A move that was not asked for is listed if it holds this share of the variance between its expiries, and this many
# usual days' worth.
_LARGE_SHARE, _LARGE_DAYS = 0.25, 0.75


def event_times(events: Any, now: dt.datetime | None, last_expiry: float, skips_others: bool) -> np.ndarray:
    """The years to each event. A date alone means its midday. Those outside the chain are skipped, or refused."""
    times = []
    for event in [] if events is None else events if np.ndim(events) else [events]:
        if 0 < (years := years_until("--event", event, now, _MIDDAY)) <= last_expiry:
            times.append(years)
        elif not skips_others:
            place = "after the last expiry" if years > 0 else "before the quotes were taken"
            raise InputError(f"The event of {event} is {place}, so they say nothing of it. Check its date and time.")
    return np.unique(times)


def notable_moves(chain: Chain, model: Any, expiries: np.ndarray, events: np.ndarray) -> list[dict[str, Any]]:
    """The events, and the other large moves."""
    if (moves := model.scheduled_moves) is None:
        return []
    sizes, up = (np.broadcast_to(each, moves.times.shape) for each in (moves.sizes, moves.up))
    fall, edges = -np.log1p(up * np.expm1(sizes)), np.append(0.0, expiries)
    vols = model_vols(model, np.ones(len(expiries)), expiries)
    gains, found = np.diff(vols**2 * expiries, prepend=0.0), []
    for index, time in enumerate(moves.times[moves.times <= expiries[-1]]):
        gap, variance = np.searchsorted(expiries, time), up[index] * (1 - up[index]) * sizes[index] ** 2
        if time in events or variance > max(_LARGE_SHARE * gains[gap], _LARGE_DAYS * np.median(vols) ** 2 / 252):
            without = with_parameters(model, {"moves.sizes": sizes * (moves.times != time)})
            found.append(
                {
                    "time": time,
                    "date": date_after(chain, time) if time in events else None,
                    "is_event": time in events,
                    "between": edges[gap : gap + 2],
                    "between_dates": [date_after(chain, end) for end in edges[gap : gap + 2]],
                    "size": sizes[index],
                    "up": up[index],
                    "rise": np.expm1(fall[index] + sizes[index]),
                    "fall": np.expm1(fall[index]),
                    "vol": vols[gap],
                    "vol_without": model_vols(without, np.ones(len(expiries)), expiries)[gap],
                }
            )
    return found
