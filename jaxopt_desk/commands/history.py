"""`jaxopt-pricing history`."""

import json as json_format
from typing import Any

from calibration.display import Listing
from calibration.fitting.returns import ASSUMPTION, fit_variance_gamma
from calibration.results.saved import jsonable
from jaxopt_desk.commands import terminal, values


def run(asked: Any) -> None:
    with terminal.progress() as progress:
        progress("Fitting the returns")
        fit = fit_variance_gamma(
            asked.file,
            periods_per_year=asked.periods_per_year,
            columns=values.pairs("--columns", asked.columns),
            decimal=asked.decimal,
            date_order=asked.date_order,
        )
    for warning in fit.warnings:
        terminal.warn(warning)
    if asked.json:
        found = vars(fit) | {
            "model": fit.model.model_names[0],
            "parameters": fit.model.parameters,
            "p_value": fit.p_value,
        }
        print(json_format.dumps(jsonable(found | {"assumption": ASSUMPTION})))
        return
    terminal.say(
        f"Variance gamma, fitted to {fit.returns:,} returns of {asked.file.name}, {fit.periods_per_year:g} a year",
        "bold",
    )
    numbers = fit.model.parameters | {"drift": fit.drift}
    rows = [[name, f"{value:.4g}", f"{fit.standard_errors[name]:.2g}"] for name, value in numbers.items()]
    terminal.show(Listing("Annual parameters", ["Parameter", "Value", "Standard error"], rows, (0,)))
    verdict = "fits better than" if fit.p_value < 0.01 else "does not clearly beat"
    terminal.say(f"Log-likelihood: {fit.log_likelihood:,.1f}, against {fit.normal_log_likelihood:,.1f} for the normal.")
    terminal.say(f"It {verdict} the normal, whose vol is {fit.normal_vol:.4g} (p = {fit.p_value:.2g}).")
    terminal.say(ASSUMPTION)
    given = " ".join(f"--{name} {value:.6g}" for name, value in fit.model.parameters.items())
    terminal.say(
        f"To use it: jaxopt-pricing price --spot {fit.last_close:g} {given} --rate R --strike K --expiry T --kind put"
    )
