"""Strikes for vols that are quoted by delta (Reiswich and Wystup 2010)."""

import numpy as np
import pandas as pd

from calibration.quotes.terms import Given
from calibration.readers.deltas import AT_FORWARD
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import black

_SPOT_UP_TO = 1.05  # years: the usual deltas are to the spot up to a year, and to the forward beyond


def with_strikes(
    name: str, frame: pd.DataFrame, given: Given, convention: str | None, notes: list[str]
) -> pd.DataFrame:
    from scipy.special import ndtr, ndtri  # slow to import

    spot, years, delta = given.spot or frame["spot"].median(), frame["expiry"], frame["delta"]
    if not spot > 0:
        raise InputError(
            f"{name} gives vols by delta, so its strikes depend on the market. Pass --spot, --rate, and "
            "--dividend-yield for any yield or foreign rate."
        )
    rate, income = given.rate or 0.0, (given.rate if given.future else given.dividend_yield) or 0.0
    is_spot = (years <= _SPOT_UP_TO) & (convention or "spot").startswith("spot")
    has_premium, std, sign = "premium" in (convention or ""), frame["vol"] * np.sqrt(years), np.sign(delta)
    is_at_forward, delta = delta == AT_FORWARD, delta.mask(delta == AT_FORWARD, 0.0)
    size = delta.abs() * np.exp(income * years * is_spot)
    log_moneyness = std**2 / 2 - sign * std * ndtri(size.where(delta != 0, 0.5))
    if (
        has_premium
    ):  # the delta is then the strike over the forward times N(d2). The root lies just below the plain one.
        for _ in range(30):
            d2 = black.d1(-log_moneyness, std) - std
            slope = 1 - sign * np.exp(-(d2**2) / 2) / (np.sqrt(2 * np.pi) * std * ndtr(sign * d2))
            log_moneyness -= ((log_moneyness + np.log(ndtr(sign * d2) / size.where(delta != 0))) / slope).fillna(0.0)
        log_moneyness = log_moneyness.where(delta != 0, -(std**2) / 2)
    log_moneyness = log_moneyness.where(~is_at_forward, 0.0)
    taken = "forward" if not is_spot.any() else "spot up to a year and forward beyond"
    taken += ", with the premium" if has_premium else ", with no premium"
    notes.append(
        f"The vols are by delta, whose convention is taken as {taken}. ATM is the delta-neutral straddle, ATMF the "
        "forward, a bare delta is a call's, and any butterfly is the smile's own. Pass --delta-convention for another."
    )
    return frame.assign(strike=spot * np.exp((rate - income) * years + log_moneyness), spot=spot)
