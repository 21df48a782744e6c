"""Dupire's formula, vol^2 = 2 (dC/dT) / (K^2 d2C/dK^2), on a unit forward.

The second derivative in the strike is the gamma, since a price is homogeneous. Each period takes its whole change in
price, and the mean of the gammas at its ends, so that no variance is lost to a kink or a jump in time.
"""

from typing import Any

import numpy as np

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import Option
from jaxopt_pricing.errors import AccuracyWarning, InputError, ignoring
from jaxopt_pricing.market import Market
from jaxopt_pricing.models.base import Model, with_parameters
from jaxopt_pricing.models.moves import Moves
from jaxopt_pricing.pytrees import is_concrete
from jaxopt_pricing.verbs.greeks import greeks
from jaxopt_pricing.verbs.price import price

_PERIODS, _LEVELS, _FIRST = 72, 255, 1e-4  # the first time is a share of the horizon
_MOVE_PARTS, BURST_SPAN = 12, 0.05 / 365  # a large move is a burst of diffusion, in so many periods over so long
_LARGE_MOVE = 0.1  # of the variance before it
_LEAST_PRICE, _LEAST_GAMMA = 1e-11, 1e-7
_MOST_STD = 0.5  # of one period


def dupire_table(model: Model, horizon: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, Moves | None]:
    """The times, the levels of moneyness, the local vol at each, and the moves that became bursts."""
    horizon = domains.POSITIVE.check("horizon", horizon)
    if not (isinstance(model, Model) and model.has_exponent and is_concrete(model, horizon)):
        raise InputError("from_model needs a model of one asset with a characteristic exponent, outside jit and grad.")
    unit, shares = Market(1.0, 0.0), np.linspace(0, 1, _PERIODS)
    std = max(float(price(Option(1.0, horizon, "call"), unit, model)) / 0.4, 1e-4)
    scale, reach = 0.04 * std, min(2.0 + 6 * std, 8.0)
    moneyness = np.exp(scale * np.sinh(np.arcsinh(reach / scale) * np.linspace(-1, 1, _LEVELS)))
    kinds = np.where(moneyness < 1, "put", "call")

    def quoted(model: Model, times: np.ndarray) -> np.ndarray:
        with ignoring(AccuracyWarning):  # those are filled from their neighbours
            found = greeks(Option(moneyness, times[:, None], kinds), unit, model, only="gamma")
        return np.stack([found.price, found.gamma], axis=1)

    times = horizon * (_FIRST**0.25 + (1 - _FIRST**0.25) * shares) ** 4
    ends = np.asarray(model.period_ends)
    times = np.union1d(times, ends[(ends > 0) & (ends < horizon)])
    rows = dict(zip(times, quoted(model, times), strict=True))
    bursts = _large_moves(model.scheduled_moves, horizon, std**2 / horizon)
    for time in bursts.times if bursts else ():
        stages = _growing(model, time)
        rows = {when: row for when, row in rows.items() if not time - 1.01 * BURST_SPAN < when <= time}
        for when, stage in zip(np.linspace(time - BURST_SPAN, time, len(stages)), stages, strict=True):
            rows[when] = (
                quoted(stage, np.array([time]))[0] if when > time - BURST_SPAN else quoted(model, np.array([when]))[0]
            )
    times = np.array(sorted(rows))
    prices, gammas = np.array([rows[time] for time in times]).transpose(1, 0, 2)
    gains, mean_gammas = np.diff(prices, axis=0, prepend=0.0), (gammas + np.vstack([gammas[:1], gammas[:-1]])) / 2
    is_known = (prices > _LEAST_PRICE) & (mean_gammas > _LEAST_GAMMA) & np.isfinite(gains)
    variances = np.clip(2 * gains / np.where(is_known, mean_gammas, 1.0), 0.0, _MOST_STD**2)
    variances[0] /= 2  # from a point, the mean gamma is twice the last
    filled = [
        np.interp(moneyness, moneyness[known], row[known]) if known.any() else 0 * moneyness
        for row, known in zip(variances, is_known, strict=True)
    ]
    return times, moneyness, np.sqrt(np.array(filled) / np.diff(times, prepend=0.0)[:, None]), bursts


def _large_moves(moves: Any, horizon: float, yearly: float) -> Moves | None:
    if moves is None:
        return None
    times, sizes, up = np.broadcast_arrays(moves.times, moves.sizes, moves.up)
    is_large = (times > 2 * BURST_SPAN) & (times <= horizon) & (sizes**2 / 4 > _LARGE_MOVE * yearly * times)
    return Moves(times[is_large], sizes[is_large], up[is_large]) if is_large.any() else None


def _growing(model: Any, time: float) -> list[Model]:
    """The model, as its move at that time grows from nothing."""
    moves = model.scheduled_moves
    shares = (np.where(moves.times == time, share, 1.0) for share in np.linspace(0, 1, _MOVE_PARTS + 1) ** 0.75)
    return [with_parameters(model, {"moves.sizes": moves.sizes * share}) for share in shares]
