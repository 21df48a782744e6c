"""Listed options, which need only Black-Scholes at their fitted vols."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxopt_pricing as jp
from calibration.marking.surface import SOONEST, Marks, Move, Points
from jaxopt_pricing.toolkit import Futures, black, known_units, replace

GREEKS = ("delta", "gamma", "vega", "theta", "rho", "dividend_rho", "vanna", "volga", "charm")
_SPREAD = 0.02  # half of the call spread that stands for a digital, in standard deviations


def at_vols(verb: Callable[..., Any], option: jp.Option, market: jp.Market, vols: np.ndarray) -> Any:
    """`verb` under Black-Scholes, on each expiry's own flat rate and yield. Cash dividends that it spans stay."""
    expiry = np.maximum(option.expiry, SOONEST)
    rate = zero_rates(market.rate, expiry)
    with known_units():
        model = jp.BlackScholes(vols)
        if isinstance(market, Futures):
            level = market.spot * np.exp(-zero_rates(market.dividend_yield, expiry) * expiry)
            return jax.device_get(verb(option, jp.Market.future(level, rate), model))
        flat = jp.Market(market.spot, rate, zero_rates(market.dividend_yield, expiry))
    found = jax.device_get(verb(option, flat, model))
    if market.dividends is None or not (is_paid := np.greater_equal(option.expiry, market.dividends.times[0])).any():
        return found
    # An option that has expired costs the grid nothing, and the batch keeps its shape.
    spanning = replace(option, expiry=option.expiry * is_paid) if option.style != "bermudan" else option
    with_cash = jax.device_get(verb(spanning, replace(flat, dividends=market.dividends), model))
    return jax.tree.map(lambda cash, plain: np.where(is_paid, cash, plain), with_cash, found)


def zero_rates(rate: Any, expiry: Any) -> Any:
    if not isinstance(rate, jp.Curve):
        return rate
    times, rates = np.asarray(rate.times), np.asarray(rate.rates)
    within = np.clip(expiry, times[0], times[-1])
    return np.interp(within, times, rates * times) / np.maximum(within, SOONEST)


class Listed:
    """Some vanilla options on a surface."""

    def __init__(self, marks: Marks, option: jp.Option, prices: Any = None) -> None:
        """`prices` are today's from the model, whose early exercise is not quite that of Black-Scholes."""
        self.marks, self.option, self.points = marks, option, marks.points(option.strike, option.expiry)
        self.excess = 0.0 if prices is None else prices - at_vols(jp.price, option, marks.market, self.points.vol)

    def prices(self, move: Move, vols: np.ndarray | None = None, market: jp.Market | None = None) -> np.ndarray:
        """After the move, or on other `vols` or another `market`. What has expired by then is worth its payoff."""
        passed = np.minimum(move.years, self.option.expiry)
        option = self.option.aged(passed) if move.years else self.option
        market, vols = market or self.marks.after(move).market, self.vols(move) if vols is None else vols
        found = at_vols(jp.price, option, market, vols)
        # The excess fades with the time, and with the option's time value.
        if not np.any(self.excess):
            return found
        intrinsic = np.maximum(self._exercise_value(market), 0.0) * (option.style == "american")
        return found + np.clip(self.excess * (1 - passed / self.points.expiry), intrinsic - found, found - intrinsic)

    def vols(self, move: Move) -> np.ndarray:
        later = self.marks.without_events(move.years) if move.years else self.marks
        return move.vols(self.points if later is self.marks else later.points(self.option.strike, self.option.expiry))

    def _exercise_value(self, market: jp.Market) -> np.ndarray:
        is_future = isinstance(market, Futures)
        expiry = self.points.expiry
        gain = (
            market.spot * np.exp(-is_future * zero_rates(market.dividend_yield, expiry) * expiry) - self.option.strike
        )
        return np.where(np.equal(self.option.sign, 0), np.abs(gain), np.asarray(self.option.sign) * gain)

    def greeks(self, stickiness: float) -> jp.Greeks:
        def verb(*inputs: Any) -> jp.Greeks:
            return jp.greeks(*inputs, only=GREEKS)

        market, points = self.marks.market, self.points
        found = at_vols(verb, self.option, market, points.vol)
        if stickiness == 1:
            return found
        spot = self.marks.forward(points.expiry) if isinstance(market, Futures) else np.asarray(market.spot)
        follows = (stickiness - 1) * points.skew / spot  # the vol's derivative in the spot
        return found._replace(
            delta=found.delta + follows * found.vega,
            gamma=found.gamma + follows * (2 * found.vanna + follows * found.volga - found.vega / spot),
            vanna=found.vanna + follows * found.volga,
            charm=found.charm + follows * found.vega * _vega_decay(points, market),
        )


def _vega_decay(points: Points, market: jp.Market) -> np.ndarray:
    """The relative change in a European's vega as time passes."""
    rate, std = zero_rates(market.rate, points.expiry), points.vol * np.sqrt(points.expiry)
    income = rate if isinstance(market, Futures) else zero_rates(market.dividend_yield, points.expiry)
    d1 = black.d1(-points.log_moneyness, std)
    return income + (rate - income) * d1 / std - (1 + d1 * (d1 - std)) / (2 * points.expiry)


def call_spread(marks: Marks, digital: jp.DigitalOption) -> tuple[jp.Option, np.ndarray]:
    """Two vanillas on a new first axis, and the amounts of them that make the digital."""
    points, sign = marks.points(digital.strike, digital.expiry), np.asarray(digital.sign)
    width = _SPREAD * points.vol * np.sqrt(points.expiry) * np.maximum(digital.strike, 1e-9) + 0 * sign
    strikes = np.maximum(digital.strike + np.stack([-width, width]), 0.0)
    return replace(digital.vanilla, strike=strikes), sign * np.stack([1 / (2 * width), -1 / (2 * width)])
