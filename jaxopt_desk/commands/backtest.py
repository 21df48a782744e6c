"""`jaxopt-pricing backtest`."""

import json
from typing import Any

from jaxopt_desk.backtesting.result import report_of
from jaxopt_desk.backtesting.running import backtest
from jaxopt_desk.commands import terminal, values
from jaxopt_pricing.toolkit import known_units


def run(asked: Any) -> None:
    models, keywords = list(dict.fromkeys(values.items(asked.model))) or ["term-bates"], values.reading_of(asked)
    with terminal.progress() as progress, known_units():
        found = backtest(values.expanded(asked.files), models, out=asked.out, progress=progress, **keywords)
    if asked.json:
        for warning in report_of(found).warnings or ():
            terminal.warn(warning)
        print(json.dumps(found.to_dict(), allow_nan=False))
        return
    terminal.show_report(report_of(found))
    if asked.out:
        terminal.say(f"Saved backtest.html, backtest.json and the fits in {asked.out}")
