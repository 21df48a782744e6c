"""`report.html`: one file that needs no network and runs no script."""

import base64
import html
import io
from collections.abc import Iterable
from importlib import resources

import matplotlib
from matplotlib.figure import Figure

from calibration.report import charts, tables
from calibration.report.files import printable
from calibration.report.tables import Listing, shown
from calibration.results.quoted import QuotedFit

_LISTED_QUOTES = 300


def render(fit: QuotedFit) -> str:
    title = _text(tables.heading(fit))
    figures = "".join(f"<div><dt>{label}</dt><dd>{text}</dd></div>" for label, text in tables.verdict(fit))
    plots = [charts.errors, *[charts.spread_errors] * (fit.inside_spread is not None)]
    overview = [plot(fit) for plot in (*plots, charts.term_structure, charts.forwards, charts.density)]
    overview += [charts.parameter(fit, name) for name in [*tables.stepping(fit), *["moves"] * charts.has_moves(fit)]]
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{resources.files(__package__).joinpath("page.css").read_text()}</style>
</head>
<body>
<h1>{title}</h1>
<p class="notes">{_text(" ".join(tables.circumstances(fit)))}</p>
<dl>{figures}</dl>
{_warnings(fit)}
{_sections(*tables.parameters(fit), *tables.correlations(fit))}
<p class="notes">Standard errors treat each quote's error as independent noise. Where the model misses the smile's
shape, the true doubt is larger. A parameter that is fixed or at a bound has none.</p>
{_sections(*tables.moves(fit), *tables.payouts(fit))}
<h2>The surface</h2>
<div class="charts">{"".join(map(_image, overview))}</div>
<h2>Smiles</h2>
<p class="notes">Errors are RMS, in vol points.</p>
<div class="charts">{"".join(_image(charts.smile(fit, row["expiry"])) for row in fit.expiries)}</div>
{_sections(tables.expiries(fit), *tables.furthest_outside(fit.to_frame()), tables.dropped(fit))}
{_suspect_quotes(fit)}
</body>
</html>
"""


def _text(text: str) -> str:
    return html.escape(printable(text))


def _warnings(fit: QuotedFit) -> str:
    if not fit.warnings:
        return '<p class="calm">No warnings.</p>'
    items = "".join(f"<li>{_text(warning)}</li>" for warning in fit.warnings)
    return f'<section class="warnings"><h2>Warnings</h2><ul>{items}</ul></section>'


def _table(listing: Listing) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        starts = (
            f'<{tag} class="words">' if index in listing.words else f"<{tag}>" for index in range(len(listing.headers))
        )
        return (
            "<tr>"
            + "".join(f"{start}{_text(cell)}</{tag}>" for start, cell in zip(starts, cells, strict=True))
            + "</tr>\n"
        )

    body = "".join(row("td", cells) for cells in listing.rows)
    return f'<div class="scroll"><table>{row("th", listing.headers)}{body}</table></div>'


def _sections(*listings: Listing) -> str:
    sections = "".join(f"<section><h2>{listing.title}</h2>{_table(listing)}</section>" for listing in listings)
    return f'<div class="tables">{sections}</div>'


def _suspect_quotes(fit: QuotedFit) -> str:
    frame = fit.to_frame()
    frame = frame[~frame["reason"].isin(["", "in the money"])]
    if frame.empty:
        return ""
    rarest_first = frame.iloc[frame.groupby("reason")["line"].transform("size").argsort(kind="stable")]
    rows = [
        [
            str(q.line),
            q.symbol,
            q.kind,
            shown(q.expiry, ".1f", 365),
            *(shown(x, "g") for x in (q.strike, q.bid, q.ask)),
            q.reason,
        ]
        for q in rarest_first.head(_LISTED_QUOTES).itertuples()
    ]
    listing = Listing("", ["Line", "Symbol", "Kind", "Days", "Strike", "Bid", "Ask", "Reason"], rows, words=(1, 2, 7))
    summary = f"{len(rows)} of the dropped quotes, rarest reason first. chain.csv holds every quote."
    return f"<details><summary>{summary}</summary>{_table(listing)}</details>"


def _image(figure: Figure) -> str:
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(drawing, format="svg", dpi=200, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    title = _text(figure.axes[0].get_title("left"))
    return f'<img alt="{title}" src="data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}">\n'
