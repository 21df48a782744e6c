"""`jaxopt-pricing demo`."""

from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration import synthetic
from calibration.runs.dates import Request
from jaxopt_desk.book.listings import report_of
from jaxopt_desk.book.risk import risk
from jaxopt_desk.commands import terminal
from jaxopt_desk.commands.calibrate import fit_one_date
from jaxopt_desk.commands.price import price_listing
from jaxopt_desk.portfolio import valued


def run(asked: Any) -> None:
    with terminal.progress() as progress:
        request = Request.of({"progress": progress})
        dated, _ = request.read([asked.file or synthetic.synthetic_quotes()])
        latest = list(dated.values())[-1]
        fit = fit_one_date(
            request, latest if asked.file else latest._replace(name="a synthetic chain"), jp.Bates, asked.out, False
        )
        if asked.file is None:
            truth = ", ".join(f"{name} {value:g}" for name, value in synthetic.MODEL.parameters.items())
            terminal.say(f"The synthetic chain was made from {truth}.")

        progress("Taking the Greeks")
        strikes = [float(f"{fit.market.spot * share:.3g}") for share in np.linspace(0.9, 1.1, 5)]
        options = pd.DataFrame([{"strike": strike, "expiry": expiry} for expiry in (0.25, 1.0) for strike in strikes])
        options = options.assign(
            kind=np.where(options["strike"] < 0.99 * fit.market.spot, "put", "call"), exercise="european"
        )
        table = valued(options, fit.market, fit.model, marks=fit._marks)
        book = options[::3].assign(quantity=[-10, 5, 8, -12])
        found = risk(book, fit, progress=progress)
        if asked.out:
            found.save(asked.out)
    terminal.show(price_listing(table)._replace(title="Priced from the fit"))
    terminal.say()
    terminal.show_report(report_of(found)._replace(title="Risk of a synthetic book"))
