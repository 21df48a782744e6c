"""The forwards, the carry and the rate that a chain's pairs imply.

Parity holds for American options' European equivalents. Those depend on the carry in turn, so this goes in rounds.
"""

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd

from calibration.quotes.carry import Carry, Forwards, Regression
from calibration.quotes.dividends import Schedule
from calibration.quotes.finding import with_found_dividends
from calibration.quotes.parity import Pairs, median, robust_slopes
from calibration.quotes.premiums import Outlook, premiums
from calibration.quotes.rates import Evidence
from calibration.quotes.vols import implied_vols

_MOST_PAIRS = 6, 10  # on an expiry: the tightest, and others
_WIDEST, _NEAR = 2.2, 5  # in standard deviations, unless so few would be left
_PREMIUM_ERROR = 0.15, 0.05  # as a share of Black-Scholes's premium, and of a fitted model's
_ROUNDS, _SETTLED, _PASSES = 12, 1e-5, 3  # the second is a forward's relative change
_BRIEF = 0.03  # years: sooner, a forward says little of its own growth
_SPOT_NOISE, _STALE_SPOT = 3e-4, 1e-3
_LEAST_MISFIT, _HEARD, _FIRST_GAP_ODDS = 0.05, 0.4, 4.0
_FIRST_TRIES, _TELLING, _FEW = 5, 2.0, 3
_ROWS_HEARD, _ROWS_OF_CALLS = 14, 5  # the expiries after an ex-date whose forwards, and whose calls, tell of it
_RATE_BUMP, _NEAR_THE_MONEY = 0.005, 0.3  # the second is in standard deviations


class _Trial(NamedTuple):
    """How well some ex-dates suit the quotes."""

    misses: np.ndarray  # of parity, on the expiries just after: the calls that are exercised early bend it
    roughness: float  # of the forwards
    spot_gap: float  # which tells whether a dividend is still to come


class Implied:
    """Its arrays have an entry for each expiry with a pair. `spot` is NaN if unknown, and None for futures."""

    def __init__(
        self,
        pairs: Pairs,
        rates: np.ndarray,
        spot: float | None,
        known_yield: float | None,
        known: Schedule,
        american: bool,
    ) -> None:
        self.expiry, self.rates, self.spot, self.known_yield = pairs.expiry[:, 0], rates, spot, known_yield
        self.pairs, self.american, self.known, self.schedule = pairs, american, known, known
        self.is_astray, self.premium_error = np.zeros(len(rates) + 1, bool), _PREMIUM_ERROR[0]
        self.forward, self.noise = pairs.forwards(rates)
        if american:  # deep in the money the premium is large and the spread is wide
            straddle = np.where(np.isfinite(pairs.noise), pairs.call + pairs.put, np.inf)
            stds = (
                np.abs(np.log(pairs.strike / self.forward[:, None]))
                * self.forward[:, None]
                / straddle.min(1, keepdims=True)
                / 1.25
            )
            self.pairs = pairs.among((stds < _WIDEST) | (straddle.argsort().argsort() < _NEAR), *_MOST_PAIRS)
        self.vols = np.zeros(self.pairs.strike.shape)
        self.taken = self.correction = np.zeros((2, *self.pairs.strike.shape))
        self._explain()
        self.settle()

    def settle(self) -> None:
        """Bring the forwards and the dividends' amounts into line with the rates and the dates."""
        for count in range(_ROUNDS):
            pairs = self.pairs
            if self.american:
                self.vols = self._vols() if count < 2 else self.vols
                self.taken = premiums(self._outlook(self.carry), self.pairs.strike, self.vols) + self.correction
                pairs = self._europeans(self.taken)
            if self.correction.any():  # the calls and the puts that are fitted must meet at the money
                stds = np.log(pairs.strike / self.forward[:, None]) / (self.vols * np.sqrt(pairs.expiry))
                pairs = pairs._replace(noise=pairs.noise * np.hypot(1.0, stds / _NEAR_THE_MONEY))
            before, (self.forward, self.noise) = self.forward, pairs.forwards(self.rates)
            self._explain()
            if (np.abs(self.forward - before) < np.maximum(_SETTLED * before, 0.1 * self.noise)).all():
                break

    def corrected(self, of_model: pd.Series) -> "Implied":
        """Given a fitted model's premium for the quotes, at this carry."""
        found, rows = copy.copy(self), np.array([self.pairs.call_row, self.pairs.put_row])
        own = premiums(self._outlook(self.carry), self.pairs.strike, self.vols)
        found.correction = np.nan_to_num(of_model.reindex(rows.ravel()).to_numpy().reshape(rows.shape) - own)
        found.premium_error = _PREMIUM_ERROR[1]
        found.settle()
        return found

    def at_rates(self, rates: np.ndarray) -> "Implied":
        found = copy.copy(self)
        found.rates = rates
        found.settle()
        return found

    def find_dividends(self, days: np.ndarray) -> None:
        """A call that is exercised early hides part of its dividend, so each pass sees them better."""
        for _ in range(_PASSES if self.american else 1):
            before, self.is_astray = self.schedule, np.zeros_like(self.is_astray)
            self.schedule, self.is_astray = with_found_dividends(self.forwards, self.known, days, self._likeliest)
            if self.american:
                self._try_by_calls_alone(days)
            self._explain()
            if np.array_equal(before.times, self.schedule.times):
                break
            self.settle()

    def evidence(self) -> Evidence:
        """Of the rate. It takes one Gauss-Newton step from the present one."""
        if not self.american:
            return Evidence(self.pairs.rates())
        pairs, outlook = self._europeans(self.taken), self._outlook(self.carry)
        higher, lower = (
            premiums(outlook._replace(rate=self.rates + bump), pairs.strike, self.vols) for bump in (_RATE_BUMP, 0.0)
        )
        parity = np.exp(-self.rates[:, None] * pairs.expiry) * (self.forward[:, None] - pairs.strike)
        slopes = np.subtract(*(higher - lower)) / _RATE_BUMP - pairs.expiry * parity
        (step, variance), (of_premium, _) = (
            robust_slopes(slopes, each, pairs.noise) for each in (pairs.gap - parity, np.subtract(*self.taken))
        )
        table = pd.DataFrame(
            {"expiry": self.expiry, "rate": self.rates + step, "variance": variance, "of_premium": of_premium}
        ).dropna()
        weights = 1 / (table["variance"] + 1e-5)
        found = Evidence(table, self.premium_error * abs(weights @ table["of_premium"]) / (weights.sum() + 1e-30))
        if self.carry is None:
            return found
        carry = Carry.of(self.forwards, self.schedule, trusts_rate=False)
        (borrow, error), rate = carry.borrow, np.interp(0.5, self.expiry, self.rates)
        error = np.hypot(error, 0.003 * (self.known_yield is not None))
        return found._replace(growth=(rate - borrow + (self.known_yield or 0.0), error), tilt=tuple(carry.tilt))

    @property
    def forwards(self) -> Forwards:
        spot, noise = (self.spot, _SPOT_NOISE) if self.spot and self.spot > 0 else (self.forward[0], 1.0)
        columns = [(0.0, self.expiry), (spot, self.forward), (noise, self.noise / self.forward), (0.0, self.rates)]
        time, level, noises, rate = (np.append(*each) for each in columns)
        return Forwards(time, level, noises, rate, self.known_yield, 1.0 + self.american).muted(self.is_astray)

    def _explain(self) -> None:
        self.carry = None if self.spot is None else Carry.of(self.forwards, self.schedule)

    def _outlook(self, carry: Carry | None) -> Outlook:
        if carry is None:
            return Outlook(self.expiry, self.rates, self.forward, 0 * self.rates, np.zeros(0), np.zeros(0))
        times, amounts, usual = carry.schedule.times, carry.amounts[0].clip(0.0), self.rates - carry.borrow[0]
        paid = ((times <= self.expiry[:, None]) * np.exp(-usual[:, None] * times)) @ amounts
        own = np.log(self.forward / np.maximum(carry.spot[0] - paid, 0.01 * self.forward))
        return Outlook(
            self.expiry, self.rates, self.forward, (own + _BRIEF * usual) / (self.expiry + _BRIEF), times, amounts
        )

    def _europeans(self, taken: np.ndarray) -> Pairs:
        pairs = self.pairs
        noise = np.hypot(pairs.noise, self.premium_error * np.hypot(*taken))
        return pairs._replace(call=pairs.call - taken[0], put=pairs.put - taken[1], noise=noise)

    def _vols(self) -> np.ndarray:
        """Of the leg that is out of the money."""
        pairs, forward = self._europeans(self.taken), self.forward[:, None]
        columns = {
            "strike": pairs.strike,
            "expiry": pairs.expiry,
            "forward": forward,
            "kind": np.where(is_put := pairs.strike < forward, "put", "call"),
        }
        columns["discount"] = np.exp(-self.rates[:, None] * pairs.expiry)
        table = pd.DataFrame({name: np.broadcast_to(each, is_put.shape).ravel() for name, each in columns.items()})
        vols = implied_vols(np.where(is_put, pairs.put, pairs.call).ravel(), table).reshape(is_put.shape)
        return np.where(vols > 0, vols, median(vols, vols > 0).clip(1e-3, 20.0)).clip(1e-3)

    # Dates, by the calls

    def _likeliest(self, schedules: list[Schedule]) -> Schedule:
        """The median by their odds. They are in order of date: a few are tried, and then those near the best."""
        stride, odds = -(-len(schedules) // _FIRST_TRIES), np.full(len(schedules), np.nan)
        rows, trials = self._rows_after(schedules[0]), dict[int, _Trial]()
        places = [*range(stride // 2, len(schedules), stride)]
        while len(schedules) > 1 and (places := [each for each in places if each not in trials]):
            trials |= {place: self._tried(schedules[place], rows) for place in places}
            tried = sorted(trials)
            odds = np.interp(np.arange(len(schedules)), tried, _odds([trials[place] for place in tried]))
            best, stride = int(np.argmax(odds)), -(-stride // 2)
            places = [
                each
                for each in (best - stride, best + stride)
                if 0 <= each < len(schedules) and np.ptp(odds) > _TELLING
            ]  # type: ignore[assignment]
        shares = np.cumsum(np.exp(np.nan_to_num(odds - odds.max())))
        return schedules[np.searchsorted(shares, shares[-1] / 2)]

    def _try_by_calls_alone(self, days: np.ndarray) -> None:
        """Only they can tell an early dividend from a stale spot; or any from a fee, if expiries are few."""
        last = -1 if len(self.expiry) <= _FEW and not len(self.schedule.times) else 0
        days, carry = days[days <= self.expiry[last]], Carry.of(self.forwards, self.schedule)
        worth = (self.forward * np.exp(-self.rates * self.expiry))[last] if last else carry.spot[0]
        if len(days) and (self.spot or 0.0) > worth * (1 + _STALE_SPOT) and not (self.schedule.times <= days[-1]).any():
            was_astray, self.is_astray[0] = self.is_astray[0], False
            rows = self._rows_after(best := self._likeliest([self.schedule.with_found(day) for day in days]))
            without, with_one = _odds(
                [self._tried(each, rows)._replace(spot_gap=0.0) for each in (self.schedule, best)]
            )
            is_shown = with_one > without + _FIRST_GAP_ODDS
            self.schedule, self.is_astray[0] = (best, False) if is_shown else (self.schedule, was_astray)

    def _rows_after(self, schedule: Schedule) -> np.ndarray:
        return np.flatnonzero(self.expiry >= np.setdiff1d(schedule.times, self.known.times).min())[:_ROWS_HEARD]

    def _tried(self, schedule: Schedule, rows: np.ndarray) -> _Trial:
        """With the amounts that suit its dates, given the premiums that those make on these expiries."""
        forwards, pairs, rates = self.forwards, self.pairs.take(rows), self.rates[rows]
        carry, misses = Carry.of(forwards, schedule), np.zeros(1)
        for _ in range(_ROUNDS * self.american):
            outlook = self._outlook(carry)._replace(forward=forwards.level[1:])
            taken, level = premiums(outlook.take(rows), pairs.strike, self.vols[rows]), forwards.level.copy()
            european = (
                self._europeans(self.taken).take(rows)._replace(call=pairs.call - taken[0], put=pairs.put - taken[1])
            )
            level[1 + rows] = european.forwards(rates)[0]
            before, carry = carry, Carry.of(forwards := forwards._replace(level=level), schedule)
            parity = np.exp(-rates[:, None] * pairs.expiry) * (level[1 + rows, None] - pairs.strike)
            misses = ((european.gap - parity) / pairs.noise)[:_ROWS_OF_CALLS][np.isfinite(pairs.noise[:_ROWS_OF_CALLS])]
            if not (np.abs(carry.amounts[0] - before.amounts[0]) > 0.2 * carry.amounts[1]).any():
                break
        roughness = np.sum(Regression.of(forwards.muted(forwards.time == 0), schedule).residuals ** 2)
        return _Trial(misses, roughness, np.nan_to_num(carry.spot[0] / (self.spot or np.nan) - 1))


def _odds(trials: list[_Trial]) -> np.ndarray:
    """Their logs."""
    misses, roughness, spot_gaps = map(np.array, zip(*trials, strict=True))
    usual = max(2 * np.median(np.abs(misses), axis=1).min(), _LEAST_MISFIT)
    by_quotes = -_HEARD * (np.log1p((misses / usual) ** 2).sum(axis=1) + roughness)
    return by_quotes - 1.5 * np.log1p((spot_gaps / _STALE_SPOT) ** 2)
