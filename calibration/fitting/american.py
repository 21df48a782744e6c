"""Fitting American quotes: fit European vols, correct them by the model's own early-exercise premium, and repeat."""

import warnings

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.quotes.chain import Chain
from calibration.quotes.vols import implied_vols

MAX_ROUNDS, _MIXED_ROUNDS = 10, 3
# The corrections have settled when they move by less than this, in RMS vol.
SETTLED = 1e-4
_SAME_AMOUNT = 1e-3  # as a share of a dividend. The rounds converge slowly, so several times this may be left.


def options_of(quotes: pd.DataFrame) -> jp.Option:
    return jp.Option(quotes["strike"].to_numpy(), quotes["expiry"].to_numpy(), quotes["kind"].to_numpy(), "american")


def american_prices(quotes: pd.DataFrame, market: jp.Market, model: jp.Model) -> pd.Series:
    """The model's prices. The fit counts those that are withheld, and warns of them itself."""
    with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):
        return pd.Series(np.asarray(jp.price(options_of(quotes), market, model)), quotes.index)


def vol_shifts(chain: Chain, quotes: pd.DataFrame, prices: pd.Series, european_vols: np.ndarray) -> pd.Series:
    """For each row of the chain, how far the vol of the model's American price lies above its European vol.

    Black-Scholes has already taken out most of the premium, so this is small and smooth. Rows that were not priced
    take it from their neighbours.
    """
    frame, strikes = chain._frame, chain._frame["strike"].to_numpy()
    found = pd.Series(implied_vols(prices, quotes, american=True) - european_vols, quotes.index).reindex(frame.index)
    shifts = found.to_numpy(copy=True)
    for rows in frame.groupby(["expiry", "kind"]).indices.values():
        known = rows[~np.isnan(shifts[rows])]
        known = known[np.argsort(strikes[known])]
        shifts[rows] = np.interp(strikes[rows], strikes[known], shifts[known]) if len(known) else 0.0
    return pd.Series(shifts, frame.index).fillna(0.0)


def has_same_dividends(before: Chain, after: Chain) -> bool:
    """Implied amounts move with the corrections, for a call that is exercised early does not feel its dividend."""
    if before._carry is None or after._carry is None:
        return True
    return np.allclose(before._carry.dividends.amounts, after._carry.dividends.amounts, _SAME_AMOUNT)


def anderson_accelerated(applied: list[pd.Series], found: list[pd.Series], rows: pd.Index) -> pd.Series:
    """The shifts to try next, from each round's `applied` and `found` ones, by Anderson's mixing on the `rows`.

    Implied dividends and the shifts feed each other, so taking the last as it is gains only a factor of two a round.
    """
    outcomes = np.array(found[-_MIXED_ROUNDS:])
    misses = (outcomes - np.array(applied[-_MIXED_ROUNDS:]))[:, found[-1].index.get_indexer(rows)]
    mix = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1], rcond=1e-2)[0]
    return found[-1] - np.clip(mix, -2.0, 2.0) @ np.diff(outcomes, axis=0)
