"""Put-call parity for American quotes. It holds for their European equivalents, which depend on the rate in turn."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from calibration.quotes import parity
from calibration.quotes.terms import Terms
from calibration.quotes.vols import black_prices, implied_vols

_SETTLED = 1e-6  # a forward's relative change


def spot_from_deep_puts(pairs: pd.DataFrame) -> float:
    """Deep in the money a put is worth its payoff, so strike + call - put is the spot itself. NaN if none is deep."""
    first = pairs[pairs["expiry"] == pairs["expiry"].min()]
    deep = first[first["mid_call"] < 0.02 * first["mid_put"]]
    return float((deep["strike"] + deep["gap"]).median()) if len(deep) >= 3 else np.nan


class AmericanParity:
    def __init__(
        self,
        live: pd.DataFrame,
        pairs: pd.DataFrame,
        vol_shift: pd.Series,
        terms: Terms,
        terms_at: Callable[[pd.Series, pd.DataFrame], Terms],
        first_dividend: float = np.inf,
    ) -> None:
        # A call that will be exercised for a dividend says little about the forward after it.
        is_blind = (pairs["expiry"] > first_dividend) & (pairs["gap"] > 0)
        pairs = pairs.assign(noise=pairs["noise"] * (1 + 2 * is_blind))
        # Deep in the money the premium is large and the spread is wide, so keep to strikes near the forward.
        straddle = pairs["mid_call"] + pairs["mid_put"]
        near = straddle <= 1.7 * straddle.groupby(pairs["expiry"]).transform("min")
        self.pairs = pairs[near | (straddle.groupby(pairs["expiry"]).rank() <= 5)]
        rows = np.concatenate([self.pairs["row_call"], self.pairs["row_put"]])
        self.legs, self.shift = live.loc[rows], vol_shift[rows].to_numpy()
        self.terms, self.terms_at = terms, terms_at

    def settle(self, rates: pd.Series, rounds: int) -> pd.DataFrame:
        """Bring the forwards into line with these rates, and return the European equivalents' pairs."""
        self.terms = dataclasses.replace(self.terms, table=self.terms.table.assign(rate=rates))
        for _ in range(rounds):
            legs = self.terms.attach(self.legs)
            call, put = np.split(black_prices(implied_vols(legs["mid"], legs, american=True) - self.shift, legs), 2)
            europeans = self.pairs.assign(gap=call - put).dropna(subset="gap")
            before, self.terms = self.terms, self.terms_at(rates, europeans if len(europeans) else self.pairs)
            if np.allclose(before.table["forward"].to_numpy(), self.terms.table["forward"].to_numpy(), _SETTLED, 0):
                break
        return europeans

    def find_rate(self, premium_error: float) -> tuple[float, float]:
        """The flat rate that its own European equivalents imply, by the secant method, and its standard error.

        The premium depends on the model, so the share `premium_error` of its effect on the rate counts as error.
        """

        def surplus(rate: float) -> tuple[float, float]:
            own = parity.slopes(self.settle(self.terms.table["rate"] * 0 + rate, rounds=3))
            implied, error = parity.pooled_rate(own) if len(own) else (rate, np.inf)
            return implied - rate, error

        rate, slope = parity.PRIOR_RATE, -0.5
        gap, error = surplus(rate)
        for _ in range(8):
            step = float(np.clip(rate + np.clip(-gap / slope, -0.03, 0.03), -0.02, 0.3) - rate)
            if abs(step) < max(2e-5, 0.05 * error):
                break
            last, (gap, error) = gap, surplus(rate + step)
            rate, slope = rate + step, float(np.clip((gap - last) / step, -1.0, -0.1))
        raw = parity.slopes(self.pairs)
        correction = rate - parity.pooled_rate(raw)[0] if len(raw) else 0.0
        error = float(np.hypot(error / slope, premium_error * correction))
        return rate, error
