"""A small hedge: the stock, and the few liquid options that best flatten the scenarios."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxopt_pricing.toolkit import black

MOST_OPTIONS = 3
_EXPIRIES, _DELTAS = 4, (0.15, 0.3, 0.5)
_SHORTEST = 7 / 365
_LEAST_GAIN = 0.1  # the share of the remaining risk that one more option must remove


def liquid_options(chain: pd.DataFrame, wanted: np.ndarray) -> pd.DataFrame:
    """Near each of a few deltas, the tightest of the fitted quotes, on the expiries nearest to those `wanted`."""
    quotes = chain[chain["used"] & (chain["expiry"] >= min(_SHORTEST, chain["expiry"][chain["used"]].max()))]
    std = quotes["vol"] * np.sqrt(quotes["expiry"])
    call_delta = ndtr(black.d1(np.log(quotes["forward"] / quotes["strike"]), std))
    delta, spread = np.minimum(call_delta, 1 - call_delta), (quotes["ask"] - quotes["bid"]).fillna(0.0)
    quotes = quotes.assign(
        half_spread=spread / 2, width=spread / quotes["mid"] / np.log(2 + quotes["volume"].fillna(0))
    )
    listed = np.unique(quotes["expiry"])
    targets = np.quantile(wanted if len(wanted) else listed, np.linspace(0, 1, _EXPIRIES), method="nearest")
    is_near = quotes["expiry"].isin(listed[np.abs(listed - targets[:, None]).argmin(axis=1)])
    miss = pd.DataFrame({target: np.abs(delta - target) for target in _DELTAS})
    ranked = quotes.assign(target=miss.idxmin(axis=1), miss=(miss.min(axis=1) // 0.05))[is_near & (delta > 0.08)]
    return ranked.sort_values(["miss", "width"]).drop_duplicates(["expiry", "kind", "target"]).sort_index()


def best_hedge(book: np.ndarray, stock: np.ndarray, options: np.ndarray, costs: np.ndarray) -> tuple[float, np.ndarray]:
    """Whole amounts of the stock and of each option, from their profits in each scenario.

    `options` is (scenarios, options), and `costs` is what it takes to trade one of each. They minimise the mean square
    of the profit plus the squares of what trading them costs. One more option is used only if it helps enough.
    """
    known = np.isfinite(book)
    book, stock, options = book[known], stock[known], options[known]
    usable = np.flatnonzero(np.isfinite(options).all(axis=0)).tolist()

    def fitted(chosen: list[int]) -> tuple[float, float, np.ndarray]:
        design = np.column_stack([stock, options[:, chosen]])
        penalty = np.sqrt(len(book)) * np.diag([0.0, *costs[chosen]])
        amounts = np.linalg.lstsq(np.vstack([design, penalty]), np.append(-book, 0 * penalty[0]))[0][1:].round()
        rest = book + options[:, chosen] @ amounts
        shares = float(np.round(-rest @ stock / (stock @ stock))) if stock.any() else 0.0
        return float(np.sum((rest + shares * stock) ** 2) + np.sum((penalty[1:, 1:] @ amounts) ** 2)), shares, amounts

    chosen: list[int] = []
    for count in range(1, min(MOST_OPTIONS, len(usable)) + 1):
        best = min(map(list, itertools.combinations(usable, count)), key=lambda trial: fitted(trial)[0])
        if fitted(best)[0] < (1 - _LEAST_GAIN) ** (2 * (count - len(chosen))) * fitted(chosen)[0]:
            chosen = best
    quantities = np.zeros(len(costs))
    _, shares, quantities[chosen] = fitted(chosen)
    return shares, quantities
