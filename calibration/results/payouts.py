"""What a fit says of the dividends: their amounts, and the calls to exercise before the next."""

from typing import Any

import numpy as np
import pandas as pd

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
    market, found = chain.market, []
    if (paid := market.dividends) is None:
        return []
    first, second = np.append(np.unique(paid.times), np.inf)[:2]
    used, calls = frame[frame["reason"] == ""].dropna(subset="model_vol"), frame[frame["kind"] == "call"]
    expiries = np.unique(used["expiry"][used["expiry"] > first])
    ends = np.stack([expiries, np.minimum(expiries, second - 1e-9)])
    eve = forwards_of(market, first) + paid.amounts[paid.times == first].sum()
    forwards, (_, times, rates, *_) = forwards_of(market, ends) * chain.spot / eve, chain._terms
    accrued = np.interp(np.append(first, ends), np.append(0.0, times), np.append(0.0, rates * times))
    discounts = np.exp(accrued[0] - accrued[1:]).reshape(ends.shape)
    for index, expiry in enumerate(expiries):
        smile, own = used[used["expiry"] == expiry].sort_values("strike"), calls[calls["expiry"] == expiry]
        strikes = np.unique(own["strike"][own["strike"] > 0])
        vols = np.interp(strikes, smile["strike"], smile["model_vol"])
        europeans = (
            pd.DataFrame({"strike": strikes, "expiry": end - first, "forward": forward, "discount": discount})
            for end, forward, discount in zip(ends[:, index], forwards[:, index], discounts[:, index], strict=True)
        )
        kept = np.maximum(*(black_prices(vols, european, "call") for european in europeans))
        if (is_better := chain.spot - strikes > kept).any():
            found.append({"expiry": expiry, "date": date_after(chain, expiry), "strikes": strikes[is_better]})
    return found
