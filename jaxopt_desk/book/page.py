"""`risk.html` and `risk.csv`."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from calibration.display import escaped
from calibration.report.charts import MARKET_COLOUR, label_axes, panel
from calibration.report.files import csv_text, write_files
from calibration.report.markup import document, image, sections
from jaxopt_desk.book import listings
from jaxopt_desk.book.result import Assessment


def save_risk(risk: Assessment, directory: Path) -> None:
    write_files(directory, {"risk.csv": csv_text(risk.positions), "risk.html": _render(risk)})


def _render(risk: Assessment) -> str:
    if risk.by_underlying is None:
        return document(risk.title, risk.notes, listings.totals(risk), risk.warnings, _body(risk))
    parts = [sections(*listings.account(risk))]
    for own in risk.underlyings.values():
        parts += [f'<h1>{escaped(own.title)}</h1><p class="notes">{escaped(" ".join(own.notes))}</p>', _body(own)]
    figures = [(label, text) for label, text in listings.totals(risk) if text != "–"]
    return document(risk.title, risk.notes, figures, risk.warnings, "\n".join(parts))


def _body(risk: Assessment) -> str:
    charts = [_ladder(risk, risk.ladder, "Profit and loss"), _ladder(risk, risk.hedged_ladder, "With the hedge")]
    charts += [_vega(risk)] * bool(len(risk.vega_by_expiry))
    parts = [
        sections(*listings.explained(risk), listings.totals_table(risk)),
        f'<div class="charts wide">{"".join(map(image, charts))}</div>',
        sections(*listings.ladders(risk)),
        sections(listings.hedge(risk), listings.scenarios(risk), listings.decay(risk), listings.vega_by_expiry(risk)),
        sections(listings.positions(risk), *listings.model_risk(risk)),
    ]
    return "\n".join(parts)


def _ladder(risk: Assessment, ladder: pd.DataFrame, title: str) -> Figure:
    figure, axes = panel()
    colours = matplotlib.colormaps["coolwarm"](np.linspace(0, 1, len(ladder.columns)))
    for (move, profits), colour in zip(ladder.items(), colours, strict=True):
        axes.plot(100 * ladder.index, profits, color=colour if move else "black", label=f"Vol {100 * move:+g}")
    # Both ladders get one scale, so that the hedge's effect shows.
    both = pd.concat([risk.ladder, risk.hedged_ladder])
    axes.update_datalim([(0, both.min(axis=None)), (0, both.max(axis=None))])
    axes.yaxis.set_major_formatter("{x:,.10g}")
    label_axes(axes, title, "Move in the spot, %", "Profit", legend=True)
    return figure


def _vega(risk: Assessment) -> Figure:
    figure, axes = panel()
    axes.vlines(365 * risk.vega_by_expiry["expiry"], 0, risk.vega_by_expiry["vega"] / 100, MARKET_COLOUR, linewidth=4)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set_xlim(left=0)
    label_axes(axes, "Vega by expiry", "Days to expiry", "Vega a point")
    return figure
