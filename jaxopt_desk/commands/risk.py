"""`jaxopt-pricing risk`."""

import json
from typing import Any

from calibration.report.files import check_writable
from jaxopt_desk.book.listings import report_of
from jaxopt_desk.book.risk import risk
from jaxopt_desk.commands import terminal, values
from jaxopt_pricing.toolkit import domains

_OF_THE_BOOK = "spot", "stickiness", "since", "underlying", "skip_unfitted", "model_greeks", "mixing"
_OF_THE_FILE = "date", "decimal", "date_order", "expiry_unit"


def run(asked: Any) -> None:
    if asked.out:
        check_writable(asked.out)
    given: dict[str, Any] = {
        name: [values.share(f"--{name.replace('_', '-')}", text, domains.RATE) for text in values.items(texts)]
        for name in ("spot_moves", "vol_moves")
        if (texts := getattr(asked, name))
    }
    given |= {"days": [values.number("--days", text) for text in values.items(asked.days)]} if asked.days else {}
    given |= {name: getattr(asked, name) for name in (*_OF_THE_BOOK, *_OF_THE_FILE)}
    given["beta"] = {name: values.number("--beta", text) for name, text in values.pairs("--beta", asked.beta).items()}
    with terminal.progress() as progress:
        found = risk(
            asked.positions, asked.fit, columns=values.pairs("--columns", asked.columns), progress=progress, **given
        )
        if asked.out:
            progress("Drawing the page")
            found.save(asked.out)
    if asked.json:
        print(json.dumps(found.to_dict(), allow_nan=False))
        return
    terminal.show_report(report_of(found))
    if asked.out:
        terminal.say(f"Saved risk.csv and risk.html in {asked.out}")
