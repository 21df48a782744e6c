"""Printing. Text from a file is never taken for markup or for control codes."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from calibration.display import Listing, Report, printable
from jaxopt_pricing.toolkit import store, watching_compilations

_out, _err = Console(), Console(stderr=True)


def _text(text: str, style: str = "") -> Text:
    encoding = sys.stdout.encoding or "utf-8"
    return Text(printable(text).encode(encoding, "replace").decode(encoding), style)


def say(text: str = "", style: str = "") -> None:
    _out.print(_text(text, style), soft_wrap=True)


def log(text: str) -> None:
    _err.print(_text(text), soft_wrap=True)


def warn(text: str) -> None:
    _err.print(_text(f"warning: {text}", "yellow"), soft_wrap=True)


def complain(text: str) -> None:
    _err.print(_text(f"error: {text}", "red"), soft_wrap=True)


def show(listing: Listing) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(listing.headers):
        table.add_column(_text(header), justify="left" if index in listing.words else "right")
    for row in listing.rows:
        table.add_row(*map(_text, row))
    say()
    say(listing.title, "bold")
    # A table wider than the terminal wraps, for a number cut short would mislead.
    Console(width=max(_out.width, 400)).print(table)


def show_report(report: Report) -> None:
    """The reports within it come first, since a terminal leaves the last lines in view."""
    for section in report.sections:
        if isinstance(section, Report):
            show_report(section)
            say()
    say(report.title, "bold")
    for note in report.notes:
        say(note)
    for section in report.sections:
        if isinstance(section, Listing):
            show(section)
    say()
    width = max((len(label) for label, _ in report.figures), default=0) + 2
    for label, text in report.figures:
        say(f"{label + ':':<{width}}{text}")
    for warning in report.warnings or ():
        say(f"Warning: {warning}", "yellow")


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A spinner on standard error, if that is a terminal, and a function to say what is happening."""
    if not _err.is_terminal:
        yield lambda stage: None
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}{task.fields[wait]}", markup=False), TimeElapsedColumn()
    wait = ": compiling, which happens once" if store.is_kept() else ": compiling"
    # Results pass above the spinner only if they go to the same screen.
    with Progress(*columns, console=_err, transient=True, redirect_stdout=_out.is_terminal) as display:
        task = display.add_task("Starting", wait="")
        with watching_compilations(lambda count: display.update(task, wait=wait * (count > 0), refresh=True)):
            yield lambda stage: display.update(task, description=printable(stage))
