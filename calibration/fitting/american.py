"""Fitting American quotes: fit European vols, correct them by the model's own early-exercise premium, and repeat."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.spreads import is_liquid
from calibration.quotes.chain import Chain
from calibration.quotes.terms import Terms
from calibration.quotes.vols import black_prices
from jaxopt_pricing.toolkit import LenientGrid, checked_problem, domains, ignoring, rough_prices, together

MAX_ROUNDS, TOLERANCE = 10, 1e-3
GRID, _FIRST_GRID = LenientGrid(), LenientGrid(gross_error=0.01)
# The corrections may still move so far in vol, or by this share of a half-spread.
_SETTLED, _SHARE_OF_SPREAD = 1e-4, 0.15
_LEAST_HALF_SPREAD = 1e-5  # as a share of the spot
_WING_SLACK, _MOST_MISSED = 3.0, 0.4
_SAME_AMOUNT, _SHARE_OF_ERROR = 3e-3, 0.5  # as shares of a dividend, and of its standard error


def options_of(quotes: pd.DataFrame) -> jp.Option:
    return jp.Option(quotes["strike"].to_numpy(), quotes["expiry"].to_numpy(), quotes["kind"].to_numpy(), "american")


def american_prices(quotes: pd.DataFrame, market: jp.Market, model: jp.Model, grid: jp.Method = GRID) -> pd.Series:
    """The model's prices. The fit counts those that are withheld, and warns of them itself."""
    with ignoring(jp.AccuracyWarning):
        return pd.Series(np.asarray(jp.price(options_of(quotes), market, model, grid)), quotes.index)


def prices_within_spreads(
    quotes: pd.DataFrame, market: jp.Market, model: jp.Model, errors: pd.Series | None
) -> pd.DataFrame:
    """The same `price`, but from the coarsest grid wherever its `error` is small beside the quote's spread.

    The `errors` of the round before say where that grid is not worth trying. The first round has none, and only steers
    the fit. There, a whole half-spread will do, and the few that miss it stay NaN.
    """
    is_first, found = errors is None, pd.DataFrame({"price": np.nan, "error": errors}, quotes.index, dtype=float)
    tolerances = np.fmax((quotes["ask"] - quotes["bid"]).to_numpy() / 2, _LEAST_HALF_SPREAD * market.spot)
    tolerances *= np.where((quotes["reason"] == "") & is_liquid(quotes), 1.0, _WING_SLACK)
    tolerances *= 1.0 if is_first else _SHARE_OF_SPREAD

    def needs_finer() -> pd.Series:
        """One solve serves a whole expiry and kind, and a mixture of two grids would be rough from strike to strike."""
        missed = (found["error"] >= tolerances).groupby([quotes["expiry"], quotes["kind"]]).transform("mean")
        return missed > _MOST_MISSED * is_first

    if (is_tried := ~needs_finer()).any():
        problem = checked_problem(options_of(quotes[is_tried]), market, model)
        found[is_tried] = np.transpose(
            rough_prices(problem, LenientGrid("fast", 1.0 if is_first else GRID.gross_error))
        )
    found["price"] = found["price"].where(found["error"] < tolerances)
    if (is_redone := needs_finer()).any():
        found.loc[is_redone, "price"] = american_prices(
            quotes[is_redone], market, model, _FIRST_GRID if is_first else GRID
        )
    return found


def prepare_for_market() -> None:
    """Compile or load what `prices_within_spreads` needs under `TermBates`, for stocks with and without dividends."""
    by_period: dict[str, Any] = dict.fromkeys(domains.domains_of(jp.TermBates, True), np.full(2, 0.1))
    by_period |= {"times": [1, 2], "v0": 0.1, "kappa": 1.0}
    model = jp.TermBates(**by_period, moves=jp.Moves([1], [0], [0.5]))
    option, curve = jp.Option([0.9, 1.1], 1.0, ["put", "put"], "american"), jp.Curve([1.0], [0.0])

    def price(paid: jp.Dividends | None, is_rough: bool) -> Any:
        problem = option, jp.Market(1.0, curve, curve, paid), model
        return rough_prices(checked_problem(*problem), LenientGrid("fast")) if is_rough else jp.price(*problem, GRID)

    together(lambda job: price(*job), itertools.product([jp.Dividends([0.5], [0.01]), None], [True, False]), map)


def corrections(
    chain: Chain, quotes: pd.DataFrame, prices: pd.Series, vols: np.ndarray, european_vols: np.ndarray
) -> pd.DataFrame:
    """For each row, the model's `premium`, and how far the vol of its American price lies above its European vol.

    Black-Scholes has already taken out most of the premium, so that `vol_shift` is small and smooth. Rows that were not
    priced take it from their neighbours.
    """
    frame, strikes = chain._frame, chain._frame["strike"].to_numpy()
    found = pd.Series(vols - european_vols, quotes.index).reindex(frame.index)
    shifts = found.to_numpy(copy=True)
    for rows in frame.groupby(["expiry", "kind"]).indices.values():
        known = rows[~np.isnan(shifts[rows])]
        known = known[np.argsort(strikes[known])]
        shifts[rows] = np.interp(strikes[rows], strikes[known], shifts[known]) if len(known) else 0.0
    return pd.DataFrame(
        {"vol_shift": np.nan_to_num(shifts), "premium": prices - black_prices(european_vols, quotes)}, frame.index
    )


def has_settled(used: pd.DataFrame, shifts: pd.Series) -> bool:
    allowed = np.fmax(_SETTLED, _SHARE_OF_SPREAD * (used["ask_vol"] - used["bid_vol"]) / 2)
    return bool((((shifts[used.index] - used["vol_shift"]) / allowed) ** 2).mean() < 1)


def has_same_dividends(before: Terms, after: Terms) -> bool:
    """Implied amounts move with the corrections, for a call that is exercised early does not feel its dividend."""
    if before.carry is None or after.carry is None:
        return True
    (old, errors), (new, _) = before.carry.amounts, after.carry.amounts
    return bool(np.all(np.abs(new - old) <= np.fmax(_SAME_AMOUNT * old, _SHARE_OF_ERROR * errors)))
