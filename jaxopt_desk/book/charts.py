"""The charts of a book's risk."""

from typing import TYPE_CHECKING

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from calibration.display import Pictures
from calibration.report.charts import MARKET_COLOUR, label_axes, panel
from calibration.report.pictures import pictures

if TYPE_CHECKING:
    from jaxopt_desk.book.result import Risk


def pictures_of(risk: "Risk") -> Pictures:
    ladders = [_ladder(risk, risk.ladder, "Profit and loss"), _ladder(risk, risk.hedged_ladder, "With the hedge")]
    return pictures("", ladders + [_vega(risk)] * bool(len(risk.vega_by_expiry)), is_wide=True)


def _ladder(risk: "Risk", ladder: pd.DataFrame, title: str) -> Figure:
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


def _vega(risk: "Risk") -> Figure:
    figure, axes = panel()
    axes.vlines(365 * risk.vega_by_expiry["expiry"], 0, risk.vega_by_expiry["vega"] / 100, MARKET_COLOUR, linewidth=4)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set_xlim(left=0)
    label_axes(axes, "Vega by expiry", "Days to expiry", "Vega a point")
    return figure
