"""What a fit says of the dividends: their amounts, and the calls to exercise before the next."""

from typing import Any

import numpy as np
import pandas as pd

from calibration.marking.listed import zero_rates
from calibration.marking.surface import forwards_of
from calibration.quotes.chain import Chain
from calibration.quotes.vols import black_prices


def date_after(chain: Chain, years: float) -> str | None:
    if chain.quote_time is None:
        return None
    return f"{chain.quote_time + pd.Timedelta(seconds=round(years * 365 * 86400)):%Y-%m-%d}"


def dividends_of(chain: Chain) -> list[dict[str, Any]]:
    if (carry := chain._terms.carry) is None:
        return []
    return [
        {"time": time, "date": date_after(chain, time), "amount": amount, "implied": error == error, "error": error}
        | {"found": label == ""}
        for time, label, amount, error in zip(
            carry.schedule.times, carry.schedule.labels, *carry.amounts.tolist(), strict=True
        )
    ]


def early_calls(chain: Chain, frame: pd.DataFrame) -> list[dict[str, Any]]:
    """By expiry, the strikes of the calls that pay more than they are worth on the eve of the next ex-date.

    That is if the spot and the model's vols are then as they are today. A call that is kept is valued as the better of
    two Europeans: one to its expiry, and one to the eve of the ex-date after that.
    """
    if (paid := (market := chain.market).dividends) is None:
        return []
    first, second = np.append(np.unique(paid.times), np.inf)[:2]
    used = frame.loc[(frame["reason"] == "") & (frame["expiry"] > first), ["expiry", "strike", "model_vol"]].dropna()
    is_held = (frame["kind"] == "call") & (frame["strike"] > 0) & frame["expiry"].isin(used["expiry"])
    expiry, strike = np.unique(frame.loc[is_held, ["expiry", "strike"]].to_numpy(), axis=0).T
    expiries, places = np.unique(expiry, return_inverse=True)
    smiles, vols = used.sort_values("strike").to_numpy(), np.zeros(len(strike))
    for each in expiries:
        vols[expiry == each] = np.interp(strike[expiry == each], *smiles[smiles[:, 0] == each, 1:].T)
    eve, kept = forwards_of(market, first) + paid.amounts[paid.times == first].sum(), 0 * strike
    for ends in (expiries, np.minimum(expiries, second - 1e-9)) * bool(len(strike)):
        accrued = zero_rates(market.rate, times := np.append(first, ends)) * times
        terms = {"expiry": ends - first, "forward": forwards_of(market, ends) * chain.spot / eve}
        europeans = pd.DataFrame(terms | {"discount": np.exp(accrued[0] - accrued[1:])}).iloc[places]
        kept = np.maximum(kept, black_prices(vols, europeans.assign(strike=strike), "call"))
    is_better = chain.spot - strike > kept
    return [
        {"expiry": each, "date": date_after(chain, each), "strikes": strike[is_better & (expiry == each)]}
        for each in np.unique(expiry[is_better])
    ]
