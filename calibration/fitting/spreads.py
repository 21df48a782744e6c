"""How closely each quote can be trusted, in vol."""

import numpy as np
import pandas as pd


def model_error(quotes: pd.DataFrame) -> pd.Series:
    """The vol error to expect of any parametric model, below which a tight spread earns no more trust.

    It is a few percent of the vol, and more in the wings and in the last days.
    """
    return 0.04 * quotes["vol"] * (1 + (_deviations(quotes) / 1.5) ** 2) * np.sqrt(1 + 7 / 365 / quotes["expiry"])


def tolerances(quotes: pd.DataFrame) -> pd.Series:
    """Half of each spread in vol, or 1% of the vol if there is none. Beyond a delta of 5 it widens, up to fivefold."""
    half = ((quotes["ask_vol"] - quotes["bid_vol"]) / 2).fillna(0.01 * quotes["vol"])
    wing = np.maximum(_deviations(quotes).abs() - 1.65, 0.0)
    return np.hypot(half, 5e-4 * quotes["vol"]) * np.minimum(1 + 30 * wing**2, 5.0)


def _deviations(quotes: pd.DataFrame) -> pd.Series:
    return np.log(quotes["moneyness"]) / (quotes["vol"] * np.sqrt(quotes["expiry"]))
