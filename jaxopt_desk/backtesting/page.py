"""`backtest.html`."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from calibration.display import shown
from calibration.report.charts import label_axes, panel
from calibration.report.files import write_files
from calibration.report.markup import document, image, sections
from jaxopt_desk.backtesting.overnight import LEAST_DAYS, LEAST_DELTA
from jaxopt_desk.backtesting.result import DELTA_NAMES, Findings, listings

_METHOD = (
    f"Options out of the money, of {100 * LEAST_DELTA:g} delta and {LEAST_DAYS} days or more, are hedged overnight. "
    "Each ± is a standard error, from resampling whole days."
)


def save_backtest(found: Findings, directory: Path) -> None:
    charts = "".join(image(chart(found)) for chart in (_hedging, _stickiness, _pricing))
    body = f'<div class="charts wide">{charts}</div>{sections(*listings(found))}'
    figures = [(f"Gain: {DELTA_NAMES[name].lower()}", shown(gain, "z.0%")) for name, gain in found.hedging_gain.items()]
    skipped = [f"{day} was skipped. {reason}" for day, reason in found.skipped.items()]
    page = document(found.title, [_METHOD, found.advice], figures, skipped, body)
    write_files(directory, {"backtest.json": json.dumps(found.to_dict(), indent=2) + "\n", "backtest.html": page})


def _hedging(found: Findings) -> Figure:
    (figure, axes), daily = panel(), found.first.daily
    for name, label in ({"black": "Black-Scholes"} | DELTA_NAMES).items():
        style = {"color": "black", "linestyle": ":", "zorder": 3} if name == "black" else {}
        axes.plot(np.arange(len(daily)) + 1, daily[name].cumsum() / daily["black"].sum(), label=label, **style)
    label_axes(axes, "Squared hedging error so far", "Nights", "Over Black-Scholes's total", legend=True)
    return figure


def _stickiness(found: Findings) -> Figure:
    (figure, axes), daily = panel(), found.first.daily
    axes.plot(np.arange(len(daily)) + 1, daily["stickiness"], marker=".")
    axes.axhline(1, color="grey", linestyle=":")
    label_axes(axes, "Stickiness, learned from earlier days", "Nights", "1 is sticky strike")
    return figure


def _pricing(found: Findings) -> Figure:
    figure, axes = panel()
    for name, scores in found.models.items():
        errors = 100 * np.sqrt(scores.daily["vol_error"] / scores.daily["options"])
        axes.plot(np.arange(len(errors)) + 1, errors, marker=".", label=name)
    axes.set_ylim(bottom=0)
    label_axes(axes, "The next day's pricing error", "Nights", "RMS, vol points", legend=True)
    return figure
