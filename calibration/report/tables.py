"""A fit in words and tables, for both the terminal and the page."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibration.display import Listing, shown
from calibration.quotes.unknown_rate import NO_RATE
from calibration.results.saved import SavedFit
from jaxopt_pricing.toolkit import Futures

_TENORS = {"1w": 7, "1m": 30, "2m": 61, "3m": 91, "6m": 182, "1y": 365, "2y": 730}
_MEANINGS = {
    "in the money": "the out-of-the-money option at that strike says the same more precisely",
    "zero bid": "nobody is bidding",
    "zero ask": "nobody is offering",
    "zero price": "there is no price",
    "crossed": "the bid is above the ask",
    "stale": "it is older than the other quotes",
    "duplicate": "a later or tighter quote is for the same option",
    "expired": "it settled before the quote time",
    "non-standard contract": "it is a mini or an adjusted option",
    "static arbitrage": "its neighbours' bids and asks would give a riskless profit",
    "no implied vol": "no vol gives this price",
    "no vol": "the vol is missing or absurd",
    "too far from the money": "its time value is too small to give a vol",
    "unreadable": "its strike, expiry or kind cannot be read",
    "zero or negative strike": "the row is damaged",
}


def heading(fit: SavedFit) -> str:
    return f"{type(fit.model).__name__} fitted to {fit.source}"


def circumstances(fit: SavedFit) -> list[str]:
    when = f" at {fit.quote_time[:16].replace('T', ' ')}" if fit.quote_time else ""
    level = "First future" if isinstance(fit.market, Futures) else "Spot"
    return [f"{level} {fit.market.spot:.6g}{when}. The rate comes from {fit.rate_source}.", *fit.notes]


def verdict(fit: SavedFit) -> list[tuple[str, str]]:
    figures = [
        ("RMS vol error", shown(fit.rmse_vol, ".2f", 100) + " points"),
        ("On quotes held out", shown(fit.held_out_rmse_vol, ".2f", 100) + " points"),
        ("On quotes filtered out", shown(fit.filtered_rmse_vol, ".2f", 100) + " points"),
        ("Inside the spread", shown(fit.inside_spread, ".0%")),
        ("Of 5 delta or more", shown(fit.liquid_inside_spread, ".0%")),
        ("Far wings outside it", shown(fit.wings_outside_spread, ",.0f") + " quotes"),
        ("Quotes used", f"{fit.quotes['used']:,} of {fit.quotes['read']:,}"),
        ("Converged", "yes" if fit.converged else "NO"),
    ]
    return [(label, text) for label, text in figures if not text.startswith("–")]


def parameters(fit: SavedFit) -> list[Listing]:
    """The single numbers, and then any that step in time, a row for each period."""
    errors, values = fit.errors, stepping(fit)
    rows = [
        [name, shown(value, ".4g"), shown(errors[name], ".2g")]
        for name, value in fit.numbers.items()
        if not (values and "[" in name)
    ]
    listings = [Listing("Parameters", ["Name", "Value", "Standard error"], rows)]
    if values:
        periods = [
            [shown(end, ".1f", 365), *(shown(each[index], ".3g") for each in values.values())]
            for index, end in enumerate(fit.model.times)
        ]
        listings.append(Listing("Parameters by period", ["To day", *values], periods, ()))
    return listings


def stepping(fit: SavedFit) -> dict[str, Any]:
    """The parameters that have a value for each of the model's `times`."""
    names = [name for name in fit.standard_errors if "." not in name] if hasattr(fit.model, "times") else []
    return {name: value for name in names if np.ndim(value := getattr(fit.model, name))}


def correlations(fit: SavedFit) -> list[Listing]:
    if not fit.correlations or stepping(fit):
        return []
    names = list(fit.numbers)
    rows = [[name, *(shown(value, ".2f") for value in row)] for name, row in zip(names, fit.correlations, strict=True)]
    return [Listing("Correlations of the estimates", ["", *names], rows)]


def moves(fit: SavedFit) -> list[Listing]:
    rows = [
        [
            (move["date"] or f"day {365 * move['time']:.1f}") if move["is_event"] else "found",
            " and ".join(
                date or f"day {365 * end:.1f}" for date, end in zip(move["between_dates"], move["between"], strict=True)
            ),
            *(_with_range(move, *each) for each in [("rise", "+.1%"), ("fall", "+.1%"), ("up", ".0%")]),
            *(shown(move[name], ".1%") for name in ("vol", "vol_without")),
        ]
        for move in fit.moves
    ]
    headers = ["Event", "Between", "Up", "Down", "Odds of up", "Next expiry's vol", "Without it"]
    return [Listing("Scheduled moves, with the ranges that the spreads allow", headers, rows, (0, 1))] if rows else []


def _with_range(move: dict[str, Any], name: str, form: str) -> str:
    ends = [shown(end, form) for end in move.get(f"{name}_range", ())]
    return shown(move[name], form) + (f" ({ends[0]} to {ends[1]})" if ends else "")


def furthest_outside(quotes: pd.DataFrame) -> list[Listing]:
    """The used `quotes` that the model prices furthest outside their spread."""
    misses = (quotes := quotes[quotes["used"]])["half_spreads_rich"]
    worst = quotes.assign(miss=misses).loc[misses.abs()[misses.abs() > 1].nlargest(15).index]
    rows = [
        [str(q.line), q.kind, shown(q.expiry, ".1f", 365), *(shown(x, "g") for x in (q.strike, q.bid, q.ask))]
        + [shown(q.model_price, ".5g"), shown(q.miss, "+.1f")]
        for q in worst.itertuples()
    ]
    headers = ["Line", "Kind", "Days", "Strike", "Bid", "Ask", "Model", "Half-spreads rich"]
    return [Listing("Furthest outside the spread", headers, rows, (1,))] if rows else []


def vol_sheet(fit: SavedFit) -> list[Listing]:
    tenors = [each for each, days in _TENORS.items() if days < 1.1 * 365 * fit.expiries[-1]["expiry"]]
    if fit.rate_source == NO_RATE or not tenors:
        return []
    rows = [
        [tenor, shown(row[1], ".6g"), *(shown(vol, ".2f", 100) for vol in row[2:])]
        for tenor, row in zip(tenors, fit.vol_sheet(tenors).to_numpy(), strict=True)
    ]
    headers = ["Tenor", "Forward", "At the money", "Forward vol", "Risk reversal", "Butterfly", "Variance swap"]
    return [Listing("The vol sheet, in vol points", headers, rows)]


def expiries(fit: SavedFit) -> Listing:
    rows = [
        [
            (row["settlement"] or "–")[:10],
            shown(row["expiry"], ".1f", 365),
            shown(row["forward"], ".6g"),
            shown(row["discount"], ".5f"),
            str(row["quotes"]),
            shown(row["rmse_vol"], ".2f", 100),
            shown(row["inside_spread"], ".0%"),
        ]
        for row in fit.expiries
    ]
    return Listing("Expiries", ["Expiry", "Days", "Forward", "Discount", "Quotes", "Vol error", "In spread"], rows)


def payouts(fit: SavedFit) -> list[Listing]:
    """The dividends and the calls to exercise, if there are any."""
    borrow = "" if fit.borrow is None else f", and a borrow rate of {fit.borrow:.2%}"
    paid = [
        [*_when(row["date"], row["time"]), shown(row["amount"], ".4g"), shown(row["error"], ".2g")]
        + ["the quotes" if row.get("found") else "your date" if row["implied"] else "you"]
        for row in fit.dividends
    ]
    calls = [
        [*_when(row["date"], row["expiry"]), str(len(row["strikes"]))]
        + [" to ".join(dict.fromkeys(f"{row['strikes'][end]:g}" for end in (0, -1)))]
        for row in fit.early_calls
    ]
    if paid and fit.exercise == "american" and not calls:
        calls = [["none", "", "0", ""]]
    listings = [
        Listing(f"Dividends{borrow}", ["Ex-date", "Days", "Amount", "Standard error", "From"], paid, (0, 4)),
        Listing("Calls worth exercising before the next ex-date", ["Expiry", "Days", "Calls", "Strikes"], calls),
    ]
    return [listing for listing in listings if listing.rows]


def _when(date: str | None, years: float) -> list[str]:
    return [date or "–", shown(years, ".1f", 365)]


def dropped(fit: SavedFit) -> Listing:
    rows = [
        [reason, f"{count:,}", _MEANINGS.get(reason, "you filtered it out")]
        for reason, count in fit.quotes["dropped"].items()
    ]
    return Listing("Dropped quotes", ["Reason", "Count", "Why"], rows or [["none", "0", ""]], words=(0, 2))


def comparison(fits: Sequence[SavedFit]) -> Listing:
    rows = [
        [
            type(fit.model).__name__,
            str(len(fit.numbers)),
            shown(fit.rmse_vol, ".2f", 100),
            shown(fit.held_out_rmse_vol, ".2f", 100),
            shown(fit.inside_spread, ".0%"),
            "yes" if fit.converged else "NO",
        ]
        for fit in sorted(fits, key=lambda fit: fit.rmse_vol)
    ]
    return Listing(
        "The models compared", ["Model", "Parameters", "Vol error", "Held out", "In spread", "Converged"], rows
    )


def over_time(fits: dict[str, SavedFit]) -> Listing:
    headlines = {day: fit.headline for day, fit in fits.items()}
    rows = [
        [day, *(shown(value, ".3g") for value in numbers.values()), shown(fits[day].rmse_vol, ".2f", 100)]
        for day, numbers in headlines.items()
    ]
    first = next(iter(fits))
    return Listing(f"{type(fits[first].model).__name__} over time", ["Date", *headlines[first], "Vol error"], rows)
