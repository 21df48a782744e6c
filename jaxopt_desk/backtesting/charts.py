"""The charts of a backtest."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from calibration.display import Pictures
from calibration.report.charts import label_axes, panel
from calibration.report.pictures import pictures
from jaxopt_desk.backtesting.scores import Scores


def pictures_of(models: dict[str, Scores], labels: dict[str, str]) -> Pictures:
    """The `labels` name the deltas."""
    daily = next(iter(models.values())).daily
    return pictures("", [_hedging(daily, labels), _stickiness(daily), _pricing(models)], is_wide=True)


def _hedging(daily: pd.DataFrame, labels: dict[str, str]) -> Figure:
    figure, axes = panel()
    for name, label in ({"black": "Black-Scholes"} | labels).items():
        style = {"color": "black", "linestyle": ":", "zorder": 3} if name == "black" else {}
        axes.plot(np.arange(len(daily)) + 1, daily[name].cumsum() / daily["black"].sum(), label=label, **style)
    label_axes(axes, "Squared hedging error so far", "Nights", "Over Black-Scholes's total", legend=True)
    return figure


def _stickiness(daily: pd.DataFrame) -> Figure:
    figure, axes = panel()
    axes.plot(np.arange(len(daily)) + 1, daily["stickiness"], marker=".")
    axes.axhline(1, color="grey", linestyle=":")
    label_axes(axes, "Stickiness, learned from earlier days", "Nights", "1 is sticky strike")
    return figure


def _pricing(models: dict[str, Scores]) -> Figure:
    figure, axes = panel()
    for name, scores in models.items():
        errors = 100 * np.sqrt(scores.daily["vol_error"] / scores.daily["options"])
        axes.plot(np.arange(len(errors)) + 1, errors, marker=".", label=name)
    axes.set_ylim(bottom=0)
    label_axes(axes, "The next day's pricing error", "Nights", "RMS, vol points", legend=True)
    return figure
