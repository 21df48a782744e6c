"""Whether a chain's options are European or American."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from calibration.quotes.parity import Pairs
from calibration.readers.products import family, is_like_a_stock, product_of
from calibration.readers.venues import VENUES

_CONVINCING = 4.0  # standard errors
_BULK = 0.75
_INDEX_LEVEL = 2000.0  # few stocks cost more


class Style(NamedTuple):
    name: str
    reason: str
    is_sure: bool = True


def exercise_style(frame: pd.DataFrame, rule: str) -> Style:
    live = frame[frame["reason"] == ""]
    venue, ticker = (
        live["venue"].iloc[0],
        family(live["root"].mode()[0]).rstrip("0123456789" * (live["venue"].iloc[0] == "us")),
    )
    if live["mid"].isna().all():
        return Style("european", "the file gives vols")
    if rule == "quarterly" and (styles := set(live["style"]) - {""}):
        why = f"{ticker}'s quarterly series are American and its others European, and each quote's vol allows for that"
        return Style(max(styles), why)
    if len(stated := live[live["style"] != ""]):
        # Where they differ the puts decide, for a call is seldom exercised early.
        puts = stated[stated["kind"] == "put"]
        return Style((puts if len(puts) else stated)["style"].mode()[0], "the file says so")
    product = product_of(ticker, venue)
    if style := (product and product.style) or VENUES[venue].exercise:
        return Style(style, f"{ticker or 'that exchange’s'} options are")
    is_us_stock = venue == "us" and is_like_a_stock(ticker)
    assumed = f"{ticker} is not in the table of products, and is assumed to be a US stock or fund"
    if is_us_stock and (live["symbol"] != "").any():
        return Style("american", assumed)
    shown = _shown_by_prices(live)
    if is_us_stock and not (shown and shown.name == "european"):
        return Style("american", assumed, bool(shown))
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
    is_below = shortfall > 0.002 + max(np.nan_to_num(first), 0.0)
    # Nor may a few stale rows decide: most of the puts that are as deep and as long as the middle one must agree.
    is_like = (live[["strike", "expiry"]] >= live.loc[is_below.index[is_below], ["strike", "expiry"]].median()).all(
        axis=1
    )
    if _parity_bends(live):
        return Style("american", "deep puts cost more than parity allows", False)
    if is_below.sum() >= 3 and is_below[is_like].mean() > _BULK and live["bid"].notna().any():
        return Style("european", "deep puts are offered below their payoff", False)
    return None


def _parity_bends(live: pd.DataFrame) -> bool:
    pairs, scores = Pairs.of(live), []
    for row in np.flatnonzero(pairs.counts >= 6):
        strike, gap, noise = (each[row, : pairs.counts[row]] for each in (pairs.strike, pairs.gap, pairs.noise))
        strike = strike / np.median(strike) - 1
        powers, covariance = np.polyfit(strike, gap, 2, w=1 / noise, cov="unscaled")
        scatter = np.mean(((np.polyval(powers, strike) - gap) / noise) ** 2)
        scores.append(powers[0] / np.sqrt(covariance[0, 0] * max(scatter, 0.2)))
    return bool(scores and np.sum(scores) < -_CONVINCING * np.sqrt(len(scores)) and np.median(scores) < -1)
