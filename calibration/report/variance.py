"""What a fit says of variance over time, beside what the quotes say."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from calibration.fitting.term.recipe import market_variances
from calibration.quotes.vols import black_prices, model_vols
from calibration.results.vol_sheet import variance_swap_vols
from jaxopt_pricing.toolkit import ForwardReturn

if TYPE_CHECKING:
    from calibration.fit import Fit

_LEAST_GROWTH = 1.4  # from one end of a window to the other: a shorter one would magnify the quotes' noise


def forward_vols(fit: "Fit") -> pd.DataFrame:
    """For windows between expiries: the forward vol of the quotes, and the vol of an option struck at the start."""
    totals = market_variances(fit._frame[fit._frame["reason"] == ""])
    ends = [totals.index[0]]
    for expiry in totals.index:
        ends += [expiry] * bool(expiry > max(_LEAST_GROWTH * ends[-1], ends[-1] + 6 / 365))
    starts, lengths = np.array(ends[:-1]), np.diff(ends)
    forward = np.sqrt(np.maximum(np.diff(totals[ends]), 0.0) / lengths)
    is_known = len(starts) and not fit.model.without_dynamics()
    starting = model_vols(ForwardReturn(fit.model, starts), np.ones(len(starts)), lengths) if is_known else np.nan
    return pd.DataFrame({"start": starts, "end": ends[1:], "forward_vol": forward, "forward_starting_vol": starting})


def variance_swaps(fit: "Fit") -> pd.DataFrame:
    """By expiry, the vol of the log contract: the model's, and that of the strip of quotes, which lacks the tails."""
    strips = {}
    for expiry, rows in fit._frame[fit._frame["reason"] == ""].sort_values("strike").groupby("expiry"):
        unit = rows.assign(strike=rows["moneyness"], forward=1.0, discount=1.0)
        prices, strikes = (
            black_prices(rows["target"], unit, np.where(unit["strike"] < 1, "put", "call")),
            unit["strike"],
        )
        strips[expiry] = np.sqrt(2 * np.trapezoid(prices / strikes**2, strikes) / expiry)
    expiries = np.array(list(strips))
    return pd.DataFrame(
        {"expiry": expiries, "strip": strips.values(), "model": variance_swap_vols(fit.model, expiries)}
    )
