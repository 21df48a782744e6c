"""The fits of several underlyings."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from calibration.fitting.recipes import recipe_for
from calibration.quotes.unknown_rate import NO_RATE
from calibration.results.next_event import next_event
from calibration.results.saved import SavedFit
from jaxopt_pricing.toolkit import together

_OF_SHEET = ["forward", "atm_vol", "forward_vol", "risk_reversal", "butterfly", "variance_swap_vol"]
COLUMNS = ["underlying", "quote_time", "spot", "exercise", "converged", "liquid_inside_spread", "rmse_vol", "quotes"]
COLUMNS += [*(f"{name}_30d" for name in _OF_SHEET), "next_event", "implied_move", "rate", "borrow"]
COLUMNS += ["next_ex_date", "next_dividend", "dividends_1y", "warnings", "failure"]


@dataclasses.dataclass(frozen=True)
class Fits:
    """What `calibrate_many` returns.

    >>> from calibration import Fits
    >>> Fits({}, {"ABC": "too few quotes"}).to_frame()[["underlying", "failure"]].values.tolist()
    [['ABC', 'too few quotes']]
    """

    fits: dict[str, SavedFit]  # by ticker
    failures: dict[str, str]  # the reason, by ticker
    _rows: dict[str, Any] = dataclasses.field(default_factory=dict, init=False, repr=False, compare=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each ticker: how well it fits, its 30-day vols, its next event and its carry; or the `failure`."""
        new = {ticker: fit for ticker, fit in self.fits.items() if self._rows.get(ticker, [None])[0] is not fit}
        self._rows.update(zip(new, zip(new.values(), together(_row, new.values()), strict=True), strict=True))
        rows = [{"underlying": ticker, **self._rows[ticker][1], "failure": ""} for ticker in self.fits]
        rows += [{"underlying": ticker, "failure": reason} for ticker, reason in self.failures.items()]
        return pd.DataFrame(rows, columns=COLUMNS).sort_values("underlying", ignore_index=True)


def _row(fit: SavedFit) -> dict[str, Any]:
    padded = recipe_for(fit.model).roomy(fit.model, fit.expiries[-1]["expiry"])  # so that all names share compiled code
    fit = dataclasses.replace(fit, model=padded)
    row = {
        name: getattr(fit, name)
        for name in ("quote_time", "exercise", "converged", "liquid_inside_spread", "rmse_vol", "borrow")
    }
    row |= {"spot": float(fit.market.spot), "quotes": fit.quotes["used"], "warnings": " ".join(fit.warnings)}
    if fit.rate_source != NO_RATE:
        times, discounts = np.transpose([(each["expiry"], each["discount"]) for each in fit.expiries])
        row |= fit.vol_sheet("30d")[_OF_SHEET].iloc[0].add_suffix("_30d").to_dict()
        row["rate"] = np.interp(1.0, times, -np.log(discounts) / times)
    for paid in fit.dividends[:1]:
        row |= {"next_ex_date": paid["date"], "next_dividend": paid["amount"]}
    if event := next_event(fit):
        row |= {"next_event": event.date, "implied_move": event.move}
    return row | {"dividends_1y": sum(paid["amount"] for paid in fit.dividends if paid["time"] <= 1)}
