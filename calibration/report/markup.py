"""The parts of a page: one file that needs no network and runs no script."""

import base64
import io
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

from calibration.display import Listing, escaped, table

_MARGINS = {"left": 0.16, "right": 0.96, "bottom": 0.16, "top": 0.9}
_LABEL_ROOM, _DIGIT_WIDTH = 0.075, 0.02  # as shares of the figure's width


def document(
    title: str, notes: Iterable[str], figures: Iterable[tuple[str, str]], warnings: Sequence[str] | None, body: str
) -> str:
    """Only `body` is taken as markup."""
    cards = "".join(f"<div><dt>{escaped(label)}</dt><dd>{escaped(text)}</dd></div>" for label, text in figures)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escaped(title)}</title>
<style>{resources.files(__package__).joinpath("page.css").read_text()}</style>
</head>
<body>
<h1>{escaped(title)}</h1>
<p class="notes">{escaped(" ".join(notes))}</p>
<dl>{cards}</dl>
{"" if warnings is None else _warnings(warnings)}
{body}
</body>
</html>
"""


def _warnings(warnings: Sequence[str]) -> str:
    if not warnings:
        return '<p class="calm">No warnings.</p>'
    items = "".join(f"<li>{escaped(warning)}</li>" for warning in warnings)
    return f'<section class="warnings"><h2>Warnings</h2><ul>{items}</ul></section>'


def sections(*listings: Listing) -> str:
    parts = "".join(f"<section><h2>{escaped(listing.title)}</h2>{table(listing)}</section>" for listing in listings)
    return f'<div class="tables">{parts}</div>'


def image(figure: Any) -> str:
    import matplotlib  # slow to import, and a page with no charts does without

    drawing = io.BytesIO()
    if len(figure.axes) == 1:  # a layout engine would draw it twice, and measure every label
        figure.set_layout_engine(None)
        axes = figure.axes[0]
        digits = max(map(len, axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))))
        left = max(_MARGINS["left"], _LABEL_ROOM + _DIGIT_WIDTH * digits)
        figure.subplots_adjust(**_MARGINS | {"left": left})
        axes.xaxis.set_label_coords(0.5, -0.13)
        axes.yaxis.set_label_coords(0.04, 0.53, figure.transFigure)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(drawing, format="svg", dpi=200, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    title = escaped(figure.axes[0].get_title("left"))
    return f'<img alt="{title}" src="data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}">\n'
