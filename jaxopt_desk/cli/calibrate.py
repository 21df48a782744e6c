"""`jaxopt-pricing calibrate`."""

import re
from pathlib import Path
from typing import Annotated, Any

import optax
import typer

import jaxopt_pricing as jp
from calibration.readers.quotes import Quotes
from calibration.report import tables
from calibration.report.files import check_writable
from calibration.results.names import model_choices, model_named, names_of
from calibration.results.saved import SavedFit, load_fit
from calibration.series import Request
from jaxopt_desk.cli import flags, terminal
from jaxopt_desk.cli.flags import FILE, MARKET, flag
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains, known_units

FIT, FILTER = "The fit", "Which quotes count"
_OPTIMIZERS = {"lm": lambda: None, "lbfgs": optax.lbfgs, "adam": lambda: optax.adam(0.03)}


def calibrate(
    files: Annotated[
        list[Path], typer.Argument(help="Option chains: CSV, text or .xlsx.", show_default=False, readable=False)
    ],
    model: Annotated[
        list[str] | None,
        flag(f"One of {model_choices()}. The default is bates. Give several to compare them."),
    ] = None,
    json: flags.Json = False,
    out: Annotated[Path | None, flag("Write fit.json, chain.csv and report.html here.", metavar="DIR")] = None,
    spot: flags.Spot = None,
    rate: flags.Rate = None,
    dividend_yield: flags.Yield = None,
    dividend: flags.Dividend = None,
    future: flags.Future = False,
    date: Annotated[str | None, flag("The quote date: picks one of several, or supplies it.", MARKET)] = None,
    exercise: Annotated[str | None, flag("Overrule the file's style.", MARKET, metavar="european|american")] = None,
    expiry: Annotated[str | None, flag("The expiry date, for a file that has none.", FILE)] = None,
    columns: flags.Columns = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    vol_unit: flags.VolUnit = None,
    rate_unit: flags.RateUnit = None,
    expiry_unit: flags.ExpiryUnit = None,
    days: Annotated[str | None, flag("Days to expiry, as in 14:730.", FILTER, metavar="LOW:HIGH")] = None,
    moneyness: Annotated[str | None, flag("Strike over forward, as in 0.8:1.2.", FILTER, metavar="LOW:HIGH")] = None,
    min_volume: Annotated[float | None, flag("The least volume.", FILTER)] = None,
    weights: Annotated[str | None, flag("The default is spread.", FILTER, metavar="spread|equal|vega")] = None,
    fix: Annotated[list[str] | None, flag("Hold a parameter, as in kappa=2.", FIT, metavar="NAME=VALUE")] = None,
    bound: Annotated[list[str] | None, flag("Bound one, as in xi=0.1:2.", FIT, metavar="NAME=LOW:HIGH")] = None,
    event: Annotated[
        list[str] | None,
        flag("The day of earnings or the like, for term-bates. Repeat it for more.", FIT, metavar="DATE"),
    ] = None,
    prior: Annotated[Path | None, flag("An earlier fit.json to pull toward.", FIT)] = None,
    prior_weight: Annotated[
        float | None, flag("How hard to pull. The default is 1. At 0, Bates has no pull to ordinary values.", FIT)
    ] = None,
    loss: Annotated[str | None, flag("The default suits the model.", FIT, metavar="squared|huber|cauchy")] = None,
    loss_scale: Annotated[float | None, flag("Vol errors beyond this count less. The default is 0.01.", FIT)] = None,
    optimizer: Annotated[str, flag("The default is lm, Levenberg-Marquardt.", FIT, metavar="lm|lbfgs|adam")] = "lm",
    max_steps: Annotated[int | None, flag("For each start.", FIT)] = None,
    shard: Annotated[bool, flag("Spread the dates over all devices.", FIT, "--shard")] = False,
) -> None:
    """Fit a model to an option chain, or to each date of several."""
    keywords = {name: value for name, value in locals().items() if name in _PASSED_AS_GIVEN}
    kinds = list(dict.fromkeys(map(model_named, flags.items(model)))) or [jp.TermBates if event else jp.Bates]
    domains.check_choice("--optimizer", optimizer, _OPTIMIZERS)
    keywords |= {
        "dividends": flags.dividends(dividend),
        "columns": flags.pairs("--columns", columns),
        "days": flags.interval("--days", days),
        "moneyness": flags.interval("--moneyness", moneyness),
        "prior": prior and load_fit(prior),
        "optimizer": _OPTIMIZERS[optimizer](),
    }
    fixed = {name: flags.number("--fix", text) for name, text in flags.pairs("--fix", fix).items()}
    bounds = {name: flags.interval("--bound", text) for name, text in flags.pairs("--bound", bound).items()}
    with terminal.progress() as keywords["progress"]:
        with known_units():  # a flag that looked like a percentage has been refused already
            requests = {
                kind: Request.of(
                    keywords
                    | {"fixed": _own(fixed, kind, kinds), "bounds": _own(bounds, kind, kinds)}
                    | {"events": flags.items(event) if kind is jp.TermBates or jp.TermBates not in kinds else None}
                )
                for kind in kinds
            }
        dated, failures = requests[kinds[0]].read(files)
        if out is not None:
            check_writable(out)
        fits = []
        for kind, request in requests.items():
            folder = out / names_of(kind)[0] if out and len(kinds) > 1 else out
            if len(dated) + len(failures) == 1:
                fits.append(fit_one_date(request, next(iter(dated.values())), kind, folder, json))
            else:
                _fit_dates(request, dated, failures, kind, folder, json, shard)
    if len(fits) > 1 and not json:
        terminal.show(tables.comparison(fits))


_PASSED_AS_GIVEN = {
    *("spot", "rate", "dividend_yield", "date", "exercise", "expiry", "decimal", "date_order", "vol_unit", "rate_unit"),
    *("expiry_unit", "min_volume", "weights", "prior_weight", "loss", "loss_scale", "max_steps", "future"),
}


def _own(values: dict[str, Any], kind: type[jp.Model], kinds: list[type[jp.Model]]) -> dict[str, Any]:
    """The values less those meant for another of the models. A name that none has stays, to be refused."""
    names = {each: set(each.__match_args__) for each in kinds}  # type: ignore[attr-defined]
    others = set().union(*names.values()) - names[kind]
    return {name: value for name, value in values.items() if re.split(r"[.\[]", name)[0] not in others}


def fit_one_date(request: Request, quotes: Quotes, kind: type[jp.Model], out: Path | None, json: bool) -> SavedFit:
    job = request.job(quotes, kind)
    fit = job.finish(job.first_run())
    if out is not None:
        job.progress("Drawing the report")
        fit.save(out)
    if json:
        _print_json(fit)
    else:
        terminal.show_fit(fit)
        terminal.say(f"Saved fit.json, chain.csv and report.html in {out}\n".rstrip() if out else "")
    return fit


def _fit_dates(
    request: Request,
    dated: dict[str, Quotes],
    failures: dict[str, str],
    kind: type[jp.Model],
    out: Path | None,
    json: bool,
    shard: bool,
) -> None:
    history = request.fit_all(dated, failures, kind, out, shard, _print_json if json else _print_warnings)
    if not history.fits:
        raise InputError(f"No date could be fitted. {next(iter(history.failures.values()))}")
    for day, reason in history.failures.items():
        terminal.warn(f"{day} was skipped. {reason}")
    if not json:
        terminal.show(tables.over_time(history.fits))
        terminal.say(f"Saved each date, history.csv and history.png in {out}" if out else "")


def _print_json(fit: SavedFit) -> None:
    print(fit.to_json(), flush=True)
    _print_warnings(fit)


def _print_warnings(fit: SavedFit) -> None:
    for warning in fit.warnings:
        terminal.warn(f"{(fit.quote_time or fit.source)[:10]}: {warning}")
