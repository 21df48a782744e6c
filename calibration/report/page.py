"""`report.html`."""

from calibration.display import Listing, shown, table
from calibration.report import charts, tables
from calibration.report.markup import document, image, sections
from calibration.results.quoted import QuotedFit

_LISTED_QUOTES = 300


def render(fit: QuotedFit) -> str:
    plots = [*[charts.spread_errors] * (fit.inside_spread is not None), charts.errors]
    plots += [charts.term_structure, *[charts.forward_vols] * (len(fit.expiries) > 2), charts.variance_swaps]
    overview = [plot(fit) for plot in (*plots, charts.forwards, charts.density)]
    overview += [charts.parameter(fit, name) for name in [*tables.stepping(fit), *["moves"] * bool(fit.moves)]]
    body = f"""<h2>The surface</h2>
<div class="charts">{"".join(map(image, overview))}</div>
<p class="notes">A forward-starting vol far below the forward vol means that the model expects the variance to be near
zero then. The variance swap lies above the strip of quotes by what the model puts beyond their strikes.</p>
<h2>Smiles</h2>
<p class="notes">Errors are RMS, in vol points. Under each smile is how rich each quote is beside the model.</p>
<div class="charts">{"".join(map(image, charts.each_smile(fit)))}</div>
{sections(*tables.vol_sheet(fit), *tables.moves(fit), *tables.payouts(fit))}
{sections(*tables.parameters(fit), *tables.correlations(fit))}
<p class="notes">Standard errors say what the spreads allow, with any prior set aside. Where the model misses the
smile's shape, the true error is larger. A parameter that is fixed or at a bound has none.</p>
{sections(tables.expiries(fit), *tables.furthest_outside(fit.to_frame()), tables.dropped(fit))}
{_suspect_quotes(fit)}"""
    return document(tables.heading(fit), tables.circumstances(fit), tables.verdict(fit), fit.warnings, body)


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
    return f"<details><summary>{summary}</summary>{table(listing)}</details>"
