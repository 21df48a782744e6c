"""The next event that a fitted surface prices in, and the move that it implies.

Real earnings seldom have the two sharp outcomes of a scheduled move. So a fit gives part of their variance to a move,
and the rest to a faster clock between two expiries. Both parts count here.
"""

import datetime as dt
from typing import NamedTuple

import numpy as np

from calibration.fitting.term.start import activity, weekday_of
from calibration.quotes.vols import model_vols
from calibration.results.saved import SavedFit
from jaxopt_pricing.toolkit import with_parameters

# An event that nobody named makes its gap so much busier than those on either side, and adds so many usual days.
_LEAST_RATIO, _LEAST_DAYS = 1.4, 2.0


class Event(NamedTuple):
    date: str | None  # for one that nobody named, the middle of the gap between two expiries
    move: float  # the standard deviation of the return that it adds


def next_event(fit: SavedFit) -> Event | None:
    if fit.model.scheduled_moves is None:
        return None
    expiries = np.array([row["expiry"] for row in fit.expiries])
    now = dt.datetime.fromisoformat(fit.quote_time) if fit.quote_time else None
    lengths = np.diff(expiries, prepend=0.0)
    spans = lengths * activity(expiries, weekday_of(now, fit.venue))
    calm = with_parameters(fit.model, {"moves.sizes": 0 * fit.model.scheduled_moves.sizes})
    rates = np.diff(model_vols(calm, np.ones(len(expiries)), expiries) ** 2 * expiries, prepend=0.0) / spans
    for gap, (expiry, span) in enumerate(zip(expiries, spans, strict=True)):
        moves = [move for move in fit.moves if np.searchsorted(expiries, move["time"]) == gap]
        near, beside = (_around(rates, gap, reach) for reach in (2, 1))
        variance = sum(move["size"] ** 2 * move["up"] * (1 - move["up"]) for move in moves)
        variance += max(rates[gap] - (usual := np.median(near)), 0.0) * span
        is_large = variance > _LEAST_DAYS * usual / 365
        if named := [move for move in moves if move["is_event"]]:
            return Event(named[0]["date"], np.sqrt(variance))
        if is_large and (moves or rates[gap] > _LEAST_RATIO * beside.max()):
            middle = now and now + dt.timedelta(days=365 * (expiry - lengths[gap] / 2))
            return Event(f"{middle:%Y-%m-%d}" if middle else None, np.sqrt(variance))
    return None


def _around(values: np.ndarray, place: int, reach: int) -> np.ndarray:
    """The neighbours within `reach`. A lone value is its own."""
    others = np.append(values[max(place - reach, 0) : place], values[place + 1 : place + 1 + reach])
    return others if len(others) else values
