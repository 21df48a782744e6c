"""`jaxopt-pricing demo`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

import jaxopt_pricing as jp
from calibration import synthetic
from calibration.series import Request
from jaxopt_desk.cli import terminal
from jaxopt_desk.cli.calibrate import fit_one_date
from jaxopt_desk.cli.flags import flag
from jaxopt_desk.cli.price import price_listing
from jaxopt_desk.portfolio import valued


def demo(
    file: Annotated[
        Path | None, typer.Argument(help="Your own chain, in place of the synthetic one.", readable=False)
    ] = None,
    out: Annotated[Path | None, flag("Write fit.json, chain.csv and report.html here.", metavar="DIR")] = None,
) -> None:
    """Fit Bates to a synthetic chain, then price options with Greeks from the fit."""
    with terminal.progress() as progress:
        request = Request.of({"progress": progress})
        dated, _ = request.read([file or synthetic.synthetic_quotes()])
        latest = list(dated.values())[-1]
        fit = fit_one_date(request, latest if file else latest._replace(name="a synthetic chain"), jp.Bates, out, False)
        if file is None:
            truth = ", ".join(f"{name} {value:g}" for name, value in synthetic.MODEL.parameters.items())
            terminal.say(f"The synthetic chain was made from {truth}.")

        progress("Compiling the Greeks")
        strikes = [float(f"{fit.market.spot * share:.3g}") for share in np.linspace(0.9, 1.1, 5)]
        options = pd.DataFrame([{"strike": strike, "expiry": expiry} for expiry in (0.25, 1.0) for strike in strikes])
        options = options.assign(
            kind=np.where(options["strike"] < 0.99 * fit.market.spot, "put", "call"), exercise="european"
        )
        table = valued(options, fit.market, fit.model)
    terminal.show(price_listing(table)._replace(title="Priced from the fit"))
