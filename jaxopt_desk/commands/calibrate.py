"""`jaxopt-pricing calibrate`."""

import importlib
import re
from pathlib import Path
from typing import Any

import jaxopt_pricing as jp
from calibration.calibrating import kind_of
from calibration.fitting.recipes import recipe_for
from calibration.readers.quotes import Quotes
from calibration.report import tables
from calibration.report.files import check_writable
from calibration.report.layout import report_of
from calibration.results.names import model_named, names_of
from calibration.results.saved import SavedFit, load_fit
from calibration.runs.dates import Request
from jaxopt_desk.commands import terminal, values
from jaxopt_desk.commands.underlyings import fit_each_underlying
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains, in_background, known_units


def run(asked: Any) -> None:
    keywords = values.reading_of(asked) | {name: getattr(asked, name) for name in _PASSED_AS_GIVEN}
    is_of_all = asked.underlying == "all"
    start = asked.start and load_fit(
        min(asked.start.glob("*/fit.json"), default=asked.start) if is_of_all else asked.start
    )
    usual = type(start.model) if start else jp.TermBates
    kinds = list(dict.fromkeys(map(model_named, values.items(asked.model)))) or [usual]
    if start and kinds != [usual]:
        raise InputError(
            f"--start holds a fit of {names_of(usual)[0]}, and a refit keeps its model. Leave out --model."
        )
    keywords |= {
        "days": values.interval("--days", asked.days),
        "moneyness": values.interval("--moneyness", asked.moneyness),
        "prior": asked.prior and load_fit(asked.prior),
        "optimizer": _optimizer(asked.optimizer),
    }
    fixed = {name: values.number("--fix", text) for name, text in values.pairs("--fix", asked.fix).items()}
    bounds = {name: values.interval("--bound", text) for name, text in values.pairs("--bound", asked.bound).items()}
    with_events = [kind for kind in kinds if recipe_for(kind).follows_expiries]
    with terminal.progress() as keywords["progress"]:
        with known_units():  # a flag that looked like a percentage has been refused already
            requests = {
                kind: Request.of(
                    keywords
                    | {"fixed": _own(fixed, kind, kinds), "bounds": _own(bounds, kind, kinds)}
                    | {"events": values.items(asked.event) if kind in with_events or not with_events else None}
                )
                for kind in kinds
            }
        if is_of_all:
            if len(kinds) > 1:
                raise InputError("--underlying all fits one model. Give one --model.")
            fit_each_underlying(requests[kinds[0]], kinds[0], asked)
            return
        dated, failures = requests[kinds[0]].read(values.expanded(asked.files))
        if asked.out is not None:
            check_writable(asked.out)
        fits = []
        for kind, request in requests.items():
            folder = asked.out / names_of(kind)[0] if asked.out and len(kinds) > 1 else asked.out
            if len(dated) + len(failures) == 1:
                fits.append(fit_one_date(request, next(iter(dated.values())), start or kind, folder, asked.json))
            else:
                _fit_dates(request, dated, failures, start or kind, folder, asked.json, asked.shard)
    if len(fits) > 1 and not asked.json:
        terminal.show(tables.comparison(fits))


_PASSED_AS_GIVEN = "min_volume", "weights", "prior_weight", "loss", "loss_scale", "max_steps", "carry"


def _optimizer(name: str) -> Any:
    domains.check_choice("--optimizer", name, ("lm", "lbfgs", "adam"))
    if name == "lm":
        return None
    import optax  # slow to import

    return optax.lbfgs() if name == "lbfgs" else optax.adam(0.03)


def _own(settings: dict[str, Any], kind: type[jp.Model], kinds: list[type[jp.Model]]) -> dict[str, Any]:
    """The settings less those meant for another of the models. A name that none has stays, to be refused."""
    names = {each: set(each.__dataclass_fields__) for each in kinds}  # type: ignore[attr-defined]
    others = set().union(*names.values()) - names[kind]
    return {name: value for name, value in settings.items() if re.split(r"[.\[]", name)[0] not in others}


def fit_one_date(request: Request, quotes: Quotes, model: Any, out: Path | None, json: bool) -> SavedFit:
    if out is not None:
        # matplotlib loads while the fit runs.
        in_background(lambda: importlib.import_module("calibration.report.charts"))
    fit = (job := request.job(quotes, kind_of(model), earlier=model if isinstance(model, SavedFit) else None)).fit()
    if out is not None:
        job.progress("Drawing the report")
        fit.save(out)
    if json:
        _print_json(fit)
    else:
        terminal.show_report(report_of(fit))
        terminal.say(f"Saved fit.json, chain.csv and report.html in {out}\n".rstrip() if out else "")
    return fit


def _fit_dates(
    request: Request,
    dated: dict[str, Quotes],
    failures: dict[str, str],
    model: Any,
    out: Path | None,
    json: bool,
    shard: bool,
) -> None:
    history = request.fit_all(dated, failures, model, out, shard, _print_json if json else _print_warnings)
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
