"""Discount factors and forwards from put-call parity: call - put = discount (forward - strike)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# How far one expiry's rate may plausibly stray from its neighbours', and what we believe before seeing any quote.
_LOCAL_SPREAD = 0.002
PRIOR_RATE, PRIOR_SPREAD = 0.03, 0.05


class Rates(NamedTuple):
    rates: np.ndarray
    uncertainty: float  # the standard error of the best known of them


def pair_up(frame: pd.DataFrame) -> pd.DataFrame:
    """Each strike with both a call and a put: their `gap`, their `noise`, and their rows in `frame`."""
    legs = frame.assign(row=frame.index, half=(frame["ask"] - frame["bid"]) / 2)[
        ["expiry", "strike", "kind", "mid", "half", "row"]
    ]
    call, put = (legs[legs["kind"] == kind].dropna(subset="mid") for kind in ("call", "put"))
    pairs = call.merge(put, on=["expiry", "strike"], suffixes=("_call", "_put"))
    # With no spreads, an option's noise grows with its price.
    noise = np.hypot(pairs["half_call"], pairs["half_put"]).fillna(0.01 * (pairs["mid_call"] + pairs["mid_put"]))
    return pairs.assign(gap=pairs["mid_call"] - pairs["mid_put"], noise=np.maximum(noise, 1e-6 * pairs["strike"]))


def slopes(pairs: pd.DataFrame) -> pd.DataFrame:
    """For each expiry with three pairs or more, the rate that its own line implies, and that rate's variance."""
    found = []
    for expiry, strike, gap, noise in _by_expiry(pairs):
        if len(strike) >= 3:
            discount, variance = robust_slope(strike, gap, noise)
            if 0.05 < discount < 2:
                found.append((expiry, -np.log(discount) / expiry, variance / (discount * expiry) ** 2 + 1e-20))
    return pd.DataFrame(found, columns=["expiry", "rate", "variance"], dtype=float)


def smooth_rates(own: pd.DataFrame, expiries: np.ndarray) -> Rates:
    """Each expiry's own rate, drawn toward its neighbours' as far as it is uncertain. Short expiries mostly are."""
    closeness = 1 / (1 + np.log(expiries[:, None] / own["expiry"].to_numpy()) ** 2)
    weights = closeness / (own["variance"].to_numpy() + _LOCAL_SPREAD**2)
    local = (weights @ own["rate"].to_numpy() + PRIOR_RATE / PRIOR_SPREAD**2) / (weights.sum(axis=1) + PRIOR_SPREAD**-2)
    mine = own.set_index("expiry").reindex(expiries)
    trust = (_LOCAL_SPREAD**2 / (_LOCAL_SPREAD**2 + mine["variance"])).fillna(0.0).to_numpy()
    return Rates(
        local + trust * (mine["rate"].fillna(0.0).to_numpy() - local), float((1 / own["variance"]).sum() ** -0.5)
    )


def pooled_rate(own: pd.DataFrame) -> tuple[float, float]:
    """One rate for all expiries, and its standard error."""
    weights = 1 / (own["variance"] + _LOCAL_SPREAD**2)
    return float(np.average(own["rate"], weights=weights)), float(weights.sum() ** -0.5)


def forwards(pairs: pd.DataFrame, discounts: pd.Series) -> pd.Series:
    """The forward of each expiry that has a pair, given its discount factor."""
    found = {}
    for expiry, strike, gap, noise in _by_expiry(pairs):
        # Wide quotes far from the money are the many, and may be stale together. Nor may one tight pair decide.
        each, votes = strike + gap / discounts[expiry], 1 / np.maximum(noise, np.sort(noise)[:5].max())
        order = np.argsort(each)
        forward = each[order][np.searchsorted(np.cumsum(votes[order]), votes.sum() / 2)]
        for _ in range(5):
            weight = _biweight((each - forward) / noise) / noise**2
            forward = weight @ each / weight.sum()
        found[expiry] = forward
    return pd.Series(found, dtype=float)


def robust_slope(strike: np.ndarray, gap: np.ndarray, noise: np.ndarray) -> tuple[float, float]:
    """Minus the slope of `gap` in `strike`, and its variance. Repeated medians start it, so stale pairs cannot."""
    sample = np.unique(np.linspace(0, len(strike) - 1, 60).astype(int))
    run = strike[sample, None] - strike[sample]
    slope = np.median(np.nanmedian((gap[sample, None] - gap[sample]) / np.where(run == 0, np.nan, run), axis=1))
    residual = gap - slope * strike - np.median(gap - slope * strike)
    for _ in range(5):
        weight = _biweight(residual / noise) / noise**2
        centred = strike - np.average(strike, weights=weight)
        spread = weight @ centred**2
        slope = weight @ (centred * gap) / spread
        residual = gap - np.average(gap, weights=weight) - slope * centred
    # A few points can line up by luck, so the spreads count as one more observation of the noise.
    scatter = weight @ residual**2
    return -slope, (scatter + min(0.3, 1e6 * scatter)) / (len(strike) - 1) / spread


def _by_expiry(pairs: pd.DataFrame) -> list[tuple[Any, ...]]:
    expiries, *columns = (pairs[name].to_numpy() for name in ("expiry", "strike", "gap", "noise"))
    return [(expiry, *(column[expiries == expiry] for column in columns)) for expiry in np.unique(expiries)]


def _median(values: np.ndarray) -> float:
    """NumPy's own takes ten times as long on a few dozen values, and this runs thousands of times a chain."""
    ordered = np.sort(values)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _biweight(scores: np.ndarray) -> np.ndarray:
    cutoff = max(7 * _median(np.abs(scores)), 1.0)
    return np.maximum(1 - (scores / cutoff) ** 2, 1e-6) ** 2
