"""The interest rate, from what one chain or a whole market says of it.

European parity gives it outright. American parity barely does, since the put's premium cancels much of the discounting
and depends on the model. But most stocks cost next to nothing to borrow, so that their forwards grow at the rate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibration.quotes.carry import borrow_odds, tilt_of
from calibration.quotes.parity import ParityRates
from calibration.quotes.stacking import joined

PRIOR_RATE, _PRIOR_SPREAD = 0.03, 0.05
_LOCAL_SPREAD = 0.002  # how far one expiry's rate may plausibly stray from its neighbours'
_LEAST_PARITY_ERROR, _USELESS = 0.0015, 0.02  # past the first the growth has a say, and past the second parity has none
_RATES, _TENORS = np.arange(-0.02, 0.3, 1e-5), np.array([0.02, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10])


class Evidence(NamedTuple):
    """What one chain says. Each pair is a value and its standard error."""

    parity: ParityRates
    premium_error: float = 0.0  # in all of those alike
    growth: Sequence[float] = (0.0, np.inf)  # of the forwards, between dividends, over six months
    tilt: Sequence[float] = (0.0, np.inf)  # of that growth


class Rate(NamedTuple):
    value: float  # over six months
    tilt: float
    parity_error: float  # of parity's rate alone
    is_from_growth: bool

    def at(self, years: np.ndarray) -> np.ndarray:
        return self.value + self.tilt * tilt_of(years)


class SharedCurve(NamedTuple):
    """The zero rates of all the names in one currency."""

    times: tuple[float, ...]
    rates: tuple[float, ...]
    source: str

    @classmethod
    def of(cls, chains: Sequence[Evidence]) -> "SharedCurve | None":
        """European chains lead. It is rounded, so that one name's quotes seldom move the others' fits."""
        europeans = [each.parity for each in chains if not each.premium_error and len(each.parity.rate)]
        rates, error = smooth_rates(joined(europeans), _TENORS) if europeans else (_TENORS, np.inf)
        source = "put-call parity on the file's European options"
        if error > _LOCAL_SPREAD:
            rates, source = (
                (rate := american_rate(chains)).at(_TENORS),
                f"the file's {len(chains)} underlyings together",
            )
            if not (rate.is_from_growth or rate.parity_error < _PRIOR_SPREAD):
                return None
        return cls(tuple(_TENORS.tolist()), tuple(rates.round(4).tolist()), source)

    def at(self, years: np.ndarray) -> np.ndarray:
        return np.interp(years, self.times, self.rates)


def smooth_rates(own: ParityRates, expiries: np.ndarray) -> tuple[np.ndarray, float]:
    """Each expiry's own rate, drawn toward its neighbours' as far as it is uncertain; and the least uncertainty."""
    (_, rates, variances), apart = own, np.log(expiries[:, None] / own.expiry)
    weights = 1 / (1 + apart**2) / (variances + _LOCAL_SPREAD**2)
    local = (weights @ rates + PRIOR_RATE / _PRIOR_SPREAD**2) / (weights.sum(axis=1) + _PRIOR_SPREAD**-2)
    trust = (apart == 0) * _LOCAL_SPREAD**2 / variances
    return (local + trust @ rates) / (1 + trust.sum(axis=1)), float((1 / variances).sum() ** -0.5)


def american_rate(chains: Sequence[Evidence]) -> Rate:
    """The likeliest."""
    own = joined([each.parity for each in chains])
    implied, error = _pooled(own.rate, own.variance + _LOCAL_SPREAD**2)
    error = float(np.hypot(error, np.median([each.premium_error for each in chains])))
    log_odds = (
        -((error < _USELESS) * (_RATES - implied) ** 2 / error**2 + (_RATES - PRIOR_RATE) ** 2 / _PRIOR_SPREAD**2) / 2
    )
    growing = [each for each in chains if np.isfinite(each.growth[1])]
    log_odds += sum(np.log(sum(borrow_odds(_RATES - each.growth[0], each.growth[1]))) for each in growing)
    rate = float(_RATES[np.argmax(log_odds)])
    easy = np.array([np.divide(*borrow_odds(rate - each.growth[0], each.growth[1])) for each in growing])
    tilts, errors = np.reshape([each.tilt for each in growing], (-1, 2))[easy > 1].T
    tilt = _pooled(np.append(0.0, tilts), np.append(_PRIOR_SPREAD, errors) ** 2 + _LOCAL_SPREAD**2)[0]
    return Rate(rate, tilt, error, bool((easy > 1).any()) and error > _LEAST_PARITY_ERROR)


def _pooled(values: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """Their mean, which outliers move little, and its standard error, which grows if they disagree."""
    weights = 1 / variances
    if not len(values):
        return PRIOR_RATE, np.inf
    for _ in range(8):
        mean = np.average(values, weights=weights)
        weights = 1 / (variances + (values - mean) ** 2 / 4)
    return float(mean), float(np.sqrt(max(np.mean(weights * (values - mean) ** 2), 1.0) / weights.sum()))
