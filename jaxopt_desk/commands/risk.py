"""`jaxopt-pricing risk`."""

import json
from typing import Any

from calibration.report.files import check_writable
from calibration.report.tables import Listing
from jaxopt_desk.book import listings
from jaxopt_desk.book.assessing import Risk, risk
from jaxopt_desk.commands import terminal, values
from jaxopt_pricing.toolkit import domains


def run(asked: Any) -> None:
    if asked.out:
        check_writable(asked.out)
    given: dict[str, Any] = {
        name: [values.share(f"--{name.replace('_', '-')}", text, domains.RATE) for text in values.items(texts)]
        for name in ("spot_moves", "vol_moves")
        if (texts := getattr(asked, name))
    }
    given |= {"days": [values.number("--days", text) for text in values.items(asked.days)]} if asked.days else {}
    given |= {name: getattr(asked, name) for name in ("date", "decimal", "date_order", "expiry_unit")}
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
    show_risk(found)
    if asked.out:
        terminal.say(f"Saved risk.csv and risk.html in {asked.out}")


def show_risk(found: Risk) -> None:
    terminal.say(found.title, "bold")
    for note in found.notes:
        terminal.say(note)
    (labels, amounts), (before, after) = zip(*listings.totals(found), strict=True), listings.ladders(found)
    tables = [listings.positions(found), Listing("Totals", labels, [amounts], ()), listings.vega_by_expiry(found)]
    for listing in (*tables, listings.decay(found), before, listings.hedge(found), after):
        terminal.show(listing)
    terminal.say()
    for warning in found.warnings:
        terminal.say(f"Warning: {warning}", "yellow")
