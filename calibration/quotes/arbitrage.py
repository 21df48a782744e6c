"""Quotes that allow a static arbitrage at their own bids and asks."""

import numpy as np
import pandas as pd

from calibration.quotes.stacking import runs
from calibration.quotes.vols import black_prices

# A quote with no spread is taken to be good to this share of its vol.
_ASSUMED_HALF_SPREAD = 0.05


def find_arbitrage(frame: pd.DataFrame, is_american: np.ndarray) -> np.ndarray:
    """Which quotes to drop so that call prices fall convexly with the strike and variance grows with time.

    Parity does not tie an American call to a put, so there each kind need only be convex by itself.
    """
    low = frame["bid_vol"].fillna(frame["vol"] * (1 - _ASSUMED_HALF_SPREAD)).to_numpy()
    high = frame["ask_vol"].fillna(frame["vol"] * (1 + _ASSUMED_HALF_SPREAD)).to_numpy()
    scale = (frame["forward"] * frame["discount"]).to_numpy()
    bid, ask = (black_prices(vols, frame, "call") / scale for vols in (low, high))
    moneyness, expiry = (frame["strike"] / frame["forward"]).to_numpy(), frame["expiry"].to_numpy()

    guilty = np.zeros(len(frame), bool)
    chain, order = frame["chain"].to_numpy(), np.lexsort((moneyness, expiry, frame["chain"]))
    starts = runs(chain[order], expiry[order])[0]
    slices, owners = np.split(order, starts[1:]), chain[order[starts]]
    is_apart = is_american & (frame["kind"] == "call").to_numpy()
    for rows in (each[is_apart[each] == side] for each in slices for side in (False, True)):
        guilty[rows[_across_strikes(moneyness[rows], bid[rows], ask[rows])]] = True
    slices = [rows[~guilty[rows]] for rows in slices]
    for index, rows in enumerate(slices[:-1]):
        # A later expiry may itself be the one at fault, so a quote must undercut the next two.
        upper_bounds = [
            np.interp(moneyness[rows], moneyness[later], high[later] ** 2 * expiry[later], left=np.inf, right=np.inf)
            for later, owner in zip(slices[index + 1 : index + 3], owners[index + 1 :], strict=False)
            if owner == owners[index]
        ]
        if upper_bounds:
            guilty[rows] = low[rows] ** 2 * expiry[rows] > 1.01 * np.max(upper_bounds, axis=0)
    return guilty


def _across_strikes(strike: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    """Drop quotes one at a time: of the three in the worst butterfly, the one whose loss mends the most."""
    kept = np.arange(len(strike))
    while len(kept) > 1:
        excess, corners = _excess(strike[kept], bid[kept], ask[kept])
        if not excess.any():
            break
        worst = int(np.argmax(excess))
        suspects = [worst, *corners[corners < worst][-1:], *corners[corners > worst][:1]]
        trials = [np.delete(kept, suspect) for suspect in suspects]
        kept = min(trials, key=lambda rest: _excess(strike[rest], bid[rest], ask[rest])[0].sum())
    return np.setdiff1d(np.arange(len(strike)), kept)


def _excess(strike: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each bid lies above the highest falling convex curve under the asks, and that curve's corners."""
    x, y = [0.0, *strike.tolist()], [1.0, *ask.tolist()]
    hull = [0]
    for point in range(1, int(np.argmin(y)) + 1):
        while len(hull) > 1:
            a, b = hull[-2:]
            if (y[b] - y[a]) * (x[point] - x[a]) < (y[point] - y[a]) * (x[b] - x[a]):
                break
            hull.pop()
        hull.append(point)
    curve = np.interp(strike, np.take(x, hull), np.take(y, hull))
    return np.maximum(bid - curve - 1e-7, 0.0), np.array(hull[1:], dtype=int) - 1
