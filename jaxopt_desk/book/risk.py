"""From positions and a fit to their risk."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from calibration.readers.cells import Format
from jaxopt_desk.book.assessing import Scenarios, assess
from jaxopt_desk.book.basis import Basis, FitSource
from jaxopt_desk.book.positions import read_positions
from jaxopt_desk.book.result import Assessment


@dataclasses.dataclass(frozen=True, repr=False)
class Risk(Assessment):
    """What `risk` returns. Values and Greeks are in the units of `greeks`, times quantity and multiplier.

    Attributes:
        positions: a row for each, with its terms, its `status`, the `price` of one unit, its `value`, its market Greeks
            such as `market_delta`, and the model's such as `delta`.
        market_totals, totals: the `value` and each market Greek, summed; and likewise the model's.
        vega_by_expiry: the positions' `market_vega` and the model's `vega`, summed for each expiry.
        ladder, hedged_ladder: the profit, with moves in the spot down and moves in the vol across.
        scenarios: the profit as the skew and the term structure change, without the hedge and with it.
        hedge: the trades that flatten both.
        decay: the book's value and profit as `days` pass, with the spot and the vols unchanged.
        explained: each position's `change` in value `since` an earlier fit, and a column for each cause. Or None.

    >>> import pandas as pd, jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> fit = calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes)
    >>> risk(pd.DataFrame({"symbol": ["stock"], "quantity": [2]}), fit).ladder.shape
    (11, 5)
    """

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `risk.csv` and `risk.html`, each whole or not at all."""
        from jaxopt_desk.book.page import save_risk  # it needs matplotlib, which is slow to import

        save_risk(self, Path(directory))


def risk(
    positions: pd.DataFrame | str | os.PathLike[str],
    fit: FitSource,
    *,
    spot_moves: Sequence[float] = (-0.1, -0.08, -0.06, -0.04, -0.02, 0.0, 0.02, 0.04, 0.06, 0.08, 0.1),
    vol_moves: Sequence[float] = (-0.05, -0.025, 0.0, 0.025, 0.05),
    days: Sequence[float] = (1, 7, 30),
    date: str | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    expiry_unit: str | None = None,
    progress: Callable[[str], Any] | None = None,
    spot: float | None = None,
    stickiness: float = 1.0,
    since: FitSource | None = None,
) -> Risk:
    """The value, Greeks, scenarios and hedge of a book on one underlying.

    Args:
        positions: a table or a file, with a quantity and either a symbol, or a strike, expiry and kind.
        fit: a fit, or the directory that it was saved in. The hedge's options come from its quotes.
        spot_moves, vol_moves: the ladder's, as shares of the spot, and as decimals added to every implied vol.
        days: the horizons at which to value the book again.
        spot, date: to mark the book again between fits. The date also serves a fit that has no quote time.
        stickiness: how the smile moves with the spot, as for a fit's `greeks`.
        since: an earlier fit, from which to explain the profit.
        columns, decimal, date_order, expiry_unit: as for `read_chain`.
        progress: called with a few words as each stage begins.

    >>> import pandas as pd, jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> fit = calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes)
    >>> book = pd.DataFrame({"strike": 5000, "expiry": "1y", "kind": ["call", "put"], "quantity": [10, -10]})
    >>> print(f"{risk(book, fit).market_totals['delta']:.0f}")
    10
    """
    asked = Scenarios.of(spot_moves, vol_moves, days, stickiness)
    basis, earlier = Basis.of(fit, date).marked(spot, stickiness), None if since is None else Basis.of(since).fit
    stated = Format(columns or {}, decimal, date_order, expiry_unit=expiry_unit)
    book, notes = read_positions(positions, stated, basis.clock, basis.underlying, basis.fit.exercise)
    found = assess(book, basis, asked, earlier, progress or (lambda stage: None))
    return Risk(**vars(found) | {"notes": found.notes + notes})
