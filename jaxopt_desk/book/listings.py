"""A book's risk in a trader's units, for both the terminal and the page."""

from typing import Any

import pandas as pd

from calibration.report.tables import Listing, shown
from jaxopt_desk.book.result import Assessment

_MONEY = "z,.2f"


def _traders_units(row: Any, spot: float) -> dict[str, str]:
    amounts = {
        "Value": row["value"],
        "Delta": row["delta"],
        "Cash delta": row["delta"] * spot,
        "Gamma for 1%": row["gamma"] * spot**2 / 100,  # the change in the cash delta, at today's spot
        "Vega a point": row["vega"] / 100,
        "Theta a day": row["theta"] / 365,
        "Rho a point": row["rho"] / 100,
    }
    return {label: shown(amount, _MONEY) for label, amount in amounts.items()}


def totals(risk: Assessment) -> list[tuple[str, str]]:
    against_cost = [("Profit", shown(risk.totals["pnl"], _MONEY))] if "pnl" in risk.totals else []
    return [*_traders_units(risk.totals, risk.spot).items(), *against_cost]


def _described(row: Any) -> str:
    if row["product"] == "stock":
        return row["symbol"] or "stock"
    terms = f"{365 * row['expiry']:.0f}d {row['strike']:g} {row['kind']}"
    if row["product"] == "barrier":
        return f"{terms}, {row['knock']} at {row['barrier']:g}"
    return (row["symbol"] or terms) if row["product"] == "option" else f"{terms}, {row['product']}"


def positions(risk: Assessment) -> Listing:
    units = [label for label in _traders_units(risk.totals, risk.spot) if label not in ("Cash delta", "Rho a point")]
    rows = [
        [
            str(row["line"]),
            _described(row),
            *(shown(row[name], ",.10g") for name in ("quantity", "multiplier")),
            shown(row["price"], ",.4f") if row["status"] == "live" else row["status"],
            *map(_traders_units(row, risk.spot).__getitem__, units),
        ]
        for row in risk.positions.to_dict("records")
    ]
    return Listing("Positions", ["Line", "Position", "Quantity", "Multiplier", "Price", *units], rows, (1,))


def vega_by_expiry(risk: Assessment) -> Listing:
    rows = [
        [row["date"] or "", shown(row["expiry"], ".1f", 365), shown(row["vega"], _MONEY, 0.01)]
        for row in risk.vega_by_expiry.to_dict("records")
    ]
    return Listing("Vega by expiry", ["Expiry", "Days", "Vega a point"], rows)


def decay(risk: Assessment) -> Listing:
    rows = [[f"{row.days:g}", shown(row.value, _MONEY), shown(row.pnl, _MONEY)] for row in risk.decay.itertuples()]
    return Listing("As the days pass, with the spot and vol unchanged", ["Days", "Value", "Profit"], rows, ())


def hedge(risk: Assessment) -> Listing:
    rows = [
        [
            _described(row),
            f"{row['quantity']:+,.0f}",
            f"{row['multiplier']:g}",
            *(shown(row[name], _MONEY) for name in ("bid", "ask", "cost")),
        ]
        for row in risk.hedge.to_dict("records")
    ]
    title = "A hedge" if rows else "No trade would flatten the ladder"
    return Listing(title, ["Trade", "Quantity", "Multiplier", "Bid", "Ask", "Spread paid"], rows)


def ladders(risk: Assessment) -> list[Listing]:
    style = "z,.0f" if risk.ladder.abs().max(axis=None) > 1000 else _MONEY

    def listing(title: str, ladder: pd.DataFrame) -> Listing:
        rows = [[f"{100 * move:+g}%", *(shown(cell, style) for cell in row)] for move, row in ladder.iterrows()]
        return Listing(title, ["Spot", *(f"Vol {100 * move:+g}" for move in ladder.columns)], rows, ())

    return [listing("Profit and loss", risk.ladder), listing("With the hedge", risk.hedged_ladder)]
