"""`calibrate --underlying all`: a fit for each ticker, in a folder that `risk` takes."""

import threading
from typing import Any

from calibration.display import shown
from calibration.report.folders import worst_first
from calibration.results.saved import SavedFit
from calibration.runs.dates import Request
from calibration.runs.underlyings import Run
from jaxopt_desk.commands import terminal, values
from jaxopt_pricing import InputError


def fit_each_underlying(request: Request, model: Any, asked: Any) -> None:
    lock = threading.Lock()

    def finished(ticker: str, result: SavedFit | str, done: int, count: int) -> None:
        with lock:
            if isinstance(result, str):
                terminal.warn(f"[{done}/{count}] {ticker} was skipped. {result}")
                return
            terminal.log(f"[{done}/{count}] {ticker}: {shown(result.liquid_inside_spread, '.0%')} inside the spread")
            for warning in result.warnings:
                terminal.warn(f"{ticker}: {warning}")
            if asked.json:
                print(result.to_json(), flush=True)

    found = Run(request, model, asked.out, asked.start, asked.reports, finished).of(
        values.expanded(asked.files), asked.shard
    )
    if not found.fits:
        raise InputError("No underlying could be fitted.")
    if not asked.json:
        terminal.show(worst_first(found.to_frame()))
        terminal.say(f"Saved a folder for each, summary.csv and summary.html in {asked.out}" if asked.out else "")
