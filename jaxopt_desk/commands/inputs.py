"""The options, the market and the model of a command, from a table's columns, the flags and a saved fit."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.quotes.dividends import schedule_of
from calibration.results.clock import Clock
from calibration.results.names import model_named
from calibration.results.saved import SavedFit
from jaxopt_desk.commands import terminal
from jaxopt_desk.commands.values import dividends
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Futures, domains, known_units, named_models


def dividends_from(flag: list[str] | None, clock: Clock) -> jp.Dividends | None:
    if (schedule := schedule_of(dividends(flag), clock.venue.aware(clock.now))) is None:
        return None
    if np.isnan(schedule.amounts).any():
        raise InputError(
            "--dividend needs WHEN:AMOUNT here, as in 40d:1.5. Only calibrate has quotes to imply it from."
        )
    return jp.Dividends(schedule.times, schedule.amounts)


def assemble(
    options: pd.DataFrame,
    saved: SavedFit | None,
    market: dict[str, Any],
    model: str | None,
    parameters: dict[str, float],
    future: bool = False,
) -> tuple[pd.DataFrame, jp.Market, jp.Model]:
    if "vol" in options:
        if saved is None and (model is None or "vol" in domains.domains_of(model_named(model))):
            parameters = {"vol": 0.2} | parameters  # each row's own replaces it
        else:
            terminal.warn(
                f"The file's vol column is not used: the prices come from {'the fit' if saved else model}. "
                f"To price each row at its own vol, leave out {'--fit' if saved else '--model'}."
            )
            options = options.drop(columns="vol")
    if saved and (beyond := (options["expiry"] > 1.001 * (last := saved.expiries[-1]["expiry"])).sum()):
        terminal.warn(
            f"The fit's last expiry is in {365 * last:.0f} days, so it is extrapolating for {beyond} of the options."
        )
    given = {name: value for name, value in market.items() if value is not None}
    with known_units():
        return options, _market(saved, given, options, future), _model(saved, model, parameters)


def parameter_domains() -> dict[str, domains.Domain]:
    return {name: domain for kind in named_models() for name, domain in domains.domains_of(kind).items()}


def flag_for(parameter: str) -> str:
    return "--" + parameter.replace("_", "-")


def completed(options: pd.DataFrame, kind: str | None, exercise: str) -> pd.DataFrame:
    if "kind" not in options and kind is None:
        raise InputError("Say whether to price calls or puts: pass --kind call, put or straddle.")
    styles = options["exercise"].replace("", exercise.lower()) if "exercise" in options else exercise.lower()
    return options.assign(kind=options["kind"] if "kind" in options else str(kind).lower(), exercise=styles)


def _market(saved: SavedFit | None, given: dict[str, Any], options: pd.DataFrame, future: bool) -> jp.Market:
    if saved is None and (
        missing := [f"--{name}" for name in ("spot", "rate") if name not in given and name not in options]
    ):
        raise InputError(f"The market is incomplete: pass {' and '.join(missing)}, or --fit.")
    market = saved.market.checked() if saved else jp.Market(1.0, 0.0)
    if future and not isinstance(market, Futures):
        if saved and "spot" not in given and "spot" not in options:
            raise InputError("The fit is not on futures, so give the future's price, as in --future --spot 70.")
        market = jp.Market.future(market.spot, market.rate)
    if isinstance(market, Futures) and ("dividend_yield" in given or "dividend_yield" in options):
        raise InputError("A future has no dividend yield: its price already allows for one. Leave it out.")
    return dataclasses.replace(market, **given)  # type: ignore[type-var]


def _model(saved: SavedFit | None, name: str | None, given: dict[str, float]) -> jp.Model:
    if not (saved or name or given):
        raise InputError("There is no model: pass --fit, or parameters such as --vol 0.2.")
    plain = [kind for kind in named_models() if not domains.domains_of(kind, True)]
    closest = min(plain, key=lambda kind: len(given.keys() ^ domains.domains_of(kind).keys()))
    kind = model_named(name) if name else type(saved.model) if saved else closest
    values = (saved.model.parameters if saved and type(saved.model) is kind else {}) | given
    if kind not in plain and values.keys() == given.keys():
        raise InputError(f"{kind.__name__} has more parameters than flags can give. Pass --fit.")
    for complaint, names in [
        ("has no", given.keys() - {field.name for field in dataclasses.fields(kind)}),  # type: ignore[arg-type]
        ("also needs", domains.domains_of(kind).keys() - values),
    ]:
        if names:
            raise InputError(f"{kind.__name__} {complaint} {', '.join(map(flag_for, sorted(names)))}.")
    return kind(**values)
