"""From positions and a fit to their risk."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibration.marking.mixing import checked_mixing
from calibration.readers.cells import Format
from calibration.results.clock import Clock
from jaxopt_desk.book.assessing import Scenarios, assess
from jaxopt_desk.book.basis import FitSource, bases_of
from jaxopt_desk.book.combining import Part, combined
from jaxopt_desk.book.holdings import with_linear_terms
from jaxopt_desk.book.matching import checked_betas, currency_of, matched, on_one_date
from jaxopt_desk.book.result import Risk
from jaxopt_desk.positions.account import COLUMNS, Account, dated
from jaxopt_desk.positions.arithmetic import check_marks
from jaxopt_pricing import InputError


def risk(
    positions: pd.DataFrame | str | os.PathLike[str],
    fit: FitSource | Sequence[FitSource] | None = None,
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
    since: FitSource | Sequence[FitSource] | None = None,
    underlying: str | None = None,
    beta: Mapping[str, float] | None = None,
    skip_unfitted: bool = False,
    model_greeks: bool = False,
    mixing: float | None = None,
) -> Risk:
    """The value, Greeks, scenarios and hedge of a book, on one underlying or on several.

    Args:
        positions: a table or a file, with a quantity and either a symbol, or a strike, expiry and kind.
        fit: a fit, the directory that it was saved in, a folder of those, or a list. Shares with a price need none.
        spot_moves, vol_moves: the ladder's, as shares of the spot, and as decimals added to every implied vol.
        days: the horizons at which to value the book again.
        spot, date: to mark the book again between fits. The date also serves a fit that has no quote time.
        stickiness: how the smile moves with the spot, as for a fit's `greeks`.
        since: an earlier fit, or several, from which to explain the profit.
        underlying: picks one of the book's.
        beta: by underlying, how far it moves in an account's ladder, for each move there. The default is 1.
        skip_unfitted: leave out the positions that have no fit, and say so.
        model_greeks: also take the Greeks that hold the model's parameters.
        mixing: value the exotics under `jp.LocalStochasticVol` with this mixing, and give their prices across it.
        columns, decimal, date_order, expiry_unit: as for `read_chain`.
        progress: called with a few words as each stage begins.

    >>> import pandas as pd, jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> fit = calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes)
    >>> book = pd.DataFrame({"strike": 5000, "expiry": "1y", "kind": ["call", "put"], "quantity": [10, -10]})
    >>> print(f"{risk(book, fit).totals['delta']:.0f}")
    10
    """
    asked = Scenarios.of(spot_moves, vol_moves, days, stickiness, model_greeks, checked_mixing(mixing))
    say = progress or (lambda stage: None)
    bases, earlier = bases_of(fit, date), bases_of(since)
    account = Account.read(positions, Format(columns or {}, decimal, date_order, expiry_unit=expiry_unit))
    fitted, shares, notes, left_out = matched(account, bases, underlying, skip_unfitted)
    betas = checked_betas(beta or {}, [*fitted, *shares, *account.rows["underlying"]])
    if spot is not None and (len(fitted) != 1 or shares):
        raise InputError("--spot is for one underlying. Pick it with --underlying.")
    parts = {}
    for name, (rows, today) in on_one_date(fitted, stickiness).items():
        basis = today.marked(spot, stickiness)
        book, note = dated(account.name, rows, basis.clock, basis.fit.exercise, basis.fit._marks.forward)
        book, of_today = with_linear_terms(book, rows, basis, today)
        before = earlier.get(name) or (next(iter(earlier.values())) if len(earlier) == len(fitted) == 1 else None)
        if earlier and not before:
            raise InputError(f"--since has no fit of {name}.")
        own, ladder = assess(book, basis, asked, before and before.fit, say, betas.get(name, 1.0))
        own = dataclasses.replace(own, notes=[*own.notes, note, *of_today])
        if spot is None:
            check_marks(account.name, rows, own.positions["price"].to_numpy(), own.spot)
        parts[name] = Part(own.positions, ladder, currency_of(rows, basis), betas.get(name, 1.0), own)
    usual = next((part.currency for part in parts.values()), "")
    for name, rows in shares.items():
        book = dated(account.name, rows, Clock(None), "", lambda years: years + np.nan)[0][COLUMNS]
        currency = rows["currency"].iloc[0] or usual
        parts[name] = Part.of_shares(book, rows["mark"].abs().to_numpy(), currency, betas.get(name, 1.0), asked)
    first = next(iter(parts.values()))
    found = first.risk if len(parts) == 1 and first.risk and first.beta == 1 else combined(parts, asked)
    warnings = left_out + found.warnings + account.warnings
    return dataclasses.replace(found, notes=found.notes + account.notes + notes, warnings=warnings)
