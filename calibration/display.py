"""A report is one list of sections, for a terminal, a page or a notebook. Users' text stays text in each."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Listing(NamedTuple):
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: tuple[int, ...] = (0,)  # the columns that hold words, not numbers
    is_folded: bool = False  # on a page, until its title is clicked


class Pictures(NamedTuple):
    title: str
    drawings: Sequence[tuple[str, str]]  # each one's title, and its SVG in base 64
    is_wide: bool = False


class Report(NamedTuple):
    """What only a page shows is a function that gives its sections, so that a terminal never waits for it."""

    title: str
    notes: Sequence[str]
    figures: Sequence[tuple[str, str]]
    warnings: Sequence[str] | None
    sections: Sequence["Listing | Pictures | Report | str | Callable[[], Iterable[Any]]"]

    def page(self) -> str:
        """One file, which needs no network and runs no script."""
        return _templates().get_template("page.html").render(report=self)

    def runs(self) -> Iterator[tuple[str, Iterator[Any]]]:
        """A page's sections, in runs of one kind."""
        made = (part for each in self.sections for part in (each() if callable(each) else [each]))
        return itertools.groupby(made, lambda each: type(each).__name__)


def shown(value: Any, style: str, scale: float = 1.0) -> str:
    return "–" if value is None or value != value else format(value if scale == 1 else scale * value, style)


def printable(text: str) -> str:
    """`text` without the control characters that would steer a terminal."""
    return _UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", text)


def fragment(title: str, listings: Iterable[Listing], warnings: Sequence[str] = ()) -> str:
    """For a notebook, which brings its own style."""
    return _templates().get_template("fragment.html").render(title=title, listings=listings, warnings=warnings)


@functools.cache
def _templates() -> Any:
    import jinja2  # most commands write no page

    def finalize(value: Any) -> Any:
        return printable(value) if type(value) is str else value

    loader = jinja2.PackageLoader("calibration")
    return jinja2.Environment(loader=loader, autoescape=True, finalize=finalize, trim_blocks=True, lstrip_blocks=True)
