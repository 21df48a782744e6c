"""The market behind a chain: what the user gives, and what the quotes imply."""

from typing import Any, NamedTuple

import numpy as np

import jaxopt_pricing as jp
from calibration.quotes.carry import Carry
from calibration.quotes.implying import Implied
from calibration.quotes.rates import SharedCurve
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Futures, known_units

# The log of the first forward over the spot may be this much, and this much a year. Borrow fees seldom pass 500%.
_SPOT_SLACK, _STEEPEST_CARRY = 0.2, 5.0


class Given(NamedTuple):
    """What the user knows of the market."""

    spot: float | None = None
    rate: float | None = None
    dividend_yield: float | None = None
    dividends: Any = None  # as `read_chain` takes them, until the quote time makes a `Schedule` of them
    future: bool = False
    pays_more: bool = False  # whether the quotes may show dividends after those
    curve: SharedCurve | None = None  # for a chain that has no rate of its own


class Terms(NamedTuple):
    """The market that a chain implies."""

    spot: float
    expiry: np.ndarray
    rate: np.ndarray
    forward: np.ndarray
    rate_source: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    on_futures: bool = False
    carry: Carry | None = None  # if there are cash dividends
    implied: Implied | None = None  # if there are pairs

    @property
    def borrow(self) -> float | None:
        carry = self.carry or (self.implied and self.implied.carry)
        return float(carry.borrow[0]) if carry else None

    def market(self, american: bool) -> jp.Market:
        """A market whose curves give back every forward and discount factor. Only Americans feel cash dividends."""
        paid = self.carry if american else None
        dividends = jp.Dividends(paid.schedule.times, paid.amounts[0].clip(0.0)) if paid else None
        times, rates, forwards = self.expiry, self.rate, self.forward
        growth = np.log(forwards / self.spot)
        if self.on_futures:
            with known_units():
                return Futures(self.spot, jp.Curve(times, rates), jp.Curve(times, -growth / times))
        if dividends is not None:
            for _ in range(30):
                to_dividend = np.interp(dividends.times, np.append(0, times), np.append(0, growth))
                paid = (dividends.times <= times[:, None]) @ (dividends.amounts * np.exp(-to_dividend))
                if paid.max() >= self.spot:
                    raise InputError(f"The dividends add up to more than the spot, {self.spot:g}.")
                growth = np.log(forwards / (self.spot - paid))
        check_spot(self.spot, forwards[0], growth[0] - rates[0] * times[0], times[0])
        with known_units():
            return jp.Market(self.spot, jp.Curve(times, rates), jp.Curve(times, rates - growth / times), dividends)


def check_spot(spot: float, forward: float, excess_growth: float, years: float) -> None:
    """Against the first `forward`, whose `excess_growth` is the log of what the rate and dividends do not explain."""
    if abs(excess_growth) > _SPOT_SLACK + _STEEPEST_CARRY * years:
        raise InputError(
            f"The spot, {spot:g}, is far from the forwards that the quotes imply ({forward:g} at the first expiry). "
            "Check the spot and the dates. If the options are on futures, use --future."
        )
