"""The dividends that steps in a chain's forwards show.

Each round takes the best of three findings: a forward that is astray, a regular dividend whose amount differs, and new
dividends, which are a regular series or just one. Near steps settle a series, and the series then settles the far ones.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from calibration.quotes.carry import SPOT_DOUBT, Forwards, Regression, borrow_odds, steps_at
from calibration.quotes.dividends import Schedule
from calibration.quotes.stacking import part, stacked

_PERIODS = {91: 5.0, 182: 0.1, 364: 0.2, 30.4: -2.0}  # in days, each with the log of the odds on it beside just one
# New dividends need so many standard errors, and to be this share of the spot. So does a step that one forward shows.
_EVIDENCE = np.array([[4.0, 2e-4], [8.0, 1.5e-3]])
_LONGEST_GAP = 0.3  # years, for the second kind
_FEE_ERROR, _HIDDEN_DAYS = 0.004, 3
_STRAY, _STRAY_ODDS, _TIE, _MOST_ROUNDS = 4.0, -1.0, 2.5, 16


class _Trials(NamedTuple):
    """The sets of new dividends that there could be."""

    days: np.ndarray  # (trials, days): which each has
    gaps: np.ndarray  # (trials, forwards): which forwards they come just before
    odds: np.ndarray
    evidence: np.ndarray

    @classmethod
    def of(cls, days: np.ndarray, time: np.ndarray) -> "_Trials":
        sets, odds = [np.eye(len(days), dtype=bool)[days < 1.1]], [0.0] * (days < 1.1).sum()
        for period, own_odds in _PERIODS.items():
            times = days[days < days[0] + period / 365, None] + np.arange(0.0, days[-1], period / 365)
            series = np.zeros((len(times), len(days) + 1), bool)
            np.put_along_axis(series, np.searchsorted(days, times - 0.5 / 365), True, 1)
            sets.append(series[series[:, :-1].sum(axis=1) > 1, :-1])
            odds += [own_odds] * len(sets[-1])
        members = np.vstack(sets)
        gaps = members @ np.eye(len(time))[_gaps(time, days)] > 0
        # A step before the first expiry may be only a stale spot.
        seen, is_short = gaps[:, 2:].sum(axis=1), np.diff(time, prepend=0.0) < _LONGEST_GAP
        is_lone = (seen == 1) & gaps[:, [2, -1]].any(axis=1)
        is_kept = (seen > 0) & ~(is_lone & (gaps & ~is_short).any(axis=1))
        return cls(*(each[is_kept] for each in (members, gaps, np.array(odds), _EVIDENCE[1 * is_lone])))


class Steps:
    """The search of one chain's forwards. It ends with the `known` dividends and any on these `days`."""

    def __init__(self, forwards: Forwards, known: Schedule, days: np.ndarray) -> None:
        self.forwards, self.days = forwards.muted(forwards.time == 0, SPOT_DOUBT), days[days <= forwards.time[-1]]
        self.known, self.schedule, self.is_astray = known, known, np.zeros(len(forwards.time), bool)

    @functools.cached_property
    def _trials(self) -> _Trials:
        return _Trials.of(self.days, self.forwards.time)

    def take_best(self, regression: Regression) -> list[Schedule]:
        """The schedules that the best finding leaves, if there is one. They are several if their dates tie."""
        time, trials, schedule = self.forwards.time, self._trials, self.schedule
        regular = np.flatnonzero(schedule.is_regular)
        steps = steps_at(np.append(schedule.times[regular], self.days), regression.time, regression.log_growth)
        doubts = np.vstack([np.eye(len(time), steps.shape[1]), steps[: len(regular)]])
        scores, sizes, scales = regression.tried(np.vstack([doubts, trials.days @ steps[len(regular) :]]))
        new = slice(len(doubts), None)
        is_allowed = np.abs(scores) > _STRAY * scales
        # A series also gains by leaving less of a fee to explain.
        fee, paid = regression.carry.borrow[0], (trials.odds != 0) * sizes[new] * trials.days.sum(axis=1) / time[-1]
        gain = np.log(sum(borrow_odds(fee - paid, _FEE_ERROR)) / sum(borrow_odds(fee, _FEE_ERROR))).clip(0.0)
        evidence = np.transpose([np.sqrt((scores / scales)[new] ** 2 + 2 * gain), sizes[new]])
        is_allowed[new] = (evidence > trials.evidence).all(axis=1)
        is_allowed[new] &= ~trials.gaps[:, np.minimum(_gaps(time, schedule.times), len(time) - 1)].any(axis=1)
        is_allowed[new] &= (trials.odds == 0) | (len(schedule.times) == len(self.known.times))
        if not is_allowed.any():
            return []
        odds = np.append(np.full(len(doubts), _STRAY_ODDS), trials.odds)
        merits = np.where(
            is_allowed, (scores / scales[is_allowed].min()) ** 2 / 2 + odds + np.pad(gain, (len(doubts), 0)), -np.inf
        )
        if (best := int(np.argmax(merits))) < len(time):
            self.is_astray[best] = True
            return [schedule]
        if best < len(doubts):
            is_other = schedule.times != schedule.times[regular[best - len(time)]]
            return [schedule._replace(is_regular=schedule.is_regular & is_other)]
        is_alike, firsts = (odds == odds[best])[new], trials.days.argmax(axis=1)
        is_tied = is_alike & (merits[new] > merits[best] - _TIE)
        # Calls hide half of a dividend that falls just before their expiry, so it may seem to come after.
        is_tied |= is_alike & np.isin(
            firsts[is_tied].min() - firsts, range(1, 1 + _HIDDEN_DAYS * int(self.forwards.feedback > 1))
        )
        return [schedule.with_found(self.days[each], each.sum() > 1) for each in trials.days[is_tied]]


def search(chains: Sequence[Steps], choose: Callable[[dict[Steps, list[Schedule]]], list[Schedule]]) -> None:
    """Where the forwards cannot tell dates apart, `choose` does."""

    def regressed(some: Sequence[Steps]) -> list[Regression]:
        forwards = stacked([each.forwards.muted(each.is_astray) for each in some])
        found = Regression.of(forwards, stacked([each.schedule for each in some]))
        return [part(found, place) for place in range(len(some))]

    last: dict[Steps, Regression] = {}
    going = [each for each in chains if len(each.forwards.time) > 2 and len(each.days)]
    for count in range(_MOST_ROUNDS + 1):
        last |= zip(going, regressed(going), strict=True) if going else ()
        ties = {each: found for each in going if count < _MOST_ROUNDS and (found := each.take_best(last[each]))}
        if not (going := list(ties)):
            break
        for each, schedule in zip(going, choose(ties), strict=True):
            each.schedule = schedule
    for each, regression in last.items():
        schedule, (amounts, errors) = each.schedule, regression.carry.amounts[:, : len(each.schedule.times)]
        each.schedule = schedule.take(
            (schedule.labels != "") | (amounts > np.where(schedule.is_regular, 1, 3) * errors)
        )


def _gaps(time: np.ndarray, ex_times: np.ndarray) -> np.ndarray:
    return np.searchsorted(time, ex_times * (1 - 1e-9))
