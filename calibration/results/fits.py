"""The fits of several underlyings."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibration.quotes.unknown_rate import NO_RATE
from calibration.results.saved import SavedFit

_OF_SHEET = ["forward", "atm_vol", "forward_vol", "risk_reversal", "butterfly", "variance_swap_vol"]
COLUMNS = ["underlying", "quote_time", "spot", "exercise", "converged", "liquid_inside_spread", "rmse_vol", "quotes"]
COLUMNS += [*(f"{name}_30d" for name in _OF_SHEET), "next_event", "implied_move", "rate", "borrow"]
COLUMNS += ["next_ex_date", "next_dividend", "dividends_1y", "warnings", "failure"]
_LEAST_EVENT = 2 / 365  # a move that was only found is an event if it holds the variance of so many years


class Fits(NamedTuple):
    """What `calibrate_many` returns.

    >>> from calibration import Fits
    >>> Fits({}, {"ABC": "too few quotes"}).to_frame()[["underlying", "failure"]].values.tolist()
    [['ABC', 'too few quotes']]
    """

    fits: dict[str, SavedFit]  # by ticker
    failures: dict[str, str]  # the reason, by ticker

    def to_frame(self) -> pd.DataFrame:
        """A row for each ticker: how well it fits, its 30-day vols, its next event and its carry; or the `failure`."""
        rows = [{"underlying": ticker, **_row(fit), "failure": ""} for ticker, fit in self.fits.items()]
        rows += [{"underlying": ticker, "failure": reason} for ticker, reason in self.failures.items()]
        return pd.DataFrame(rows, columns=COLUMNS).sort_values("underlying", ignore_index=True)


def _row(fit: SavedFit) -> dict[str, Any]:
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
    for move in [*filter(_is_event, fit.moves)][:1]:
        row["next_event"] = move["date"] or _date(fit, move["time"])
        row["implied_move"] = move["up"] * move["rise"] - (1 - move["up"]) * move["fall"]
    return row | {"dividends_1y": sum(paid["amount"] for paid in fit.dividends if paid["time"] <= 1)}


def _is_event(move: dict[str, Any]) -> bool:
    return move["is_event"] or (move["vol"] ** 2 / move["vol_without"] ** 2 - 1) * move["between"][1] > _LEAST_EVENT


def _date(fit: SavedFit, years: float) -> str | None:
    return fit.quote_time and f"{dt.datetime.fromisoformat(fit.quote_time) + dt.timedelta(days=365 * years):%Y-%m-%d}"
