"""What a position cost, for one unit. Brokers differ, so each cost is checked against a price."""

from typing import Any

import numpy as np
import pandas as pd

_FAR_ABOVE = 30.0  # a cost over a price


def fits_the_prices(costs: pd.Series, prices: pd.Series, rows: pd.DataFrame) -> bool:
    """Whether the options' costs are known to be nearer their prices than those of whole contracts are."""
    ratios = (costs / prices).abs()[rows["product"] != "stock"].dropna()
    return bool(len(ratios) and ratios.median() < 10)


def are_totals(rows: pd.DataFrame) -> bool:
    """Whether the costs are far nearer the positions' values than their prices."""
    units = (rows["quantity"] * rows["multiplier"].fillna(1.0)).abs()
    ratios = (rows["cost"] / rows["mark"]).abs()[units > 10].replace([0.0, np.inf], np.nan).dropna()
    return bool(len(ratios) and ratios.min() > 3 and 0.5 < (ratios / units).median() < 2 and _is_dear(rows))


def holds_multiplier(rows: pd.DataFrame, prices: pd.Series) -> bool:
    """Whether every option's cost is far above its price, and most would be near it if divided by the multiplier."""
    own = rows.assign(ratio=(rows["cost"] / prices).abs()).query("multiplier >= 20 and ratio >= 0")
    return bool(
        len(own) and own["ratio"].min() > 10 and 0.3 < (own["ratio"] / own["multiplier"]).median() < 3 and _is_dear(own)
    )


def _is_dear(rows: pd.DataFrame) -> bool:
    """One option may well have lost 99%. It is no such loss if there are several, or if it cost what none could."""
    return len(rows) > 2 or not (rows["cost"].abs() <= 0.3 * rows["strike"]).all()


def with_unit_costs(rows: pd.DataFrame, spot: Any) -> pd.DataFrame:
    cost = rows["cost"].fillna(rows["total_cost"] / (rows["quantity"] * rows["multiplier"]).replace(0, np.nan)).abs()
    is_in_coin = (rows["venue"] == "crypto") & (cost < 2) & ~rows["symbol"].str.contains("USD")
    return rows.assign(cost=cost.where(~is_in_coin, cost * spot))


def with_costs_checked(book: pd.DataFrame, prices: pd.Series) -> tuple[pd.Series, list[str]]:
    """The costs, in the light of the fit's prices; and warnings."""
    if holds_multiplier(book, prices.where(prices > 0)):
        return book["cost"] / book["multiplier"], [
            "The costs are those of whole contracts, so they were divided by the multiplier."
        ]
    ratios = book["cost"] / prices.where(prices > 1e-3 * book["strike"].fillna(0))
    lines = ", ".join(map(str, book["line"][(ratios > _FAR_ABOVE) | ((ratios < 0.1 / _FAR_ABOVE) & (ratios > 0))][:10]))
    return book["cost"], [
        f"The cost is far from the price on line {lines}. Check its unit, for the profit rests on it."
    ] * bool(lines)
