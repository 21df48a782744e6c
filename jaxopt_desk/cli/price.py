"""`jaxopt-pricing price`."""

import datetime as dt
import inspect
import json as json_format
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from calibration.readers.cells import Format
from calibration.readers.dates import parse_stamp, years_until
from calibration.readers.options import LONGEST_BARE_EXPIRY, read_options
from calibration.readers.symbols import CLOSE
from calibration.report.files import csv_text
from calibration.report.tables import Listing, shown
from calibration.results.names import name_key
from calibration.results.saved import jsonable, load_fit
from jaxopt_desk.cli import flags, terminal
from jaxopt_desk.cli.flags import MARKET, flag
from jaxopt_desk.cli.inputs import assemble, completed, dividends_from, flag_for, valuation_time
from jaxopt_desk.portfolio import GREEKS, valued
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import METHODS, domains, named_models

OPTION, MODEL = "The option", "The model"


def price(
    file: Annotated[
        Path | None, typer.Argument(help="A table of options: strike, expiry, kind and so on.", readable=False)
    ] = None,
    strike: Annotated[list[str] | None, flag("One strike, or several with commas between.", OPTION)] = None,
    expiry: Annotated[list[str] | None, flag("Years, a tenor such as 30min, 30d or 6m, or a date.", OPTION)] = None,
    kind: Annotated[str | None, flag("", OPTION, metavar="call|put|straddle")] = None,
    exercise: Annotated[
        str | None, flag("european, american or bermudan:N. The default is the fit's, or european.", OPTION)
    ] = None,
    fit: Annotated[Path | None, flag("Take the model and the market from this fit.json.", MODEL)] = None,
    model: Annotated[str | None, flag("By default, the one that has the given parameters.", MODEL)] = None,
    spot: flags.Spot = None,
    rate: flags.Rate = None,
    dividend_yield: flags.Yield = None,
    dividend: flags.Dividend = None,
    future: flags.Future = False,
    date: Annotated[str | None, flag("Today, if expiries are dates. The default is the fit's.", MARKET)] = None,
    method: Annotated[str | None, flag("A method's name, such as binomial. The default is the fastest.")] = None,
    seed: Annotated[int, flag("For a simulation method. The default is 0.")] = 0,
    greeks: Annotated[bool, flag("Greeks take longer to compile than prices.")] = True,
    format: Annotated[str, flag("The default is table.", metavar="table|csv|json")] = "table",
    json: flags.Json = False,
    csv: Annotated[bool, flag("Print CSV, and nothing else.", None, "--csv")] = False,
    columns: flags.Columns = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    vol_unit: flags.VolUnit = None,
    rate_unit: flags.RateUnit = None,
    expiry_unit: flags.ExpiryUnit = None,
    **parameters: Any,
) -> None:
    """Price options, with their Greeks. A table's own columns come before flags, and flags before the fit."""
    parameters = {name: value for name, value in parameters.items() if value is not None}
    domains.check_choice("--format", format, ("table", "csv", "json"))
    stated = Format(flags.pairs("--columns", columns), decimal, date_order, vol_unit, rate_unit, expiry_unit)
    saved = load_fit(fit) if fit else None
    now = valuation_time(date, saved)
    if file and (strike or expiry):
        raise InputError("Give either a file of options or --strike and --expiry, and not both.")
    options = read_options(file, stated, now) if file else _from_flags(strike, expiry, stated, now)
    options = completed(options, kind, exercise or (saved.exercise if saved else "european"))
    given = {"spot": spot, "rate": rate, "dividend_yield": dividend_yield, "dividends": dividends_from(dividend, now)}
    inputs = assemble(options, saved, given, model, parameters, future)
    with terminal.progress() as progress:
        progress("Compiling and pricing")
        table = valued(*inputs, method and _method_named(method), greeks, seed)
    if json or format == "json":
        for row in table.to_dict("records"):
            print(json_format.dumps(jsonable(row)))
    elif csv or format == "csv":
        print(csv_text(table), end="")
    else:
        terminal.show(price_listing(table)._replace(title=f"Under {type(inputs[2]).__name__}"))


def _add_parameter_flags(command: Any) -> None:
    """Replace a command's `**parameters` by a flag for each parameter of each model."""
    signature = inspect.signature(command)
    added = {
        name: Annotated[float | None, flags.annual(flag_for(name), domain, "", MODEL)]
        for kind in named_models()
        for name, domain in domains.domains_of(kind).items()
    }
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    new = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
        for name, hint in added.items()
    ]
    command.__signature__ = signature.replace(parameters=own + new)
    command.__annotations__ |= added


_add_parameter_flags(price)


def price_listing(table: pd.DataFrame) -> Listing:
    words = [name for name in ("symbol", "kind", "exercise") if name in table]
    numbers = [name for name in ("strike", "expiry", "price", "stderr", *GREEKS[:5]) if name in table]
    styles = {"strike": "g", "price": ".7g"}
    rows = [
        [*(row[name] for name in words), *(shown(row[name], styles.get(name, ".4g")) for name in numbers)]
        for row in table.to_dict("records")
    ]
    return Listing("", [name.title() for name in words + numbers], rows, tuple(range(len(words))))


def _from_flags(
    strike: list[str] | None, expiry: list[str] | None, stated: Format, now: dt.datetime | None
) -> pd.DataFrame:
    if not (flags.items(strike) and flags.items(expiry)):
        raise InputError("Say what to price: pass --strike, --expiry and --kind, or a file of options.")
    strikes = [flags.number("--strike", text) for text in flags.items(strike)]
    expiries = [_years_to(text, stated, now) for text in flags.items(expiry)]
    return pd.DataFrame([{"strike": strike, "expiry": expiry} for expiry in expiries for strike in strikes])


def _years_to(text: str, stated: Format, now: dt.datetime | None) -> float:
    years = years_until("--expiry", text, now, CLOSE, stated.date_order)
    is_bare = not (text[-1].isalpha() or parse_stamp(text, stated.date_order, "--expiry"))
    if is_bare and years > LONGEST_BARE_EXPIRY and not stated.expiry_unit:
        raise InputError(f"--expiry {text} would be {text} years. Write {text}d for days, or {text}y for years.")
    return years / 365 if is_bare and stated.expiry_unit == "days" else years


def _method_named(name: str) -> Any:
    known = {method.name.lower(): method for method in METHODS}
    if (method := known.get(name_key(name))) is None:
        raise InputError(
            f"There is no method called {name!r}. Choose from {', '.join(m.name for m in known.values())}."
        )
    return method
