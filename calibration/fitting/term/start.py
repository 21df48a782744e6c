"""The periods and moves that a chain calls for, and ordinary parameters for it: the start, and the prior's centre."""

import datetime as dt
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.vector import fitted_parameters
from jaxopt_pricing.toolkit import domains, known_units, replace, with_parameters

_MOST_PERIODS = 56
_DAY = 1 / 365
_WEEKEND_PACE = 0.15  # of a weekday's variance. The fit finds how much of this pattern the quotes show.
_FRONT = 5 * _DAY  # the first expiry past this sets today's variance
_STRONG_SKEW = 0.25
_JUMP_SHARE, _CRASH_SHARE = 0.15, 0.08  # of the variance, roughly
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
    return pd.Series({expiry: expiry * np.interp(0.0, x, vols) ** 2 for expiry, x, vols in _smiles(quotes)})


def _smiles(quotes: pd.DataFrame) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Each expiry, with its log strikes over the forward in order, and their vols."""
    expiries, moneyness, vols = (quotes[name].to_numpy() for name in ("expiry", "moneyness", "target"))
    order = np.lexsort((moneyness, expiries))
    for rows in np.split(order, np.flatnonzero(np.diff(expiries[order])) + 1):
        yield expiries[rows[0]], np.log(moneyness[rows]), vols[rows]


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


def ordinary_model(quotes: pd.DataFrame, now: dt.datetime | None, events: np.ndarray) -> jp.TermBates:
    """A period for each expiry, and between each two a move: on any `events` there, or else half way."""
    levels = Levels.of(quotes)
    spans = np.diff(levels.expiries, prepend=0.0) * activity(levels.expiries, now)
    rates = pd.Series(levels.gains / spans)
    usual = np.minimum(rates, rates.rolling(5, center=True, min_periods=1).quantile(0.4))
    smooth = np.exp(np.log(usual).rolling(5, center=True, min_periods=1).mean()).to_numpy()
    front = min(int(np.searchsorted(levels.expiries, _FRONT)), len(spans) - 1)
    today = np.minimum(levels.gains, 2.5 * usual * spans)[: front + 1].sum() / levels.expiries[front]

    ends = _period_ends(levels.expiries, now)
    listed = ends[np.isin(ends, levels.expiries)]
    middles = listed - np.diff(listed, prepend=0.0) / 2
    times = np.union1d(middles[~np.isin(np.arange(len(listed)), np.searchsorted(listed, events))], events)
    gaps = levels.gap_of(times)
    excess = np.maximum(levels.gains - 1.2 * usual.to_numpy() * spans, 0.02 * levels.gains)
    sizes = 2 * np.sqrt(excess[gaps] / np.bincount(gaps)[gaps])
    each, vol, lean = np.ones(len(ends)), np.sqrt(np.median(usual)), np.tanh(_skew(quotes) / _STRONG_SKEW)
    # The further off a period, the rarer and larger the jumps that its smile can show. Each family keeps its variance.
    root = np.sqrt(np.minimum(ends, 2.0) + 3 * _DAY)
    jump, crash = 0.7 * np.tanh(vol * (0.07 + 1.3 * root)), 0.8 * np.tanh(vol * (1.2 + 2.4 * root))
    with known_units():
        return jp.TermBates(
            ends,
            v0=0.8 * today,
            kappa=4.0,
            theta=0.85 * smooth[levels.gap_of(ends)],
            xi=(0.65 + 2.5 * vol) * each,
            rho=0.75 * lean * each,
            jump_rate=np.minimum(_JUMP_SHARE * (vol / jump) ** 2, 50.0),
            jump_mean=0.85 * lean * jump,
            jump_std=0.55 * jump,
            speed=activity(ends, now),
            moves=jp.Moves(times, np.minimum(sizes, 1.0), np.full(len(times), 0.5)),
            crash_rate=np.minimum(_CRASH_SHARE * (vol / crash) ** 2, 5.0),
            crash_mean=lean * crash,
            crash_std=0.8 * crash,
        )


def _skew(quotes: pd.DataFrame) -> float:
    """The log of the vol a standard deviation above the forward over that as far below it, on average."""
    found = []
    for expiry, x, vols in _smiles(quotes):
        below, above = np.interp(np.interp(0.0, x, vols) * np.sqrt(expiry) * np.array([-1, 1]), x, vols)
        found.append(np.log(above / below))
    return float(np.mean(found))


def on_periods_of(template: jp.TermBates, other: jp.TermBates) -> jp.TermBates:
    """The parameters of `other`, at the times of `template`. Each of its moves goes to the nearest one there."""
    middles = template.times - np.diff(template.times, prepend=0.0) / 2
    periods, theirs, values = np.searchsorted(other.times[:-1], middles), fitted_parameters(other), {}
    for name, own in fitted_parameters(template).items():
        if name in theirs and not name.startswith("moves."):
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


def carried_over(
    template: jp.TermBates, earlier: jp.TermBates, elapsed: float, now: dt.datetime | None
) -> jp.TermBates:
    """The `earlier` model after `elapsed` years, on the template's periods. Each date keeps its parameters."""
    later = years_on(earlier, elapsed)
    found = on_periods_of(template, replace(later, speed=later.speed / activity(later.times, now)))
    memory = np.exp(-abs(elapsed) / (0.5 * _DAY))  # the quotes tell today's variance better than yesterday's fit does
    speed = found.speed * (activity(found.times, now) if np.ndim(found.speed) else 1.0)
    return replace(found, v0=memory * earlier.v0 + (1 - memory) * template.v0, speed=speed)


def years_on(model: jp.TermBates, elapsed: float) -> jp.TermBates:
    """The model with its dates nearer, and without the periods and moves that are then past."""

    def ahead(record: Any, times: np.ndarray) -> Any:
        names = [name for name in domains.vector_domains(record) if np.ndim(getattr(record, name))]
        return replace(record, times=times[times > 0], **{name: getattr(record, name)[times > 0] for name in names})

    ends, moves = model.times - elapsed, model.moves and ahead(model.moves, model.moves.times - elapsed)
    found = ahead(model, np.append(ends[:-1], ends[-1] if ends[-1] > 0 else model.times[-1]))
    return replace(found, moves=moves if moves and len(moves.times) else None)
