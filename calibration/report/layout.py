"""A fit's report, in a terminal and as `report.html`."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from calibration.display import Listing, Report, shown
from calibration.report import tables

if TYPE_CHECKING:
    from calibration.fit import Fit

_LISTED_QUOTES = 300
_OF_SURFACE = (
    "A forward-starting vol far below the forward vol means that the model expects the variance to be near zero then. "
    "The variance swap lies above the strip of quotes by what the model puts beyond their strikes."
)
_OF_SMILES = "Errors are RMS, in vol points. Under each smile is how rich each quote is beside the model."
_OF_ERRORS = (
    "Standard errors say what the spreads allow, with any prior set aside. Where the model misses the smile's shape, "
    "the true error is larger. A parameter that is fixed or at a bound has none."
)


def report_of(fit: "Fit") -> Report:
    sections: list[Any] = [lambda: [*_charts(fit), *tables.vol_sheet(fit)], *tables.moves(fit), *tables.payouts(fit)]
    sections += [*tables.parameters(fit), lambda: [*tables.correlations(fit), _OF_ERRORS], tables.expiries(fit)]
    sections += [tables.dropped(fit), lambda: tables.furthest_outside(fit.to_frame()) + _suspects(fit.to_frame())]
    return Report(tables.heading(fit), tables.circumstances(fit), tables.verdict(fit), fit.warnings, sections)


def _charts(fit: "Fit") -> list[Any]:
    from calibration.report import charts, pictures  # they need matplotlib, which is slow to import

    plots = [*[charts.spread_errors] * (fit.inside_spread is not None), charts.errors]
    plots += [charts.term_structure, *[charts.forward_vols] * (len(fit.expiries) > 2), charts.variance_swaps]
    overview = [plot(fit) for plot in (*plots, charts.forwards, charts.density)]
    overview += [charts.parameter(fit, name) for name in [*tables.stepping(fit), *["moves"] * bool(fit.moves)]]
    smiles = pictures.pictures("Smiles", charts.each_smile(fit))
    return [pictures.pictures("The surface", overview), _OF_SURFACE, smiles, _OF_SMILES]


def _suspects(frame: pd.DataFrame) -> list[Listing]:
    frame = frame[~frame["reason"].isin(["", "in the money"])]
    if frame.empty:
        return []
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
    title = f"{len(rows)} of the dropped quotes, rarest reason first. chain.csv holds every quote."
    headers = ["Line", "Symbol", "Kind", "Days", "Strike", "Bid", "Ask", "Reason"]
    return [Listing(title, headers, rows, (1, 2, 7), is_folded=True)]
