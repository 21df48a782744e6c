"""`jaxopt-pricing compare`."""

import json as json_format
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from calibration.readers.cells import Format
from calibration.readers.options import read_options
from calibration.report.files import check_writable, csv_text, write_files
from calibration.report.tables import Listing, shown
from calibration.results.saved import jsonable, load_fit
from jaxopt_desk import comparison
from jaxopt_desk.cli import flags, terminal
from jaxopt_desk.cli.flags import MARKET, flag
from jaxopt_desk.cli.inputs import assemble, completed, valuation_time
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains


def compare(
    file: Annotated[
        Path | None, typer.Argument(help="Your own options, as for price. The default is 81 puts.", readable=False)
    ] = None,
    method: Annotated[list[str] | None, flag("Only these methods or families, as in binomial,approximation.")] = None,
    out: Annotated[
        Path, flag("Write compare.png and compare.csv here. The default is this directory.", metavar="DIR")
    ] = Path(),
    json: flags.Json = False,
    fit: Annotated[Path | None, flag("Take the model and the market from this fit.json.", MARKET)] = None,
    vol: Annotated[
        float | None, flags.annual("--vol", domains.VOL, "The Black-Scholes vol, if the file has none.", MARKET)
    ] = None,
    spot: flags.Spot = None,
    rate: flags.Rate = None,
    dividend_yield: flags.Yield = None,
    date: Annotated[str | None, flag("Today, if expiries are dates. The default is the fit's.", MARKET)] = None,
    kind: Annotated[str | None, flag("If the file has none.", MARKET, metavar="call|put")] = None,
    columns: flags.Columns = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    vol_unit: flags.VolUnit = None,
    rate_unit: flags.RateUnit = None,
    expiry_unit: flags.ExpiryUnit = None,
) -> None:
    """Show error against time for every American method. All of them take a few minutes."""
    from calibration.report import charts
    from calibration.report.saving import png

    methods, saved = comparison.chosen_methods(flags.items(method)), load_fit(fit) if fit else None
    market = {"spot": spot, "rate": rate, "dividend_yield": dividend_yield}
    if file is None and (saved or any(value is not None for value in (vol, kind, *market.values()))):
        raise InputError("The 81 puts have their own markets and vols. To use yours, give a file of options too.")
    stated = Format(flags.pairs("--columns", columns), decimal, date_order, vol_unit, rate_unit, expiry_unit)
    now = valuation_time(date, saved)
    options = completed(read_options(file, stated, now), kind, "american") if file else comparison.thesis_puts()
    if (options["exercise"] != "american").any():
        raise InputError("compare runs the American methods, but some of these options are not American.")
    inputs = assemble(options, saved, market, None, {} if vol is None else {"vol": vol})
    check_writable(out)
    with terminal.progress() as progress:
        table = comparison.compare(*inputs, methods, progress)
    write_files(out, {"compare.csv": csv_text(table), "compare.png": png(charts.error_against_time(table))})
    if json:
        for row in table.to_dict("records"):
            print(json_format.dumps(jsonable(row)))
    else:
        terminal.show(_listing(table, len(options)))
        terminal.say(f"Saved {out / 'compare.png'} and {out / 'compare.csv'}")


def _listing(table: pd.DataFrame, count: int) -> Listing:
    rows = [
        [
            row.method,
            shown(row.rms_error, ".1e"),
            shown(row.max_error, ".1e"),
            shown(row.seconds_each, ",.1f", 1e6),
            shown(row.compile_seconds, ".1f"),
            row.note,
        ]
        for row in table.itertuples()
    ]
    headers = ["Method", "RMS error", "Worst", "Microseconds each", "Compiling, s", "Note"]
    return Listing(f"{count} American options, fastest first", headers, rows, (0, 5))
