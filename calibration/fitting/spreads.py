"""How closely each quote can be trusted, in vol."""

import numpy as np
import pandas as pd


def model_error(quotes: pd.DataFrame) -> np.ndarray:
    """The vol error to expect of any parametric model, below which a tight spread earns no more trust.

    It is a few percent of the vol, and more in the wings and in the last days.
    """
    vol, expiry = quotes["vol"].to_numpy(), quotes["expiry"].to_numpy()
    return 0.04 * vol * (1 + (_standardised_moneyness(quotes) / 1.5) ** 2) * np.sqrt(1 + 7 / 365 / expiry)


def tolerances(quotes: pd.DataFrame) -> np.ndarray:
    """Half of each spread in vol, or 1% of the vol if there is none. Beyond a delta of 5 it widens, up to fivefold."""
    vol, half = quotes["vol"].to_numpy(), (quotes["ask_vol"].to_numpy() - quotes["bid_vol"].to_numpy()) / 2
    wing = np.maximum(np.abs(_standardised_moneyness(quotes)) - 1.65, 0.0)
    return np.hypot(np.where(np.isnan(half), 0.01 * vol, half), 5e-4 * vol) * np.minimum(1 + 30 * wing**2, 5.0)


def _standardised_moneyness(quotes: pd.DataFrame) -> np.ndarray:
    moneyness, vol, expiry = (quotes[name].to_numpy() for name in ("moneyness", "vol", "expiry"))
    return np.log(moneyness) / (vol * np.sqrt(expiry))
