"""A fit's implied vols, and what a move in the market does to them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

import jaxopt_pricing as jp
from calibration.quotes.vols import model_vols
from jaxopt_pricing.toolkit import LEAST_VOL_SHARE, Futures, Program, domains, ignoring, replace, shifted

SKEW_WIDTH = 0.25  # in standard deviations, on each side of the forward
_MONTH = 30 / 365
SOONEST = 1e-8  # years: an option that expires today is read off the surface here


class Points(NamedTuple):
    """The surface at some options."""

    expiry: np.ndarray
    log_moneyness: np.ndarray  # of the strike over the forward
    vol: np.ndarray
    atm: np.ndarray  # the vol at the forward
    skew: np.ndarray  # its derivative there in the log strike


class Move(NamedTuple):
    """A change in the market. `ratio` may be an array, with an axis of scenarios before the options'."""

    ratio: Any = 1.0  # of the new spot to the old
    vol: Any = 0.0
    years: float = 0.0
    stickiness: float = 1.0
    skew: float = 0.0  # added to the vol for each standard deviation below the forward, up to two
    term: float = 0.0  # added to the one-month vol. It falls as the root of the time, from twice that at a week.
    rate: float = 0.0
    dividend_yield: float = 0.0

    def vols(self, points: Points) -> np.ndarray:
        """At the same strikes and dates. Each keeps at least a fifth of its value."""
        depth = np.clip(-points.log_moneyness / (points.atm * np.sqrt(points.expiry)), -2.0, 2.0)
        change = self.vol + self.skew * depth + self.term * np.minimum(np.sqrt(_MONTH / points.expiry), 2.0)
        if self.stickiness != 1:
            change = change + (self.stickiness - 1) * points.skew * np.log(self.ratio)
        return np.maximum(points.vol + change, LEAST_VOL_SHARE * points.vol)

    def market(self, market: jp.Market) -> jp.Market:
        """Each date keeps its rate and yield, or its future. Dividends that are due are gone, and so are futures."""
        spot, income = market.spot, shifted(_aged(market.dividend_yield, self.years), self.dividend_yield)
        if isinstance(market, Futures):
            spot, income = _futures_after(market, self.years)
        return replace(
            market,
            spot=self.ratio * np.asarray(spot) if np.ndim(self.ratio) else self.ratio * spot,
            rate=shifted(_aged(market.rate, self.years), self.rate),
            dividend_yield=income,
            dividends=_still_to_come(market.dividends, self.years),
        )


def _aged(curve: Any, years: float) -> Any:
    if not (isinstance(curve, jp.Curve) and years):
        return curve
    if not (is_ahead := curve.times > years).any():
        return float(curve.rates[-1])
    return replace(curve, times=curve.times[is_ahead] - years, rates=curve.rates[is_ahead])


def _futures_after(market: jp.Market, years: float) -> tuple[Any, Any]:
    """The first future that is still listed, and the yields at which the others fall from it."""
    if not (isinstance(curve := market.dividend_yield, jp.Curve) and years):
        return market.spot, curve
    first = min(int(np.sum(curve.times <= years)), len(curve.times) - 1)
    falls, times = (curve.rates * curve.times)[first:], np.maximum(curve.times[first:] - years, SOONEST)
    front = falls[0] * (first > 0)
    return market.spot * np.exp(-front), replace(curve, times=times, rates=(falls - front) / times)


def _yields_of(paid: jp.Dividends | None, spot: float, curve: jp.Curve) -> np.ndarray:
    worth = 0.0 if paid is None else (paid.times <= curve.times[:, None]) @ paid.amounts
    return -np.log1p(-worth / spot) / curve.times


def _still_to_come(dividends: jp.Dividends | None, years: float) -> jp.Dividends | None:
    if dividends is None or not years:
        return dividends
    is_ahead = dividends.times > years
    return jp.Dividends(dividends.times[is_ahead] - years, dividends.amounts[is_ahead]) if is_ahead.any() else None


def forwards_of(market: jp.Market, expiry: Any) -> np.ndarray:
    """In one shape of array, so that a new number of expiries compiles nothing."""
    if np.ndim(market.spot) or np.ndim(market.rate) or np.ndim(market.dividend_yield):
        return np.asarray(market.forward(expiry))
    times, places = np.unique(expiry, return_inverse=True)
    found = np.asarray(_forwards(market.padded(64), np.resize(times, -(-len(times) // 64) * 64).astype(float)))
    return found[places].reshape(np.shape(expiry))


@Program
def _forwards(market: jp.Market, times: Any) -> Any:
    return market.forward(times)


@dataclasses.dataclass(frozen=True)
class Marks:
    """A model and its market. After a move the vols are exactly the earlier ones moved, and the model is near them."""

    model: Any
    market: jp.Market
    expiries: np.ndarray  # that were fitted
    earlier: "Marks | None" = None
    move: Move = Move()
    pillars: list[Any] | None = None  # as the fit stored them, for each expiry
    fixed: tuple[str, ...] = ()  # the parameters that it was told to hold
    in_yields: jp.Dividends | None = None  # cash dividends that the market holds as yields, as a European chain's does
    mixing: float | None = None  # with local vol, for exotics

    def after(self, move: Move) -> "Marks":
        """With its vols and its market moved, and its model as it was."""
        market, paid = move.market(self.market), _still_to_come(self.in_yields, move.years)
        curves, spot = (self.market.dividend_yield, market.dividend_yield), self.market.spot
        if move.years and self.in_yields and all(isinstance(each, jp.Curve) for each in curves):
            before = _yields_of(self.in_yields, spot, curves[0])[-len(curves[1].times) :]
            market = replace(market, dividend_yield=shifted(curves[1], _yields_of(paid, spot, curves[1]) - before))
        return dataclasses.replace(self, market=market, earlier=self, move=move, in_yields=paid)

    def without_events(self, years: float) -> "Marks":
        """Less those that come so soon. Once an event has passed, its variance has left every later expiry's vol."""
        found = self
        if self.earlier is not None:
            found = dataclasses.replace(self, earlier=self.earlier.without_events(self.move.years + years))
        if (moves := getattr(self.model, "moves", None)) is None or not (moves.times <= years).any():
            return found
        moves = replace(moves, sizes=moves.sizes * (moves.times > years))
        return dataclasses.replace(found, model=replace(self.model, moves=moves))

    def forward(self, expiry: Any) -> np.ndarray:
        return forwards_of(self.market, expiry)

    def vol(self, strike: Any, expiry: Any) -> np.ndarray:
        if self.earlier is not None:
            years = self.move.years
            return self.move.vols(self.earlier.without_events(years).points(strike, np.add(expiry, years)))
        return model_vols(self.model, np.divide(strike, self.forward(expiry)), expiry)

    def points(self, strike: Any, expiry: Any) -> Points:
        """Where a price is too small to give a vol, the vol at the forward stands in: no Greek depends on it there."""
        expiry = np.maximum(domains.NON_NEGATIVE.check("expiry", expiry), SOONEST)
        strike, expiry, forward = np.broadcast_arrays(strike, expiry, self.forward(expiry))
        strike = np.maximum(strike, 1e-6 * forward)
        times, first, places = np.unique(expiry, return_index=True, return_inverse=True)
        with ignoring(jp.AccuracyWarning):
            rows, moneyness = np.append(first, np.arange(expiry.size)), np.append(np.ones(len(times)), strike / forward)
            atm, vol = np.split(self._vol_at(moneyness, expiry.ravel()[rows], forward.ravel()[rows]), [len(times)])
            width = SKEW_WIDTH * atm * np.sqrt(times)
            down, up = self._vol_at(np.exp([-width, width]), times, forward.ravel()[first])
        vol = vol.reshape(expiry.shape)
        atm, skew = (each[places].reshape(expiry.shape) for each in (atm, (up - down) / (2 * width)))
        return Points(expiry, np.log(strike / forward), np.where(np.isnan(vol), atm, vol), atm, skew)

    def _vol_at(self, moneyness: np.ndarray, expiry: np.ndarray, forward: np.ndarray) -> np.ndarray:
        if self.earlier is None and self.model.is_lognormal:
            return np.broadcast_to(self.model.vol, moneyness.shape)
        return self.vol(moneyness * forward, expiry) if self.earlier else model_vols(self.model, moneyness, expiry)
