"""Events, and what a fit says of its scheduled moves."""

import datetime as dt
from collections.abc import Callable
from typing import Any

import numpy as np

from calibration.fitting.uncertainty import Uncertainty
from calibration.fitting.vector import by_name
from calibration.quotes.chain import Chain
from calibration.quotes.vols import model_vols
from calibration.readers.dates import years_until
from calibration.results.payouts import date_after
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import with_parameters

_MIDDAY = dt.time(12)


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


def moves_of(
    chain: Chain, model: Any, expiries: np.ndarray, events: np.ndarray, known: Uncertainty, padded: Callable[[Any], Any]
) -> list[dict[str, Any]]:
    """The events, and every other move that has a size."""
    if (moves := model.scheduled_moves) is None:
        return []
    places, edges, found = by_name(model, np.arange(len(known.point))), np.append(0.0, expiries), []
    sizes, up, *places_of_each = np.broadcast_arrays(
        moves.sizes, moves.up, places["moves.sizes"], places["moves.up"], moves.times
    )[:4]
    listed = np.flatnonzero((moves.times <= expiries[-1]) & ((sizes > 0) | np.isin(moves.times, events)))
    if not len(listed):
        return []
    vols = model_vols(padded(model), np.ones(len(expiries)), expiries)
    for index in listed:
        time = moves.times[index]
        gap = np.searchsorted(expiries, time)
        without = with_parameters(model, {"moves.sizes": sizes * (moves.times != time)})
        allowed = _outcomes(*known.around([each[index] for each in places_of_each]).T)
        found.append(
            {
                "time": time,
                "date": date_after(chain, time) if time in events else None,
                "is_event": time in events,
                "between": edges[gap : gap + 2],
                "between_dates": [date_after(chain, end) for end in edges[gap : gap + 2]],
                **_outcomes(sizes[index], up[index]),
                **{f"{name}_range": [each.min(), each.max()] for name, each in allowed.items()},
                "vol": vols[gap],
                "vol_without": model_vols(padded(without), np.ones(len(expiries)), expiries)[gap],
            }
        )
    return found


def _outcomes(size: Any, up: Any) -> dict[str, Any]:
    fall = -np.log1p(up * np.expm1(size))
    return {"size": size, "up": up, "rise": np.expm1(fall + size), "fall": np.expm1(fall)}
