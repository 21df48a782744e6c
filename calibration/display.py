"""Tables of text, for a terminal, a page or a notebook. Users' text stays text in each."""

import html
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Listing(NamedTuple):
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: tuple[int, ...] = (0,)  # the columns that hold words, not numbers


def shown(value: Any, style: str, scale: float = 1.0) -> str:
    return "–" if value is None or value != value else format(value if scale == 1 else scale * value, style)


def printable(text: str) -> str:
    """`text` without the control characters that would steer a terminal."""
    return _UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", text)


def escaped(text: str) -> str:
    return html.escape(printable(text))


def table(listing: Listing) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        starts = (
            f'<{tag} class="words">' if index in listing.words else f"<{tag}>" for index in range(len(listing.headers))
        )
        return (
            "<tr>"
            + "".join(f"{start}{escaped(cell)}</{tag}>" for start, cell in zip(starts, cells, strict=True))
            + "</tr>\n"
        )

    body = "".join(row("td", cells) for cells in listing.rows)
    return f'<div class="scroll"><table>{row("th", listing.headers)}{body}</table></div>'


def fragment(title: str, listings: Iterable[Listing], warnings: Sequence[str] = ()) -> str:
    """For a notebook, which brings its own style."""
    parts = (f"<p>{escaped(each.title)}</p>" * bool(each.title) + table(each) for each in listings)
    items = "".join(f"<li>Warning: {escaped(warning)}</li>" for warning in warnings)
    # A dollar sign in a user's text would start a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escaped(title)}</b>{"".join(parts)}<ul>{items}</ul></div>'
