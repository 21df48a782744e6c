"""What a fit says of itself once the market has moved."""

import datetime as dt
from typing import Any

import numpy as np

from calibration.fitting.vector import fitted_parameters
from calibration.marking.listed import zero_rates
from calibration.marking.surface import Marks
from calibration.readers.venues import VENUES


def fields_after(fields: dict[str, Any], marks: Marks) -> dict[str, Any]:
    """Those of a fit's `fields` that change with the move which led to the `marks`."""
    move, years = marks.move, marks.move.years

    def ahead(rows: list[dict[str, Any]], name: str) -> list[dict[str, Any]]:
        return [row | {name: row[name] - years} for row in rows if row[name] > years or not years]

    expiries = ahead(fields["expiries"], "expiry") or fields["expiries"][-1:]
    times = np.array([row["expiry"] for row in expiries])
    terms = zip(marks.forward(times), np.exp(-times * zero_rates(marks.market.rate, times)), strict=True)
    note = (
        f"This is not a new fit. It has been moved by {move.ratio - 1:+.2%} in the spot, "
        f"{100 * move.vol:+g} vol points and {365 * years:.4g} days."
    )
    return {
        "quote_time": fields["quote_time"] and _later(fields["quote_time"], years, fields["venue"]),
        "expiries": [
            row | {"forward": float(forward), "discount": float(discount)}
            for row, (forward, discount) in zip(expiries, terms, strict=True)
        ],
        "dividends": ahead(fields["dividends"], "time"),
        "moves": ahead(fields["moves"], "time"),
        "early_calls": [],
        "standard_errors": {
            name: np.full(np.shape(value), None).tolist() for name, value in fitted_parameters(marks.model).items()
        },
        "correlations": [],
        "prior_decided": None,
        "pillars": marks.pillars,
        "fingerprint": None,
        "notes": [*fields["notes"], note],
    }


def _later(stamp: str, years: float, venue: str) -> str:
    """On the exchange's clock, which may change for the summer in between."""
    start = dt.datetime.fromisoformat(stamp)
    guess = start + dt.timedelta(seconds=round(years * 365 * 86400))
    gap = years - float(VENUES.get(venue, VENUES[""]).years(start, guess)[0])
    return (guess + dt.timedelta(seconds=round(gap * 365 * 86400))).isoformat()
