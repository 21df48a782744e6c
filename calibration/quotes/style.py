"""Whether a chain's options are European or American."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from calibration.quotes import parity
from calibration.readers.products import family, is_like_a_stock, product_of
from calibration.readers.venues import VENUES

_CONVINCING = 4.0  # standard errors
_INDEX_LEVEL = 2000.0  # few stocks cost more


class Style(NamedTuple):
    name: str
    reason: str
    is_sure: bool = True


def exercise_style(frame: pd.DataFrame) -> Style:
    live = frame[frame["reason"] == ""]
    venue, ticker = (
        live["venue"].iloc[0],
        family(live["root"].mode()[0]).rstrip("0123456789" * (live["venue"].iloc[0] == "us")),
    )
    if live["mid"].isna().all():
        return Style("european", "the file gives vols")
    if len(stated := live[live["style"] != ""]):
        # Where they differ the puts decide, for a call is seldom exercised early.
        puts = stated[stated["kind"] == "put"]
        return Style((puts if len(puts) else stated)["style"].mode()[0], "the file says so")
    product = product_of(ticker, venue)
    if style := (product and product.style) or VENUES[venue].exercise:
        return Style(style, f"{ticker or 'that exchange’s'} options are")
    if (shown := _shown_by_prices(live)) and shown.name == "european":
        return shown
    if venue == "us" and is_like_a_stock(ticker):
        reason = f"{ticker} is not in the table of products, and is assumed to be a US stock or fund"
        return Style("american", reason, bool(shown or (live["symbol"] != "").any()))
    if shown:
        return shown
    if venue == "futures":
        return Style("american", "most options on futures are", False)
    if venue == "us" and live["strike"].median() < _INDEX_LEVEL:
        return Style("american", "US stock and ETF options are", False)
    return Style("european", "the prices show no early exercise", False)


def _shown_by_prices(live: pd.DataFrame) -> Style | None:
    """No American is offered below its payoff, and only an American put's premium bends the line of parity."""
    level = live["spot"].fillna(live["forward"].where(live["on_future"]))
    shortfall = (live["strike"] - level - live["ask"].fillna(live["mid"]))[live["kind"] == "put"] / level
    # A spot that is out of step with the quotes would show at the first expiry too.
    first = shortfall[live["expiry"] == live["expiry"].min()].max()
    if (shortfall > 0.002 + max(np.nan_to_num(first), 0.0)).sum() >= 3 and live["bid"].notna().any():
        return Style("european", "deep puts are offered below their payoff", False)
    scores = []
    for _, pairs in parity.pair_up(live).groupby("expiry"):
        if len(pairs) >= 6:
            strike = pairs["strike"] / pairs["strike"].median() - 1
            powers, covariance = np.polyfit(strike, pairs["gap"], 2, w=1 / pairs["noise"], cov="unscaled")
            scatter = np.mean(((np.polyval(powers, strike) - pairs["gap"]) / pairs["noise"]) ** 2)
            scores.append(powers[0] / np.sqrt(covariance[0, 0] * max(scatter, 0.2)))
    if scores and np.sum(scores) < -_CONVINCING * np.sqrt(len(scores)) and np.median(scores) < -1:
        return Style("american", "deep puts cost more than parity allows", False)
    return None
