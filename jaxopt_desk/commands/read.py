"""`jaxopt-pricing read`."""

from typing import Any

import numpy as np
import pandas as pd

from calibration.display import Listing, shown
from calibration.quotes.chain import Chain, build_chain
from calibration.quotes.forwards import expiry_names
from calibration.quotes.screening import dropped_counts
from calibration.readers.quotes import Quotes
from calibration.report.files import csv_text, write_files
from calibration.runs.dates import Request
from jaxopt_desk.commands import terminal, values
from jaxopt_desk.positions.account import Account
from jaxopt_desk.positions.statement import is_of_positions
from jaxopt_pricing.toolkit import known_units


def run(asked: Any) -> None:
    if is_of_positions(asked.file, (stated := values.format_of(asked)).columns):
        _show_positions(Account.read(asked.file, stated), asked)
        return
    with known_units():
        request = Request.of(values.reading_of(asked) | {"carry": asked.carry})
    with terminal.progress() as progress:
        progress("Reading")
        dated, _ = request.read([asked.file])
        quotes = list(dated.values())[-1]
        chain = build_chain(quotes, request.knowing(quotes).given, request.exercise)
    if len(dated) > 1:
        terminal.warn(f"{quotes.name} holds {len(dated)} quote dates, and this is the last. Pick another with --date.")
    if asked.out:
        write_files(asked.out.parent, {asked.out.name: csv_text(_clean(chain))})
    if asked.csv and not asked.out:
        print(csv_text(_clean(chain)), end="")
        for warning in chain.warnings:
            terminal.warn(warning)
    else:
        is_listed = np.isclose(quotes.frame["spot"].median(), chain.spot, 1e-4)
        _show(quotes, chain, "--spot" if asked.spot else is_listed and quotes.origins["spot"] or "put-call parity")


def _show_positions(account: Account, asked: Any) -> None:
    frame = account.to_frame()
    if asked.out:
        write_files(asked.out.parent, {asked.out.name: csv_text(frame)})
    if asked.csv and not asked.out:
        print(csv_text(frame), end="")
    else:
        terminal.say(f"{len(frame):,} positions read from {account.name}", "bold")
        rows = [[header, meaning.replace("_", " ")] for meaning, header in account.headers.items()]
        terminal.show(Listing("Columns", ["In the file", "Read as"], rows, (0, 1)))
        names = [
            "line",
            "underlying",
            "product",
            "kind",
            "expiry",
            "strike",
            "quantity",
            "multiplier",
            "cost",
            "currency",
        ]
        rows = [[_cell(value) for value in row] for row in frame[names].itertuples(index=False)]
        terminal.show(Listing("Positions", [name.title() for name in names], rows, (1, 2, 3, 4, 9)))
        terminal.say()
        for note in account.notes:
            terminal.say(note)
    for warning in account.warnings:
        terminal.warn(warning)


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    return (
        f"{value:%Y-%m-%d}"
        if isinstance(value, pd.Timestamp)
        else value
        if isinstance(value, str)
        else f"{value:,.10g}"
    )


def _clean(chain: Chain) -> pd.DataFrame:
    """The sound quotes, as a table that reads back the same."""
    frame = chain.to_frame().assign(quote_time=chain.quote_time, exercise=chain.exercise)
    frame["futures_price" if chain._screened.given.future else "spot"] = chain._frame["spot"]
    frame = frame.drop(columns="forward") if chain._screened.given.future else frame
    return frame[frame["reason"].isin(["", "in the money"])]


def _show(quotes: Quotes, chain: Chain, spot_origin: str) -> None:
    terminal.say(f"{len(chain):,} quotes read from {chain.name}", "bold")
    rows = [[header, meaning.replace("_", " ")] for meaning, header in quotes.columns.items()]
    terminal.show(Listing("Columns", ["In the file", "Read as"], rows, (0, 1)))
    style = next(note for note in chain.notes if note.startswith("The options are taken as"))
    when = f"{chain.quote_time:%Y-%m-%d %H:%M}" if chain.quote_time else "unknown"
    facts = [
        ["Spot", f"{chain.spot:g}", "the first future" if chain._screened.given.future else spot_origin],
        ["Time", when, quotes.origins["time"]],
        ["Exercise", chain.exercise.title(), style.partition(": ")[2].rstrip(".")],
        ["Rates", "", chain.rate_source],
    ]
    terminal.show(Listing("The market", ["", "Value", "From"], facts, (0, 1, 2)))
    used = chain._frame[chain._frame["reason"] == ""]
    names = expiry_names(used)
    rows = [
        [names[expiry], f"{365 * expiry:.2f}", f"{group['forward'].iloc[0]:.6g}", f"{group['discount'].iloc[0]:.5f}"]
        + [shown(group["vol"].median(), ".1%"), str(len(group))]
        for expiry, group in used.groupby("expiry")
    ]
    terminal.show(Listing("Forwards", ["Expiry", "Days", "Forward", "Discount", "Median vol", "Usable"], rows, (0,)))
    lines = chain._frame.groupby("reason")["line"].first()
    rows = [[reason, f"{count:,}", str(lines[reason])] for reason, count in dropped_counts(chain._frame).items()]
    terminal.show(Listing("Dropped quotes", ["Reason", "Quotes", "First on line"], rows, (0,)))
    terminal.say()
    for note in chain.notes:
        if note != style:
            terminal.say(note)
    for warning in chain.warnings:
        terminal.say(f"Warning: {warning}", "yellow")
