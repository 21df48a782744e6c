"""Fitting American quotes: fit European vols, correct them by the model's own early-exercise premium, and repeat."""

import warnings

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.quotes.chain import Chain
from calibration.quotes.vols import implied_vols

MAX_ROUNDS = 6
# The corrections have settled when they move by less than this, in RMS vol.
SETTLED = 1e-4
_STRIKES = 256
_STRIKES_WITH_DIVIDENDS = 8


def american_prices(quotes: pd.DataFrame, market: jp.Market, model: jp.Model) -> pd.Series:
    """The model's prices, one expiry and kind at a time, padded so that they all share compiled code."""
    width = _STRIKES if market.dividends is None and not isinstance(model, jp.BlackScholes) else _STRIKES_WITH_DIVIDENDS
    prices = pd.Series(np.nan, quotes.index)
    for (expiry, kind), group in quotes.groupby(["expiry", "kind"]):
        for start in range(0, len(group), width):
            strikes = group["strike"].iloc[start : start + width]
            option = jp.Option(np.resize(strikes, width), expiry, [kind], "american")
            with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):
                found = np.asarray(jp.price(option, market, model))
                if np.isnan(found).any():
                    found = np.asarray(jp.price(option, market, model, jp.FourierGrid("accurate")))
            prices[strikes.index] = found[: len(strikes)]
    return prices


def vol_shifts(chain: Chain, quotes: pd.DataFrame, prices: pd.Series, european_vols: np.ndarray) -> pd.Series:
    """For each row of the chain, how far the vol of the model's American price lies above its European vol.

    Black-Scholes has already taken out most of the premium, so this is small and smooth. Rows that were not priced
    take it from their neighbours.
    """
    frame = chain._frame
    shifts = pd.Series(implied_vols(prices, quotes, chain.spot) - european_vols, quotes.index).reindex(frame.index)
    for _, group in frame.groupby(["expiry", "kind"]):
        known = group.assign(shift=shifts).dropna(subset="shift").sort_values("strike")
        shifts[group.index] = np.interp(group["strike"], known["strike"], known["shift"]) if len(known) else 0.0
    return shifts.fillna(0.0)


def sparse(quotes: pd.DataFrame) -> pd.DataFrame:
    """A few strikes of each expiry and kind, for when each costs a solve of its own. Half lie near the money."""
    picked = []
    for _, group in quotes.groupby(["expiry", "kind"]):
        group = group.sort_values("strike")
        middle = np.searchsorted(group["strike"], group["forward"].iloc[0])
        shares = np.linspace(-1, 1, _STRIKES_WITH_DIVIDENDS)
        places = middle + shares * np.abs(shares) * np.where(shares < 0, middle, len(group) - middle)
        picked.append(group.iloc[np.unique(places.round().clip(0, len(group) - 1).astype(int))])
    return pd.concat(picked)
