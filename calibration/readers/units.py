"""Bids and asks that are vols, and not prices."""

import numpy as np
import pandas as pd

# At the money a price falls by about a half for each 1 of the strike, or for a coin's, for each 1 of the forward.
_PRICE_SLOPES = 0.2, 0.8
_PERCENT = 5.0


def with_vols_for_prices(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The frame, with its bids and asks as vols if no price could be so flat in the strike, or in the expiry."""
    mid = ((frame["bid"] + frame["ask"]) / 2).where(frame["bid"] > 0)
    if not 0.02 < mid.quantile(0.02) < mid.quantile(0.98) < min(12 * mid.quantile(0.02), 300):
        return frame
    level = frame["forward"].fillna(frame["spot"]).fillna(frame.groupby("underlying")["strike"].transform("median"))
    quotes = frame.assign(mid=mid, level=level)[mid.notna() & (frame["expiry"] > 0)].sort_values("strike")
    rows = []
    for (expiry, *_), own in quotes.groupby(["expiry", "kind", "underlying"]):
        strikes, forward = own["strike"].to_numpy(), own["level"].iloc[0]
        if len(np.unique(strikes)) > 4 and strikes[1] < forward < strikes[-2]:
            width = np.ptp(strikes) / 20
            down, middle, up = np.interp(forward + width * np.array([-1, 0, 1]), strikes, own["mid"])
            rows.append((expiry, middle, abs(up - down) / (2 * width), forward))
    if not rows:
        return frame
    expiries, middles, slopes, forwards = np.transpose(rows)
    is_like_a_coin = _PRICE_SLOPES[0] < np.median(slopes * forwards) < _PRICE_SLOPES[1] and middles.max() < 1
    is_like_a_coin &= middles[-1] / middles[0] >= (expiries[-1] / expiries[0]) ** 0.3
    if np.median(slopes) > _PRICE_SLOPES[0] or is_like_a_coin:
        return frame
    notes.append("The bids and asks hardly change with the strike, so they are vols and not prices.")
    blanks = dict.fromkeys(["bid", "ask", "price", "listed_vol"], np.nan)
    is_paired = frame["kind"].nunique() > 1
    vols = mid / (100 if mid.median() > _PERCENT else 1)
    return frame.assign(vol=vols, kind=frame["kind"] if is_paired else "", **blanks)
