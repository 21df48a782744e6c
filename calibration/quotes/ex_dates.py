"""Chains' dividends. The forwards show the gap that each falls in, and calls that are exercised early show the day."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from calibration.quotes.carry import Regression, carries
from calibration.quotes.dividends import Schedule
from calibration.quotes.finding import Steps, search
from calibration.quotes.implying import ROUNDS, Implied, explain, settle
from calibration.quotes.stacking import joined, part, parts, stacked

_PASSES, _STALE_SPOT = 3, 1e-3
_LEAST_MISFIT, _HEARD, _FIRST_GAP_ODDS = 0.05, 0.4, 4.0
_FIRST_TRIES, _TELLING, _FEW = 5, 2.0, 3
_ROWS_HEARD, _ROWS_OF_CALLS = 14, 5  # the expiries after an ex-date whose forwards, and whose calls, tell of it


class _Trial(NamedTuple):
    """How well some ex-dates suit the quotes."""

    misses: np.ndarray  # of parity, on the expiries just after: the calls that are exercised early bend it
    roughness: float  # of the forwards
    spot_gap: float  # which tells whether a dividend is still to come


class _Case(NamedTuple):
    chain: Implied
    schedule: Schedule
    rows: np.ndarray  # the expiries that tell of it


def find_dividends(days: Mapping[Implied, np.ndarray]) -> None:
    """On each chain's own days. A call that is exercised early hides part of one, so each pass sees them better."""
    chains = list(days)
    for _ in range(_PASSES if chains and chains[0].american else 1):
        before, steps = [each.schedule.times for each in chains], {}
        for each in chains:
            each.is_astray = np.zeros_like(each.is_astray)
            steps[Steps(each.forwards, each.schedule.take(each.schedule.labels != ""), days[each])] = each
        search(list(steps), lambda ties, of=steps: _likeliest({of[key]: each for key, each in ties.items()}))  # type: ignore[misc]
        for found, each in steps.items():
            each.schedule, each.is_astray = found.schedule, found.is_astray
        _try_by_calls_alone({each: days[each] for each in chains if each.american})
        explain(chains)
        chains = [
            each for each, old in zip(chains, before, strict=True) if not np.array_equal(old, each.schedule.times)
        ]
        settle(chains)


def _likeliest(schedules: Mapping[Implied, list[Schedule]]) -> list[Schedule]:
    """Each chain's median by their odds. They are in order of date: a few are tried, and then those near the best."""
    strides = {chain: -(-len(each) // _FIRST_TRIES) for chain, each in schedules.items() if len(each) > 1}
    wanted = [
        (chain, at) for chain, stride in strides.items() for at in range(stride // 2, len(schedules[chain]), stride)
    ]
    trials: dict[Implied, dict[int, _Trial]] = {chain: {} for chain in schedules}
    odds = {chain: np.zeros(len(each)) for chain, each in schedules.items()}
    while wanted:
        cases = [_Case(chain, schedules[chain][at], _rows_after(chain, schedules[chain][0])) for chain, at in wanted]
        for (chain, at), trial in zip(wanted, _tried(cases), strict=True):
            trials[chain][at] = trial
        going, wanted = dict(wanted), []
        for chain in going:
            tried, places = sorted(trials[chain]), range(len(schedules[chain]))
            odds[chain] = np.interp(places, tried, _odds([trials[chain][at] for at in tried]))
            best, strides[chain] = int(np.argmax(odds[chain])), -(-strides[chain] // 2)
            if np.ptp(odds[chain]) > _TELLING:
                near = best - strides[chain], best + strides[chain]
                wanted += [(chain, at) for at in near if at in places and at not in tried]
    shares = {chain: np.cumsum(np.exp(np.nan_to_num(each - each.max()))) for chain, each in odds.items()}
    return [schedules[chain][np.searchsorted(each, each[-1] / 2)] for chain, each in shares.items()]


def _try_by_calls_alone(days: Mapping[Implied, np.ndarray]) -> None:
    """Only they can tell an early dividend from a stale spot; or any from a fee, if expiries are few."""
    if not days:
        return
    schedules, was_astray = {}, {chain: chain.is_astray[0] for chain in days}
    for chain, carry in zip(
        days, carries([each.forwards for each in days], [each.schedule for each in days]), strict=True
    ):
        last = -1 if len(chain.expiry) <= _FEW and not len(chain.schedule.times) else 0
        worth = chain.rows.forward[last] * chain.rows.discount[last, 0] if last else carry.spot[0]
        early = days[chain][days[chain] <= chain.expiry[last]]
        if (
            len(early)
            and (chain.spot or 0.0) > worth * (1 + _STALE_SPOT)
            and not any(chain.schedule.times <= early[-1])
        ):
            schedules[chain], chain.is_astray[0] = [chain.schedule.with_found(day) for day in early], False
    best = dict(zip(schedules, _likeliest(schedules), strict=True))
    cases = [
        _Case(chain, each, _rows_after(chain, new)) for chain, new in best.items() for each in (chain.schedule, new)
    ]
    trials = [each._replace(spot_gap=0.0) for each in _tried(cases)] if cases else []
    for place, (chain, new) in enumerate(best.items()):
        without, with_one = _odds(trials[2 * place : 2 * place + 2])
        is_shown = with_one > without + _FIRST_GAP_ODDS
        chain.schedule, chain.is_astray[0] = (new, False) if is_shown else (chain.schedule, was_astray[chain])


def _rows_after(chain: Implied, schedule: Schedule) -> np.ndarray:
    return np.flatnonzero(chain.expiry >= schedule.times[schedule.labels == ""].min())[:_ROWS_HEARD]


def _tried(cases: list[_Case]) -> list[_Trial]:
    """Each with the amounts that suit its dates, given the premiums that those make on its expiries."""
    heard = {dataclasses.replace(case.chain, schedule=case.schedule): case.rows for case in cases}
    misses, going = dict.fromkeys(heard, np.zeros(1)), list(heard)
    explain(going)
    for _ in range(ROUNDS * going[0].american):
        rows = joined([part(each.rows, heard[each]) for each in going])
        taken = rows.premiums([each.outlook.take(heard[each]) for each in going])
        pairs = rows._replace(taken=taken).europeans._replace(noise=rows.europeans.noise)
        rows = rows._replace(forward=pairs.forwards(rows.rate)[0])
        scores = np.where(np.isfinite(pairs.noise), (pairs.gap - rows.parity) / pairs.noise, np.inf)
        before, lengths = [each.carry for each in going], [len(heard[each]) for each in going]
        for each, (forward, own) in zip(going, parts((rows.forward, scores), lengths), strict=True):
            each.rows, own = each.rows._replace(forward=each.rows.forward.copy()), own[:_ROWS_OF_CALLS]
            each.rows.forward[heard[each]], misses[each] = forward, own[~np.isinf(own)]
        explain(going)
        if not (going := [each for each, old in zip(going, before, strict=True) if _has_moved(old, each.carry)]):
            break
    forwards = stacked([each.forwards for each in heard])
    residuals = Regression.of(forwards.muted(forwards.time == 0), stacked([each.schedule for each in heard])).residuals
    return [
        _Trial(misses[each], own @ own, np.nan_to_num(each.carry.spot[0] / (each.spot or np.nan) - 1))  # type: ignore[union-attr]
        for each, own in zip(heard, residuals, strict=True)
    ]


def _has_moved(before: Any, after: Any) -> bool:
    return bool(np.any(np.abs(after.amounts[0] - before.amounts[0]) > 0.2 * after.amounts[1]))


def _odds(trials: list[_Trial]) -> np.ndarray:
    """Their logs."""
    misses, roughness, spot_gaps = map(np.array, zip(*trials, strict=True))
    usual = max(2 * np.median(np.abs(misses), axis=1).min(), _LEAST_MISFIT)
    by_quotes = -_HEARD * (np.log1p((misses / usual) ** 2).sum(axis=1) + roughness)
    return by_quotes - 1.5 * np.log1p((spot_gaps / _STALE_SPOT) ** 2)
