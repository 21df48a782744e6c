"""A book's risk in a trader's units, for both the terminal and the page."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from calibration.display import Listing, Report, shown
from jaxopt_desk.book.valuing import range_labels

if TYPE_CHECKING:
    from jaxopt_desk.book.result import Risk

_MONEY = "z,.2f"


# Each label's column, and the factor to a trader's units.
_UNITS = {
    "Delta": ("delta", 1.0),
    "Cash delta": ("cash_delta", 1.0),
    "Gamma for 1%": ("cash_gamma", 1.0),  # the change in the cash delta, at today's spot
    "Vega a point": ("vega", 0.01),
    "Theta a day": ("theta", 1 / 365),
    "Rho a point": ("rho", 0.01),
}


def report_of(risk: "Risk") -> Report:
    def charts() -> list[Any]:
        from jaxopt_desk.book.charts import pictures_of  # it needs matplotlib, which is slow to import

        return [pictures_of(risk)]

    sections: list[Any]
    if risk.by_underlying is None:
        sections = [*explained(risk), charts, positions(risk), *model_risk(risk)]
        sections += [totals_table(risk)] * (risk.model_totals is not None) + [vega_by_expiry(risk), decay(risk)]
        sections += [*ladders(risk), hedge(risk), scenarios(risk)]
    else:
        sections = [*account(risk), *(report_of(own)._replace(warnings=None) for own in risk.underlyings.values())]
    figures = [(label, text) for label, text in totals(risk) if text != "–"]
    return Report(risk.title, risk.notes, figures, risk.warnings, sections)


def _traders_units(row: Any) -> dict[str, str]:
    return {label: shown(row[name], _MONEY, scale) for label, (name, scale) in _UNITS.items()}


def totals(risk: "Risk") -> list[tuple[str, str]]:
    against_cost = [("Profit", shown(risk.totals["pnl"], _MONEY))] if "pnl" in risk.totals else []
    is_summed = risk.explained is not None and not pd.isna(risk.totals["value"])
    change = [("Change", shown(pd.DataFrame(risk.explained)["change"].sum(skipna=False), _MONEY))] if is_summed else []
    return [
        *change,
        ("Value", shown(risk.totals["value"], _MONEY)),
        *_traders_units(risk.totals).items(),
        *against_cost,
    ]


def totals_table(risk: "Risk") -> Listing:
    labels, amounts = zip(*totals(risk), strict=True)
    if risk.model_totals is None:
        return Listing("Totals", labels, [amounts], ())
    of_model = _traders_units(risk.model_totals)
    rows = [["Market", *amounts], ["Model", *(of_model.get(label, "") for label in labels)]]
    return Listing("Totals", ["Greeks", *labels], rows)


def account(risk: "Risk") -> list[Listing]:
    """Each underlying's totals, those of each currency, and the ladder if there is one."""
    labels, rows = [label for label in _UNITS if label != "Delta"], []
    for name, row in [
        *pd.DataFrame(risk.by_underlying).iterrows(),
        *(("Total", row) for _, row in risk.by_currency.reset_index().iterrows()),
    ]:
        cash = (shown(row[_UNITS[label][0]], _MONEY, _UNITS[label][1]) for label in labels)
        rows.append([name, row["currency"], shown(row.get("beta"), "g"), shown(row["value"], _MONEY), *cash])
    totals = Listing("The account", ["Underlying", "Currency", "Beta", "Value", *labels], rows, (0, 1))
    return [*explained(risk), totals, *([ladders(risk)[0], decay(risk)] if len(risk.by_currency) == 1 else [])]


def _described(row: Any) -> str:
    if row["product"] == "stock":
        return row["symbol"] or "stock"
    days = f"{365 * row['expiry']:.0f}d"
    terms = f"{days} {row['strike']:g} {row['kind']}"
    walls = " or ".join(f"{row[name]:g}" for name in ("barrier", "lower", "upper") if row.get(name, 0) > 0)
    if row["product"] in ("barrier", "double barrier"):
        return f"{terms}, {row['knock']} at {walls}" + ", American" * (row["exercise"] == "american")
    if row["product"] == "touch":
        return f"{days} {'no-' * (row['pay'] == 'untouched')}touch at {walls}"
    if row["product"] == "forward start":
        return f"{days} {row['moneyness']:.0%} {row['kind']}, struck in {365 * row['start']:.0f}d"
    if row["product"] == "contract":
        return f"{days} {row['contract']}"
    return (row["symbol"] or terms) if row["product"] == "option" else f"{terms}, {row['product']}"


def positions(risk: "Risk") -> Listing:
    units = [label for label in _UNITS if label not in ("Cash delta", "Rho a point")]
    of_model = ["model_delta"] * ("model_delta" in risk.positions)
    rows = [
        [
            str(row["line"]),
            _described(row),
            *(shown(row[name], ",.10g") for name in ("quantity", "multiplier")),
            shown(row["price"], ",.4f") if row["status"] != "expired" else row["status"],
            shown(row["value"], _MONEY),
            *map(_traders_units(row).__getitem__, units),
            *(shown(row[name], _MONEY) for name in of_model),
        ]
        for row in risk.positions.to_dict("records")
    ]
    headers = ["Line", "Position", "Quantity", "Multiplier", "Price", "Value", *units, *["Model delta"] * len(of_model)]
    return Listing("Positions", headers, rows, (1,))


def model_risk(risk: "Risk") -> list[Listing]:
    if not (labels := range_labels(risk.positions)):
        return []
    rows = [
        [_described(row), *(shown(row[name], ",.4f") for name in ("price", *labels))]
        for row in risk.positions.dropna(subset="price_low").to_dict("records")
    ]
    return [Listing("Prices among models that fit as well", ["Position", "Price", *labels.values()], rows)]


def explained(risk: "Risk") -> list[Listing]:
    if risk.explained is None:
        return []
    table, names = risk.explained.drop(columns="line"), [*map(_described, risk.positions.to_dict("records"))]
    if risk.by_underlying is not None:
        table = table.groupby("underlying").agg(lambda each: each.sum(skipna=False))
        names = [*table.index]
    amounts = [*table.to_numpy()]
    if risk.by_underlying is None or len(risk.by_currency) == 1:
        names, amounts = [*names, "Total"], [*amounts, table.sum(skipna=False).to_numpy()]
    rows = [[name, *(shown(cell, _MONEY) for cell in row)] for name, row in zip(names, amounts, strict=True)]
    return [
        Listing("The profit, explained", ["Position", *(name.replace("_", " ").capitalize() for name in table)], rows)
    ]


def scenarios(risk: "Risk") -> Listing:
    rows = [
        [row.scenario, shown(row.pnl, _MONEY), shown(row.hedged_pnl, _MONEY)] for row in risk.scenarios.itertuples()
    ]
    return Listing("The skew and the term structure", ["Scenario", "Profit", "With the hedge"], rows)


def vega_by_expiry(risk: "Risk") -> Listing:
    names = risk.vega_by_expiry.columns[2:]
    rows = [
        [
            row["date"] or "",
            shown(row["expiry"], ".1f", 365),
            *(shown(row[name], _MONEY, 0.01) for name in names),
        ]
        for row in risk.vega_by_expiry.to_dict("records")
    ]
    return Listing("Vega by expiry", ["Expiry", "Days", *["Vega a point", "Model vega"][: len(names)]], rows)


def decay(risk: "Risk") -> Listing:
    rows = [[f"{row.days:g}", shown(row.value, _MONEY), shown(row.pnl, _MONEY)] for row in risk.decay.itertuples()]
    return Listing("As the days pass, with the spot and vols unchanged", ["Days", "Value", "Profit"], rows, ())


def hedge(risk: "Risk") -> Listing:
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


def ladders(risk: "Risk") -> list[Listing]:
    style = "z,.0f" if risk.ladder.abs().max(axis=None) > 1000 else _MONEY

    def listing(title: str, ladder: pd.DataFrame) -> Listing:
        rows = [[f"{100 * move:+g}%", *(shown(cell, style) for cell in row)] for move, row in ladder.iterrows()]
        return Listing(title, ["Spot", *(f"Vol {100 * move:+g}" for move in ladder.columns)], rows, ())

    return [listing("Profit and loss", risk.ladder), listing("With the hedge", risk.hedged_ladder)]
