"""The periods and moves that quotes call for, and ordinary parameters for them: the start, and the prior's centre."""

import datetime as dt
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxopt_pricing as jp
from calibration.fitting.loss import LARGE_SHARE
from calibration.fitting.quotes import Quotes
from calibration.fitting.recipe import Calendar
from calibration.fitting.vector import fitted_parameters
from jaxopt_pricing.toolkit import Numeric, domains, numbers_of, replace, with_parameters

_MOST_PERIODS = 56
_DAY = 1 / 365
_WEEKEND_PACE = 0.15  # of a weekday's variance. The fit finds how much of this pattern the quotes show.
_FRONT = 5 * _DAY  # the first expiry past this sets today's variance
_STRONG_SKEW = 0.25
_JUMP_SHARE, _CRASH_SHARE = 0.15, 0.08  # of the variance, roughly
_DAILY_HORIZON = 15 * _DAY  # beyond it, where a weekend falls matters little to a vol
_LEAST_MOVE_DAYS = 0.75  # usual days' worth of variance, by which that between two expiries must stand out
# A smile's shape can show a move where the variance does not: among so few expiries, or within so many years.
_FEW, _SOON = 8, 45 * _DAY


class Levels(NamedTuple):
    """The variance at the money, by expiry in order. Padding comes last, and repeats the last expiry."""

    expiries: Array
    gains: Array  # since the expiry before, made to be positive
    live: Array  # how many are not padding

    @classmethod
    def of(cls, quotes: Quotes) -> "Levels":
        is_live = quotes.is_quoted.any(axis=1)
        count = jnp.maximum(is_live.sum(), 1)
        order = jnp.argsort(jnp.where(is_live, quotes.expiry, jnp.inf))[
            jnp.minimum(jnp.arange(len(is_live)), count - 1)
        ]
        expiries, variances = jnp.asarray(quotes.expiry)[order], quotes.vol_at(0.0)[order] ** 2
        least = 0.1 * variances * jnp.diff(expiries, prepend=0.0)
        return cls(expiries, jnp.maximum(jnp.diff(variances * expiries, prepend=0.0), least) + 1e-30, count)

    @property
    def is_live(self) -> Array:
        return jnp.arange(len(self.expiries)) < self.live

    def gap_of(self, times: Numeric) -> Array:
        """The first expiry that feels each time, or else the last."""
        return jnp.minimum(jnp.sum(self.expiries < times[:, None] * (1 - 1e-9), axis=1), self.live - 1)

    def around(self, values: Array) -> Array:
        """Each expiry's value and its four neighbours', with NaN past the ends."""
        places = np.arange(len(values))[:, None] + np.arange(-2, 3)
        is_there = (places >= 0) & (places < self.live)
        return jnp.where(is_there | (places == places[:, 2:3]), values[places.clip(0, len(values) - 1)], jnp.nan)


def weekday_of(now: dt.datetime | None, venue: str = "") -> float:
    """The days since the close of the week's Monday, or NaN for a market that has no weekend."""
    if now is None or venue == "crypto":
        return np.nan
    return now.weekday() + (now.hour + now.minute / 60 + now.second / 3600 - 16) / 24


def activity(ends: Numeric, weekday: Numeric) -> Numeric:
    """For periods with these `ends`, the pace of trading beside the average. A day runs from one close to the next."""
    numbers = numbers_of(ends, weekday)
    days = numbers.nan_to_num(weekday) + numbers.append(0.0, ends) / _DAY
    traded = days - (1 - _WEEKEND_PACE) * (2 * (days // 7) + numbers.clip(days % 7 - 4, 0, 2))
    pace = (numbers.diff(traded) + 1e-12) / (numbers.diff(days) + 1e-12) / ((5 + 2 * _WEEKEND_PACE) / 7)
    return numbers.where(numbers.isnan(weekday), 1.0, pace)


def period_ends(expiries: np.ndarray, weekday: float) -> np.ndarray:
    """One for each expiry, unless they are very many, and for the weekends among daily ones."""
    ends = list(expiries)
    while len(ends) > _MOST_PERIODS:
        del ends[np.argmin(np.diff(np.log(ends)))]
    if not np.isnan(weekday) and (np.diff(expiries[expiries < _DAILY_HORIZON]) < 3.5 * _DAY).any():
        # Options expire on most days, so one that is not listed must not be given a share of a weekend.
        closes = ((7 * np.arange(3)[:, None] + [0, 4]).ravel() - weekday) * _DAY
        is_apart = np.abs(closes[:, None] - np.append(0.0, ends)).min(axis=1) > 0.7 * _DAY
        ends += list(closes[is_apart & (closes > 0) & (closes < min(_DAILY_HORIZON, ends[-1]))])
    return np.sort(ends)


def ordinary_model(template: jp.TermBates, quotes: Quotes, calendar: Calendar) -> jp.TermBates:
    """On the template's periods, with a move on each event and wherever else the quotes may call for one."""
    levels, ends = Levels.of(quotes), jnp.asarray(template.times)
    spans = jnp.diff(levels.expiries, prepend=0.0) * activity(levels.expiries, calendar.weekday)
    spans = jnp.where(levels.is_live, spans, 1.0)
    rates = jnp.where(levels.is_live, levels.gains / spans, 1.0)
    usual = jnp.minimum(rates, jnp.nanquantile(levels.around(rates), 0.4, axis=1))
    smooth = jnp.exp(jnp.nanmean(levels.around(jnp.log(usual)), axis=1))
    front = levels.gap_of(np.array([_FRONT]))[0]
    early = jnp.minimum(levels.gains, 2.5 * usual * spans) * (jnp.arange(len(spans)) <= front)
    vol = jnp.sqrt(jnp.nanmedian(jnp.where(levels.is_live, usual, jnp.nan)))
    lean, each = jnp.tanh(_skew(quotes) / _STRONG_SKEW), jnp.ones_like(ends)
    # The further off a period, the rarer and larger the jumps that its smile can show. Each family keeps its variance.
    root = jnp.sqrt(jnp.minimum(ends, 2.0) + 3 * _DAY)
    jump, crash = 0.7 * jnp.tanh(vol * (0.07 + 1.3 * root)), 0.8 * jnp.tanh(vol * (1.2 + 2.4 * root))
    return replace(
        template,
        v0=0.8 * early.sum() / levels.expiries[front],
        kappa=jnp.array(4.0),
        theta=0.85 * smooth[levels.gap_of(ends)],
        xi=(0.65 + 2.5 * vol) * each,
        rho=0.75 * lean * each,
        jump_rate=jnp.minimum(_JUMP_SHARE * (vol / jump) ** 2, 50.0),
        jump_mean=0.85 * lean * jump,
        jump_std=0.55 * jump,
        speed=activity(ends, calendar.weekday),
        moves=_moves(levels, usual, spans, vol, calendar.events),
        crash_rate=jnp.minimum(_CRASH_SHARE * (vol / crash) ** 2, 5.0),
        crash_mean=lean * crash,
        crash_std=0.8 * crash,
    )


def _moves(levels: Levels, usual: Array, spans: Array, vol: Array, events: Array) -> jp.Moves:
    """As many as the `events` have room for. Those that are not needed come after the last expiry, and have no size."""
    count, last, is_event = len(events), levels.expiries[-1], ~jnp.isnan(events)
    gaps, lengths = (
        jnp.where(is_event, levels.gap_of(jnp.nan_to_num(events)), -1),
        jnp.diff(levels.expiries, prepend=0.0),
    )
    excess, middles = (
        levels.gains - usual * jnp.maximum(spans, lengths),
        levels.expiries - lengths / 2,
    )  # a busy weekend is no move
    stands_out = excess > jnp.maximum(LARGE_SHARE * levels.gains, _LEAST_MOVE_DAYS * vol**2 / 252)
    is_wanted = (
        levels.is_live
        & (stands_out | (levels.live <= _FEW) | (middles < _SOON))
        & ~jnp.isin(jnp.arange(len(excess)), gaps)
    )
    # The nearest come first, since a later gap is long enough for its own level of variance to stand in for a move.
    priority = jnp.append(
        jnp.where(is_event, 1.0, -jnp.inf), jnp.where(is_wanted, -middles - 100 * ~stands_out, -jnp.inf)
    )
    priority, chosen = lax.top_k(lax.stop_gradient(priority), count)
    times = jnp.sort(jnp.where(priority > -jnp.inf, jnp.append(events, middles)[chosen], last + 1 + np.arange(count)))
    own = levels.gap_of(times)
    sharing = jnp.sum((own[:, None] == own) & (times <= last), axis=1).clip(1)
    variances = jnp.maximum(levels.gains - 1.2 * usual * spans, 0.02 * levels.gains)[own] / sharing
    sizes = jnp.minimum(2 * jnp.sqrt(variances), 1.0) * (times <= last)
    return replace(object.__new__(jp.Moves), times=times, sizes=sizes, up=jnp.full(count, 0.5))


def _skew(quotes: Quotes) -> Array:
    """The log of the vol a standard deviation above the forward over that as far below it, on average."""
    std = quotes.vol_at(0.0) * jnp.sqrt(quotes.filled().expiry)
    return jnp.mean(jnp.log(quotes.vol_at(std) / quotes.vol_at(-std)), where=quotes.is_quoted.any(axis=1))


def on_periods_of(template: jp.TermBates, other: jp.TermBates) -> jp.TermBates:
    """The parameters of `other`, at the times of `template`. A move takes the nearest of the other's, if it is near."""
    numbers = numbers_of(template, other)
    middles = template.times - numbers.diff(template.times, prepend=0.0) / 2
    periods, theirs, values = numbers.searchsorted(other.times[:-1], middles), fitted_parameters(other), {}
    for name, own in fitted_parameters(template).items():
        if name not in theirs:
            continue
        if name.startswith("moves."):
            distances = numbers.abs(other.moves.times - template.moves.times[:, None])  # type: ignore[union-attr]
            nearest = numbers.broadcast_to(theirs[name], distances.shape[1:])[distances.argmin(axis=1)]
            found = numbers.where(distances.min(axis=1) < _DAY + 0.1 * template.moves.times, nearest, own)  # type: ignore[union-attr]
        else:
            found = numbers.broadcast_to(theirs[name], other.times.shape)[periods]
        values[name] = found if np.ndim(own) else found.mean()
    return with_parameters(template, values)


def carried_over(template: jp.TermBates, earlier: jp.TermBates, elapsed: float, weekday: float) -> jp.TermBates:
    """The `earlier` model after `elapsed` years, on the template's periods. Each date keeps its parameters."""
    later = years_on(earlier, elapsed)
    found = on_periods_of(template, replace(later, speed=later.speed / activity(later.times, weekday)))
    memory = np.exp(-abs(elapsed) / (0.5 * _DAY))  # the quotes tell today's variance better than yesterday's fit does
    speed = found.speed * (activity(found.times, weekday) if np.ndim(found.speed) else 1.0)
    return replace(found, v0=memory * earlier.v0 + (1 - memory) * template.v0, speed=speed)


def years_on(model: jp.TermBates, elapsed: float) -> jp.TermBates:
    """The model with its dates nearer, and without the periods and moves that are then past."""
    ends, moves = model.times - elapsed, model.moves and replace(model.moves, times=model.moves.times - elapsed)
    later = replace(model, times=np.append(ends[:-1], ends[-1] if ends[-1] > 0 else model.times[-1]))
    moves = moves and entries(moves, moves.times > 0)
    return replace(entries(later, later.times > 0), moves=moves if moves and len(moves.times) else None)


def entries(record: Any, index: Any) -> Any:
    """Some of a model's periods, or some of its moves."""
    names = [name for name in domains.vector_domains(record) if np.ndim(getattr(record, name))]
    return replace(record, **{name: getattr(record, name)[index] for name in ("times", *names)})
