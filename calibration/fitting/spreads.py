"""How closely each quote can be trusted, in vol."""

import numpy as np
import pandas as pd

_FIVE_DELTA = 1.645  # the size of d1 there
_DEGREE = 5


def model_error(quotes: pd.DataFrame) -> np.ndarray:
    """The vol error to expect of any parametric model, below which a tight spread earns no more trust.

    It is a few percent of the vol, and more in the wings and in the last days.
    """
    vol, expiry = quotes["vol"].to_numpy(), quotes["expiry"].to_numpy()
    return 0.04 * vol * (1 + (_standardised_moneyness(quotes) / 1.5) ** 2) * np.sqrt(1 + 7 / 365 / expiry)


def tolerances(quotes: pd.DataFrame) -> np.ndarray:
    """Half of each spread in vol, or 1% of the vol if there is none. Beyond a delta of 5 it widens, up to fivefold."""
    vol, half = quotes["vol"].to_numpy(), (quotes["ask_vol"].to_numpy() - quotes["bid_vol"].to_numpy()) / 2
    wing = np.maximum(np.abs(_d1(quotes)) - _FIVE_DELTA, 0.0)
    return np.hypot(np.where(np.isnan(half), 0.01 * vol, half), 5e-4 * vol) * np.minimum(1 + 30 * wing**2, 5.0)


def is_liquid(quotes: pd.DataFrame) -> np.ndarray:
    """Whether the option at that strike which is out of the money has a delta of 5 or more."""
    return np.abs(_d1(quotes)) <= _FIVE_DELTA


def liquid_share(quotes: pd.DataFrame, vols: np.ndarray) -> float:
    """Of the liquid quotes, the share whose European `vols` lie within their spread, or NaN if they have none."""
    american = vols + quotes["vol_shift"].to_numpy()
    is_inside = (quotes["bid_vol"].to_numpy() <= american) & (american <= quotes["ask_vol"].to_numpy())
    is_counted = is_liquid(quotes) & quotes["bid_vol"].notna().to_numpy()
    return float(is_inside[is_counted].mean()) if is_counted.any() else np.nan


def share_within_reach(quotes: pd.DataFrame) -> float:
    """The `liquid_share` of a polynomial for each expiry alone, with at least three quotes for each coefficient."""
    vols, weights, x = quotes["target"].to_numpy().copy(), 1 / tolerances(quotes), _standardised_moneyness(quotes)
    expiries = np.where(is_liquid(quotes), quotes["expiry"], np.nan)
    for rows in (expiries == expiry for expiry in np.unique(quotes["expiry"])):
        powers = np.vander(x[rows], int(np.clip(rows.sum() // 3, 1, _DEGREE + 1)))
        vols[rows] = powers @ np.linalg.lstsq(powers * weights[rows, None], (vols * weights)[rows], rcond=None)[0]
    return liquid_share(quotes, vols)


def _d1(quotes: pd.DataFrame) -> np.ndarray:
    return quotes["vol"].to_numpy() * np.sqrt(quotes["expiry"].to_numpy()) / 2 - _standardised_moneyness(quotes)


def _standardised_moneyness(quotes: pd.DataFrame) -> np.ndarray:
    moneyness, vol, expiry = (quotes[name].to_numpy() for name in ("moneyness", "vol", "expiry"))
    return np.log(moneyness) / (vol * np.sqrt(expiry))
