"""`jaxopt-pricing compare`."""

import json as json_format
from typing import Any

import pandas as pd

from calibration.display import Listing, shown
from calibration.readers.options import read_options
from calibration.report.files import check_writable, csv_text, write_files
from calibration.results.clock import Clock
from calibration.results.saved import jsonable, load_fit
from jaxopt_desk import comparison
from jaxopt_desk.commands import terminal, values
from jaxopt_desk.commands.inputs import assemble, completed
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains


def run(asked: Any) -> None:
    from calibration.report import charts
    from calibration.report.pictures import png

    methods, saved = comparison.chosen_methods(values.items(asked.method)), load_fit(asked.fit) if asked.fit else None
    market = values.market_of(asked)
    vol = values.share("--vol", asked.vol, domains.VOL)
    if asked.file is None and (saved or any(value is not None for value in (asked.vol, asked.kind, *market.values()))):
        raise InputError("The 81 puts have their own markets and vols. To use yours, give a file of options too.")
    stated = values.format_of(asked)
    now = Clock.of(saved, asked.date)
    options = (
        completed(read_options(asked.file, stated, now), asked.kind, "american")
        if asked.file
        else comparison.thesis_puts()
    )
    if (options["exercise"] != "american").any():
        raise InputError("compare runs the American methods, but some of these options are not American.")
    inputs = assemble(options, saved, market, None, {} if vol is None else {"vol": vol})
    check_writable(asked.out)
    with terminal.progress() as progress:
        table = comparison.compare(*inputs, methods, progress)
    write_files(asked.out, {"compare.csv": csv_text(table), "compare.png": png(charts.error_against_time(table))})
    if asked.json:
        for row in table.to_dict("records"):
            print(json_format.dumps(jsonable(row)))
    else:
        terminal.show(_listing(table, len(options)))
        terminal.say(f"Saved {asked.out / 'compare.png'} and {asked.out / 'compare.csv'}")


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
