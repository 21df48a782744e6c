"""Whether a chain's options are European or American."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibration.quotes.parity import Pairs, median
from calibration.quotes.stacking import by_chain, part
from calibration.readers.cells import commonest
from calibration.readers.products import family, is_like_a_stock, product_of
from calibration.readers.venues import VENUES

_CONVINCING = 4.0  # standard errors
_BULK = 0.75
_INDEX_LEVEL = 2000.0  # few stocks cost more
_ASSUMED = "{} is not in the table of products, and is assumed to be a US stock or fund"


class Style(NamedTuple):
    name: str
    reason: str
    is_sure: bool = True


def exercise_styles(live: pd.DataFrame, rules: Sequence[str]) -> list[Style]:
    """For each chain. Its prices are asked only if its labels leave it open."""
    stated = live.loc[live["style"] != "", ["chain", "kind", "style"]]
    puts = stated[stated["kind"] == "put"]
    facts = live.groupby("chain").agg(venue=("venue", "first"), prices=("mid", "count"), strike=("strike", "median"))
    facts = facts.assign(
        rule=rules,
        root=commonest(live, "root", "chain"),
        has_symbols=by_chain(live, live["symbol"] != "", "any"),
        # Where they differ the puts decide, for a call is seldom exercised early.
        style=commonest(puts, "style", "chain").combine_first(commonest(stated, "style", "chain")),
        has_european=(stated["style"] == "european").groupby(stated["chain"]).any(),
    )
    found = {chain.Index: _by_labels(chain) for chain in facts.itertuples()}
    is_open = live["chain"].isin([chain for chain, style in found.items() if not style])
    shown = _shown_by_prices(live[is_open]) if is_open.any() else {}
    return [found[chain.Index] or _by_prices(chain, shown.get(chain.Index)) for chain in facts.itertuples()]


def _ticker(chain: Any) -> str:
    return family(chain.root).rstrip("0123456789" * (chain.venue == "us"))


def _by_labels(chain: Any) -> Style | None:
    ticker, is_stated = _ticker(chain), pd.notna(chain.style)
    if not chain.prices:
        return Style("european", "the file gives vols")
    if chain.rule == "quarterly" and is_stated:
        why = f"{ticker}'s quarterly series are American and its others European, and each quote's vol allows for that"
        return Style("european" if chain.has_european else "american", why)
    if is_stated:
        return Style(chain.style, "the file says so")
    product = product_of(ticker, chain.venue)
    if style := (product and product.style) or VENUES[chain.venue].exercise:
        return Style(style, f"{ticker or 'that exchange’s'} options are")
    if chain.has_symbols and chain.venue == "us" and is_like_a_stock(ticker):
        return Style("american", _ASSUMED.format(ticker))
    return None


def _by_prices(chain: Any, shown: Style | None) -> Style:
    if chain.venue == "us" and is_like_a_stock(_ticker(chain)) and not (shown and shown.name == "european"):
        return Style("american", _ASSUMED.format(_ticker(chain)), bool(shown))
    if shown:
        return shown
    if chain.venue == "futures":
        return Style("american", "most options on futures are", False)
    if chain.venue == "us" and chain.strike < _INDEX_LEVEL:
        return Style("american", "US stock and ETF options are", False)
    return Style("european", "the prices show no early exercise", False)


def _shown_by_prices(live: pd.DataFrame) -> dict[int, Style]:
    """No American is offered below its payoff, and only an American put's premium bends the line of parity."""
    chain, terms, is_put = live["chain"], live[["strike", "expiry"]], live["kind"] == "put"
    level = live["spot"].fillna(live["forward"].where(live["on_future"]))
    shortfall = ((live["strike"] - level - live["ask"].fillna(live["mid"])) / level).where(is_put)
    # A spot that is out of step with the quotes would show at the first expiry too.
    is_first = live["expiry"] == live["expiry"].groupby(chain).transform("min")
    is_below = shortfall > 0.002 + np.fmax(shortfall.where(is_first).groupby(chain).transform("max"), 0.0)
    # Nor may a few stale rows decide: most of the puts that are as deep and as long as the middle one must agree.
    is_like = is_put & (terms >= terms.where(is_below, axis=0).groupby(chain).transform("median")).all(axis=1)
    is_european = (is_below.groupby(chain).sum() >= 3) & (live["bid"].groupby(chain).count() > 0)
    is_european &= is_below.astype(float).where(is_like).groupby(chain).mean() > _BULK
    found = dict.fromkeys(
        is_european.index[is_european], Style("european", "deep puts are offered below their payoff", False)
    )
    return found | dict.fromkeys(
        _where_parity_bends(live), Style("american", "deep puts cost more than parity allows", False)
    )


def _where_parity_bends(live: pd.DataFrame) -> pd.Index:
    """The chains in which a parabola through each expiry's pairs curves down."""
    pairs = part(pairs := Pairs.of(live), pairs.counts >= 6)
    moneyness = pairs.strike / median(pairs.strike, np.isfinite(pairs.noise)) - 1
    design, gaps = moneyness[..., None] ** [2, 1, 0] / pairs.noise[..., None], (pairs.gap / pairs.noise)[..., None]
    covariance = np.linalg.inv(design.mT @ design)
    powers = covariance @ design.mT @ gaps
    scatter = np.sum((design @ powers - gaps) ** 2, axis=(1, 2)) / pairs.counts
    scores = pd.Series(powers[:, 0, 0] / np.sqrt(covariance[:, 0, 0] * scatter.clip(0.2))).groupby(pairs.chain)
    bends = (scores.sum() < -_CONVINCING * np.sqrt(scores.size())) & (scores.median() < -1)
    return bends.index[bends]
