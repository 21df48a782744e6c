"""The dividends that steps in a chain's forwards show.

Each round takes the best of three findings: a forward that is astray, a regular dividend whose amount differs, and new
dividends, which are a regular series or just one. Near steps settle a series, and the series then settles the far ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calibration.quotes.carry import SPOT_DOUBT, Forwards, Regression, borrow_odds
from calibration.quotes.dividends import Schedule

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


def with_found_dividends(
    forwards: Forwards, known: Schedule, days: np.ndarray, choose: Callable[[list[Schedule]], Schedule]
) -> tuple[Schedule, np.ndarray]:
    """The `known` dividends and any on these `days`, and which forwards are astray.

    Where the forwards cannot tell dates apart, `choose` does.
    """
    time, schedule, is_astray = forwards.time, known, np.zeros(len(forwards.time), bool)
    forwards, days = forwards.muted(time == 0, SPOT_DOUBT), days[days <= time[-1]]
    if len(time) < 3 or not len(days):
        return known, is_astray
    trials = _Trials.of(days, time)
    for _ in range(_MOST_ROUNDS):
        regression, regular = Regression.of(forwards.muted(is_astray), schedule), np.flatnonzero(schedule.is_regular)
        doubts = np.vstack([np.eye(len(time)), regression.steps(schedule.times[regular])])
        scores, sizes, scales = regression.tried(np.vstack([doubts, trials.days @ regression.steps(days)]))
        new = slice(len(doubts), None)
        is_allowed = np.abs(scores) > _STRAY * scales
        # A series also gains by leaving less of a fee to explain.
        fee, paid = regression.carry.borrow[0], (trials.odds != 0) * sizes[new] * trials.days.sum(axis=1) / time[-1]
        gain = np.log(sum(borrow_odds(fee - paid, _FEE_ERROR)) / sum(borrow_odds(fee, _FEE_ERROR))).clip(0.0)
        evidence = np.transpose([np.sqrt((scores / scales)[new] ** 2 + 2 * gain), sizes[new]])
        is_allowed[new] = (evidence > trials.evidence).all(axis=1)
        is_allowed[new] &= ~trials.gaps[:, np.minimum(_gaps(time, schedule.times), len(time) - 1)].any(axis=1)
        is_allowed[new] &= (trials.odds == 0) | (len(schedule.times) == len(known.times))
        if not is_allowed.any():
            break
        odds = np.append(np.full(len(doubts), _STRAY_ODDS), trials.odds)
        merits = np.where(
            is_allowed, (scores / scales[is_allowed].min()) ** 2 / 2 + odds + np.pad(gain, (len(doubts), 0)), -np.inf
        )
        if (best := int(np.argmax(merits))) < len(time):
            is_astray[best] = True
        elif best < len(doubts):
            schedule = schedule._replace(
                is_regular=schedule.is_regular & (schedule.times != schedule.times[regular[best - len(time)]])
            )
        else:
            is_alike, firsts = (odds == odds[best])[new], trials.days.argmax(axis=1)
            is_tied = is_alike & (merits[new] > merits[best] - _TIE)
            # Calls hide half of a dividend that falls just before their expiry, so it may seem to come after.
            is_tied |= is_alike & np.isin(
                firsts[is_tied].min() - firsts, range(1, 1 + _HIDDEN_DAYS * (forwards.feedback > 1))
            )
            schedule = choose([schedule.with_found(days[each], each.sum() > 1) for each in trials.days[is_tied]])
    amounts, errors = Regression.of(forwards.muted(is_astray), schedule).carry.amounts
    return schedule.take((schedule.labels != "") | (amounts > np.where(schedule.is_regular, 1, 3) * errors)), is_astray


def _gaps(time: np.ndarray, ex_times: np.ndarray) -> np.ndarray:
    return np.searchsorted(time, ex_times * (1 - 1e-9))
