"""The periods and moves that a chain calls for, and the parameters to start from."""

import datetime as dt
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.vector import fitted_parameters
from jaxopt_pricing.toolkit import known_units, with_parameters

_MOST_PERIODS = 56
_DAY = 1 / 365
_WEEKEND_PACE = 0.15  # of a weekday's variance. The fit finds how much of this pattern the quotes show.
_DAILY_HORIZON = 15 * _DAY  # beyond it, where a weekend falls matters little to a vol


class Levels(NamedTuple):
    """The variance at the money."""

    expiries: np.ndarray
    totals: np.ndarray  # to each expiry, made to rise

    @classmethod
    def of(cls, quotes: pd.DataFrame) -> "Levels":
        totals = market_variances(quotes)
        expiries, totals = totals.index.to_numpy(), totals.to_numpy()
        gains = np.maximum(np.diff(totals, prepend=0.0), 0.1 * totals / expiries * np.diff(expiries, prepend=0.0))
        return cls(expiries, np.cumsum(gains))

    @property
    def gains(self) -> np.ndarray:
        return np.diff(self.totals, prepend=0.0)

    def gap_of(self, times: np.ndarray) -> np.ndarray:
        """The first expiry that feels each time, or else the last."""
        return np.minimum(np.searchsorted(self.expiries, times * (1 - 1e-9)), len(self.expiries) - 1)


def market_variances(quotes: pd.DataFrame) -> pd.Series:
    """Each expiry's total variance at the forward."""
    smiles = quotes.sort_values("moneyness").groupby("expiry")
    return pd.Series(
        {expiry: expiry * np.interp(1.0, rows["moneyness"], rows["target"]) ** 2 for expiry, rows in smiles}
    )


def activity(ends: np.ndarray, now: dt.datetime | None) -> np.ndarray:
    """For periods with these `ends`, the pace of trading beside the average. A day runs from one close to the next."""
    if now is None:
        return np.ones(len(ends))
    days = (_since_monday(now) + np.append(0.0, ends)) / _DAY
    traded = days - (1 - _WEEKEND_PACE) * (2 * (days // 7) + np.clip(days % 7 - 4, 0, 2))
    return np.diff(traded) / np.diff(days) / ((5 + 2 * _WEEKEND_PACE) / 7)


def _since_monday(now: dt.datetime) -> float:
    """The years since the close of the week's Monday."""
    return (now.weekday() + (now.hour + now.minute / 60 + now.second / 3600 - 16) / 24) * _DAY


def _period_ends(expiries: np.ndarray, now: dt.datetime | None) -> np.ndarray:
    ends = list(expiries)
    while len(ends) > _MOST_PERIODS:
        del ends[np.argmin(np.diff(np.log(ends)))]
    if now is not None and (np.diff(expiries[expiries < _DAILY_HORIZON]) < 3.5 * _DAY).any():
        # Options expire on most days, so one that is not listed must not be given a share of a weekend.
        closes = (7 * np.arange(3)[:, None] + [0, 4]).ravel() * _DAY - _since_monday(now)
        is_apart = np.abs(closes[:, None] - np.append(0.0, ends)).min(axis=1) > 0.7 * _DAY
        ends += list(closes[is_apart & (closes > 0) & (closes < min(_DAILY_HORIZON, ends[-1]))])
    return np.sort(ends)


def starting_model(quotes: pd.DataFrame, now: dt.datetime | None, events: np.ndarray) -> jp.TermBates:
    """A period for each expiry, and between each two a move: on any `events` there, or else half way."""
    levels = Levels.of(quotes)
    spans = np.diff(levels.expiries, prepend=0.0) * activity(levels.expiries, now)
    rates = pd.Series(levels.gains / spans)
    usual = np.minimum(rates, rates.rolling(5, center=True, min_periods=1).quantile(0.4)).to_numpy()

    ends = _period_ends(levels.expiries, now)
    listed = ends[np.isin(ends, levels.expiries)]
    middles = listed - np.diff(listed, prepend=0.0) / 2
    times = np.union1d(middles[~np.isin(np.arange(len(listed)), np.searchsorted(listed, events))], events)
    gaps, level = levels.gap_of(times), float(np.median(usual))
    excess = np.maximum(levels.gains - 1.2 * usual * spans, 0.02 * levels.gains)[gaps] / np.bincount(gaps)[gaps]
    each, vol = np.ones(len(ends)), np.sqrt(level)
    with known_units():
        return jp.TermBates(
            ends,
            v0=0.8 * level,
            kappa=3.0,
            theta=0.8 * level * each,
            xi=(0.4 + 3 * vol) * each,
            rho=-0.6 * each,
            jump_rate=1.0 * each,
            jump_mean=-0.25 * min(vol, 1.0) * each,
            jump_std=0.35 * min(vol, 1.0) * each,
            speed=usual[levels.gap_of(ends)] / level * activity(ends, now),
            moves=jp.Moves(times, np.minimum(2 * np.sqrt(excess), 1.0), np.full(len(times), 0.5)),
        )


def on_periods_of(template: jp.TermBates, other: jp.TermBates) -> jp.TermBates:
    """The parameters of `other`, at the times of `template`. Each of its moves goes to the nearest one there."""
    middles = template.times - np.diff(template.times, prepend=0.0) / 2
    periods, theirs, values = np.searchsorted(other.times[:-1], middles), fitted_parameters(other), {}
    for name, own in fitted_parameters(template).items():
        if not name.startswith("moves."):
            stepped = np.broadcast_to(theirs[name], other.times.shape)[periods]
            values[name] = stepped if np.ndim(own) else stepped.mean()
    if template.moves is not None:
        variances, up = np.zeros(len(template.moves.times)), np.full(len(template.moves.times), 0.5)
        if other.moves is not None:
            nearest = np.abs(other.moves.times[:, None] - template.moves.times).argmin(axis=1)
            np.add.at(variances, nearest, np.square(other.moves.sizes))
            up[nearest] = other.moves.up
        for name, found in [("sizes", np.sqrt(variances)), ("up", up)]:
            values[f"moves.{name}"] = found if np.ndim(getattr(template.moves, name)) else found.mean()
    return with_parameters(template, values)
