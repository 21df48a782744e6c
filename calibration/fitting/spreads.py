"""How closely each quote can be trusted, in vol. These take NumPy's arrays or JAX's."""

from typing import Any

import numpy as np

from calibration.fitting.quotes import Quotes, flat_quotes
from jaxopt_pricing.toolkit import Numeric, numbers_of

WEIGHTS = ("spread", "equal", "vega")
_FIVE_DELTA = 1.645  # the size of d1 there
_DEGREE = 5


def named_weights(quotes: Quotes, name: str, is_close: bool) -> Numeric:
    """`is_close` says that the model can be expected to price inside the spreads."""
    numbers, (expiry, _, vol, half) = numbers_of(quotes), quotes
    if name == "equal":
        return numbers.ones_like(vol)
    if name == "vega":
        return expiry[:, None] * numbers.exp(-(_d1(quotes) ** 2)) / (2 * np.pi)
    if is_close:
        return tolerances(quotes) ** -2
    # The error to expect of any parametric model, below which a tight spread earns no more trust: a few percent of the
    # vol, and more in the wings and in the last days.
    error = (
        0.04 * vol * (1 + (_standardised_moneyness(quotes) / 1.5) ** 2) * numbers.sqrt(1 + 7 / 365 / expiry[:, None])
    )
    return numbers.where(numbers.isnan(half).all(), 1.0, 1 / (numbers.nan_to_num(half) ** 2 + error**2))


def tolerances(quotes: Quotes) -> Numeric:
    """Half of each spread, or 1% of the vol if there is none. Beyond a delta of 5 it widens, up to fivefold."""
    numbers, (_, _, vol, half) = numbers_of(quotes), quotes
    wing = numbers.maximum(numbers.abs(_d1(quotes)) - _FIVE_DELTA, 0.0)
    half = numbers.where(numbers.isnan(half), 0.01 * vol, half)
    return numbers.sqrt(half**2 + (5e-4 * vol) ** 2) * numbers.minimum(1 + 30 * wing**2, 5.0)


def precisions(quotes: Quotes, weights: Numeric) -> Numeric:
    """The weights, scaled so that a typical one is one over the square of a typical half-spread. Padding gets 0."""
    numbers, is_used = numbers_of(quotes, weights), quotes.is_quoted & (weights != 0)
    both = numbers.stack([tolerances(quotes.filled()) ** -2, weights])
    wanted, usual = numbers.nanmedian(numbers.where(is_used, both, np.nan).reshape(2, -1), axis=1)
    return numbers.where(is_used, weights, 0.0) * (wanted / usual)


def is_liquid(frame: Any) -> np.ndarray:
    """For each row of a DataFrame, whether its strike's out-of-the-money option has a delta of 5 or more."""
    return np.abs(_d1(flat_quotes(frame)._replace(vol=frame["vol"].to_numpy()[:, None])))[:, 0] <= _FIVE_DELTA


def liquid_share(frame: Any, vols: np.ndarray) -> float:
    """Of the liquid quotes, the share whose European `vols` lie within their spread, or NaN if they have none."""
    american = vols + frame["vol_shift"].to_numpy()
    is_inside = (frame["bid_vol"].to_numpy() <= american) & (american <= frame["ask_vol"].to_numpy())
    is_counted = is_liquid(frame) & frame["bid_vol"].notna().to_numpy()
    return float(is_inside[is_counted].mean()) if is_counted.any() else np.nan


def share_within_reach(frame: Any) -> float:
    """The `liquid_share` of a polynomial for each expiry alone, with at least three quotes for each coefficient."""
    quotes = flat_quotes(frame)
    vols, weights, x = (
        each[:, 0].copy() for each in (quotes.vol, 1 / tolerances(quotes), _standardised_moneyness(quotes))
    )
    expiries = np.where(is_liquid(frame), quotes.expiry, np.nan)
    for rows in (expiries == expiry for expiry in np.unique(quotes.expiry)):
        powers = np.vander(x[rows], int(np.clip(rows.sum() // 3, 1, _DEGREE + 1)))
        vols[rows] = powers @ np.linalg.lstsq(powers * weights[rows, None], (vols * weights)[rows], rcond=None)[0]
    return liquid_share(frame, vols)


def _d1(quotes: Quotes) -> Numeric:
    return quotes.vol * quotes.expiry[:, None] ** 0.5 / 2 - _standardised_moneyness(quotes)


def _standardised_moneyness(quotes: Quotes) -> Numeric:
    return numbers_of(quotes).log(quotes.moneyness) / (quotes.vol * quotes.expiry[:, None] ** 0.5)
