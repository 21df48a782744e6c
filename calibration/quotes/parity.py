"""Discount factors and forwards from put-call parity: call - put = discount (forward - strike)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from calibration.quotes.stacking import runs

_TIGHTEST, _SAMPLE, _REWEIGHTINGS = 5, 32, 5


class Pairs(NamedTuple):
    """The strikes that have both a call and a put, in a row for each expiry. Padding has infinite noise."""

    chain: np.ndarray  # (expiries,)
    expiry: np.ndarray  # (expiries, 1)
    strike: np.ndarray
    call: np.ndarray
    put: np.ndarray
    noise: np.ndarray
    call_row: np.ndarray  # in the table of quotes
    put_row: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Pairs":
        chain, expiry, strike, mid, bid, ask = (
            frame[name].to_numpy() for name in ("chain", "expiry", "strike", "mid", "bid", "ask")
        )
        is_put = (frame["kind"] == "put").to_numpy()
        order = np.lexsort((is_put, strike, expiry, chain))
        call, put = (order := order[~np.isnan(mid[order])])[:-1], order[1:]
        is_pair = is_put[put] & ~is_put[call] & np.all([key[call] == key[put] for key in (chain, expiry, strike)], 0)
        starts, counts = runs(chain[call[is_pair]], expiry[call[is_pair]])
        places = np.arange(counts.max(initial=1))
        call, put = (leg[is_pair][starts[:, None] + np.minimum(places, counts[:, None] - 1)] for leg in (call, put))
        noise = np.hypot(*((ask - bid)[leg] / 2 for leg in (call, put)))
        # With no spreads, an option's noise grows with its price.
        noise = np.maximum(np.where(np.isnan(noise), 0.01 * (mid[call] + mid[put]), noise), 1e-6 * strike[call])
        noise, labels = np.where(places < counts[:, None], noise, np.inf), frame.index.to_numpy()
        first = call[:, 0]
        return cls(
            chain[first], expiry[first, None], strike[call], mid[call], mid[put], noise, labels[call], labels[put]
        )

    @property
    def gap(self) -> np.ndarray:
        return self.call - self.put

    @property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.noise).sum(axis=1)

    def among(self, is_wanted: np.ndarray, tightest: int, others: int) -> "Pairs":
        """Of each expiry's wanted pairs, the `tightest`, and so many `others` evenly spread."""
        is_wanted = is_wanted & np.isfinite(self.noise)
        is_tight = is_wanted & (np.where(is_wanted, self.noise, np.inf).argsort(kind="stable").argsort() < tightest)
        places, is_real = map(
            np.hstack, zip(_spread_over(is_tight, tightest), _spread_over(is_wanted & ~is_tight, others), strict=True)
        )
        found = Pairs(*self[:2], *(np.take_along_axis(each, places, 1) for each in self[2:]))
        return found._replace(noise=np.where(is_real, found.noise, np.inf))

    def forwards(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each expiry's forward at its rate, and the standard error."""
        each, noise = self.strike + self.gap * np.exp(rates[:, None] * self.expiry), self.noise
        # A tight pair proposes, and a pair backs whatever its own spread allows. So wide ones cannot outvote it, and
        # yet no tight one decides alone.
        tightest = np.argsort(noise, axis=1)[:, :_SAMPLE]
        least = np.take_along_axis(noise, tightest[:, :_TIGHTEST], 1)
        votes = 1 / np.maximum(noise, np.max(least, 1, keepdims=True, where=np.isfinite(least), initial=0.0))
        proposed = np.take_along_axis(each, tightest, 1)
        support = (votes[:, None] / (1 + np.square(((proposed[..., None] - each[:, None]) / noise[:, None]) ** 2))).sum(
            2
        )
        forward = np.take_along_axis(proposed, support.argmax(axis=1)[:, None], 1)
        for _ in range(_REWEIGHTINGS):
            weights = _weights(each - forward, noise)
            forward = _mean(each, weights)
        # Neighbouring quotes err together, and a few can agree by luck.
        scatter = (weights * (each - forward) ** 2).sum(axis=1) + 0.3
        return forward[:, 0], np.sqrt(scatter / np.maximum(self.counts / 3, 1.0) / weights.sum(axis=1))

    def rates(self) -> "ParityRates":
        """The rate that each expiry's own line implies, or NaN with under three pairs."""
        slope, variance = robust_slopes(self.strike, self.gap, self.noise)
        discount, expiry = np.where((slope < -0.05) & (slope > -2), -slope, np.nan), self.expiry[:, 0]
        return ParityRates(expiry, -np.log(discount) / expiry, variance / (discount * expiry) ** 2)


class ParityRates(NamedTuple):
    expiry: np.ndarray
    rate: np.ndarray
    variance: np.ndarray

    @property
    def is_known(self) -> np.ndarray:
        return ~np.isnan(self.rate + self.variance)


@np.errstate(invalid="ignore", divide="ignore")
def robust_slopes(x: np.ndarray, y: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's slope and its variance, or NaN with under three points. Medians start it, so stale pairs cannot."""
    places, is_sampled = _spread_over(is_real := np.isfinite(noise), _SAMPLE)
    run, rise = (np.take_along_axis(each, places, 1) for each in (x, y))
    run, rise = run[..., None] - run[:, None], rise[..., None] - rise[:, None]
    slope = median(median(rise / run, is_sampled[:, None] & (run != 0))[..., 0], is_sampled)
    residual = y - slope * x - median(y - slope * x, is_real)
    for _ in range(_REWEIGHTINGS):
        weights = _weights(residual, noise)
        centred = x - _mean(x, weights)
        slope = _mean(centred * y, weights) / _mean(centred**2, weights)
        residual = y - _mean(y, weights) - slope * centred
    # A few points can line up by luck, so the spreads count as one more observation of the noise.
    scatter, counts = (weights * residual**2).sum(axis=1), is_real.sum(axis=1)
    variance = (scatter + np.minimum(0.3, 1e6 * scatter)) / (counts - 1) / (weights * centred**2).sum(axis=1)
    return np.where(counts >= 3, slope[:, 0], np.nan), variance + 1e-24


def median(values: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """Along the last axis, which it keeps."""
    ordered = np.sort(np.where(is_counted, values, np.inf))
    count = np.broadcast_to(is_counted, ordered.shape).sum(axis=-1, keepdims=True)
    return (np.take_along_axis(ordered, count // 2, -1) + np.take_along_axis(ordered, (count - 1) // 2, -1)) / 2


def _spread_over(is_wanted: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of up to `most` wanted entries in each row, and which of those are no padding."""
    counts, steps = is_wanted.sum(axis=1, keepdims=True), np.arange(most)
    ranks = np.minimum(np.round(steps * np.maximum((counts - 1) / (most - 1), 1.0)).astype(int), counts - 1)
    return np.take_along_axis(np.argsort(~is_wanted, axis=1, kind="stable"), ranks, 1), steps < counts


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights * values).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)


def _weights(residuals: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Tukey's biweight."""
    scores = np.abs(residuals) / noise
    cutoff = np.maximum(7 * median(scores, np.isfinite(noise)), 1.0)
    return np.maximum(1 - (scores / cutoff) ** 2, 1e-6) ** 2 / noise**2
