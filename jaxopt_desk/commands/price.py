"""`jaxopt-pricing price`."""

import dataclasses
import json as json_format
from typing import Any

import pandas as pd

from calibration.display import Listing, shown
from calibration.marking.listed import GREEKS
from calibration.readers.cells import Format
from calibration.readers.dates import parse_stamp, years_until
from calibration.readers.options import LONGEST_BARE_EXPIRY, read_options
from calibration.readers.venues import CLOSE
from calibration.report.files import csv_text
from calibration.results.clock import Clock
from calibration.results.names import name_key
from calibration.results.saved import SavedFit, jsonable, load_fit
from jaxopt_desk.book.basis import Basis
from jaxopt_desk.book.valuing import range_labels
from jaxopt_desk.commands import terminal, values
from jaxopt_desk.commands.exotics import valued_exotics
from jaxopt_desk.commands.inputs import assemble, completed, dividends_from, flag_for, parameter_domains
from jaxopt_desk.portfolio import EVERYTHING, valued
from jaxopt_desk.positions.statement import has_exotics
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import METHODS, Futures

_OF_MODEL = "delta", "vega", "theta"  # shown beside the market's


def run(asked: Any) -> None:
    parameters: Any = {
        name: values.share(flag_for(name), text, domain)
        for name, domain in parameter_domains().items()
        if (text := getattr(asked, name, None)) is not None
    }
    stated = values.format_of(asked)
    saved = load_fit(asked.fit) if asked.fit else None
    clock = Clock.of(saved, asked.date)
    if asked.file and (asked.strike or asked.expiry):
        raise InputError("Give either a file of options or --strike and --expiry, and not both.")
    if not (asked.file and has_exotics(asked.file, stated.columns)):
        if asked.mixing is not None:
            raise InputError("--mixing is for a file of exotics with --fit. It does not change listed options' prices.")
        table, model = _vanillas(asked, stated, saved, clock, parameters)
    else:
        changes = [*parameters, asked.rate, asked.dividend_yield, asked.model, asked.method, asked.dividend or None]
        if not saved or any(change is not None for change in changes):
            raise InputError("Exotics are priced from --fit alone, with no flags for the rates, model or method.")
        basis = Basis(saved, None, saved.underlying, clock).marked(asked.spot, asked.stickiness)
        table, model = valued_exotics(asked.file, stated, basis, asked), saved.model
    if asked.json:
        for row in table.to_dict("records"):
            print(json_format.dumps(jsonable(row)))
    elif asked.csv:
        print(csv_text(table), end="")
    else:
        leading = ", with market Greeks" * bool(saved and "delta" in table)
        mixing = "" if asked.mixing is None else f" at a mixing of {asked.mixing:g}"
        terminal.show(price_listing(table)._replace(title=f"Under {type(model).__name__}{mixing}{leading}"))


def _vanillas(asked: Any, stated: Format, saved: SavedFit | None, clock: Clock, parameters: Any) -> tuple[Any, Any]:
    """The table, and the model that it is under."""
    options = (
        read_options(asked.file, stated, clock)
        if asked.file
        else _from_flags(asked.strike, asked.expiry, stated, clock)
    )
    options = completed(options, asked.kind, asked.exercise or (saved.exercise if saved else "european"))
    given = values.market_of(asked) | {"dividends": dividends_from(asked.dividend, clock)}
    method, tables = asked.method and _method_named(asked.method), []
    is_shown = not (asked.json or asked.csv)  # so the rest need not be compiled
    only, of_model = (GREEKS[:5], _OF_MODEL) if is_shown else (EVERYTHING, EVERYTHING)
    only, of_model = only * asked.greeks, of_model * (asked.greeks and asked.model_greeks)
    # A fit is moved to each spot, unless it only lends its parameters to another model or to a future.
    is_moved = saved and not (parameters or asked.model or (asked.future and not isinstance(saved.market, Futures)))
    by_spot = options.groupby("spot") if is_moved and "spot" in options else [(asked.spot, options)]
    with terminal.progress() as progress:
        progress("Pricing")
        for spot, rows in by_spot:
            fit = saved and Basis(saved, None, "", clock).marked(spot if is_moved else None, asked.stickiness).fit
            inputs = assemble(rows, fit, given, asked.model, parameters, asked.future)
            marks = (fit._marks if is_moved else dataclasses.replace(fit._marks, earlier=None)) if fit else None
            tables.append(valued(*inputs, method, only, asked.seed, marks, asked.stickiness, of_model))
    return pd.concat(tables).sort_index(), inputs[2]


def price_listing(table: pd.DataFrame) -> Listing:
    words = [name for name in ("symbol", "product", "kind", "exercise") if name in table]
    shown_too = [*(range_labels(table) or ["stderr"]), *GREEKS[:5], *(f"model_{name}" for name in _OF_MODEL)]
    numbers = [name for name in ("strike", "expiry", "price", *shown_too) if name in table]
    styles = {"strike": "g", "price": ".7g"}
    rows = [
        [*(row[name] for name in words), *(shown(row[name], styles.get(name, ".4g")) for name in numbers)]
        for row in table.to_dict("records")
    ]
    return Listing(
        "",
        [name.removeprefix("price_").replace("_", " ").capitalize() for name in words + numbers],
        rows,
        tuple(range(len(words))),
    )


def _from_flags(strike: list[str] | None, expiry: list[str] | None, stated: Format, clock: Clock) -> pd.DataFrame:
    if not (values.items(strike) and values.items(expiry)):
        raise InputError("Say what to price: pass --strike, --expiry and --kind, or a file of options.")
    strikes = [values.number("--strike", text) for text in values.items(strike)]
    expiries = [_years_to(text, stated, clock) for text in values.items(expiry)]
    return pd.DataFrame([{"strike": strike, "expiry": expiry} for expiry in expiries for strike in strikes])


def _years_to(text: str, stated: Format, clock: Clock) -> float:
    if (stamp := parse_stamp(text, stated.date_order, "--expiry")) and clock.now:
        if not stamp.has_time and sum(each.date() == stamp.moment.date() for each in clock.settlements) > 1:
            terminal.warn(f"The fit has two expiries on {text}, and this is the later. Add 09:30 for the morning's.")
        return clock.years(stamp)
    years, is_bare = years_until("--expiry", text, None, CLOSE, stated.date_order), not text[-1].isalpha()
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
