"""The quotes of one date that can be dropped on sight, and the facts that the rest agree on."""

from typing import Any

import numpy as np
import pandas as pd

from calibration.readers.listings import listed
from calibration.readers.products import family
from calibration.readers.venues import VENUES
from jaxopt_pricing import InputError

ABSURD_VOL = 100.0  # ten times what the wildest squeeze has shown
_SNAPSHOT = pd.Timedelta(minutes=20)


def drop(frame: pd.DataFrame, mask: Any, reason: str) -> None:
    """Give the reason to the masked quotes that have none yet."""
    if (mask := np.asarray(mask)).any():
        frame["reason"] = np.where(mask & (frame["reason"] == ""), reason, frame["reason"])


def screen(quotes: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The quotes with a `mid` price, or a vol, and a `reason` for each that is unfit on its face."""
    frame = quotes.copy()
    two_sided = (frame["bid"] > 0) & (frame["ask"] > 0)
    by_vol = frame["vol"].notna().any()
    by_spread = not by_vol and (two_sided.sum() > 0.1 * (frame["price"] > 0).sum() or frame["price"].isna().all())

    unknown_kind = (frame["kind"] == "") & (not by_vol)
    drop(frame, frame["ragged"] | frame["strike"].isna() | frame["expiry"].isna() | unknown_kind, "unreadable")
    drop(frame, frame["strike"] <= 0, "zero or negative strike")
    drop(frame, frame["expiry"] <= 0, "expired")
    drop(frame, frame["expiry"] > 100, "unreadable")
    adjusted = frame["root"].str.contains(r"\d$") & (frame["venue"] == "us")
    drop(frame, frame["odd"] | (adjusted & (not adjusted.all())), "non-standard contract")
    latest = frame["quote_time"].groupby(frame["file"]).transform("max")
    drop(frame, frame["quote_time"] < latest - _SNAPSHOT, "stale")
    if by_spread:
        drop(frame, ~(frame["bid"] > 0), "zero bid")
        drop(frame, ~(frame["ask"] > 0), "zero ask")
        drop(frame, frame["bid"] > frame["ask"], "crossed")
        frame["mid"] = (frame["bid"] + frame["ask"]) / 2
    elif by_vol:
        drop(frame, ~frame["vol"].between(1e-3, ABSURD_VOL), "no vol")
        frame[["bid", "ask", "mid"]] = np.nan
    else:
        traded = frame["from_trade"]
        notes.append(
            f"There are no bids and asks, so the fit uses {'last prices' if traded.any() else 'the listed prices'}."
        )
        drop(frame, ~(frame["price"] > 0), "zero price")
        old = pd.to_datetime(frame["last_trade"]).dt.normalize() < frame["quote_time"].dt.normalize()
        drop(frame, traded & (old | ((frame["volume"] == 0) & (frame["volume"] > 0).any())), "stale")
        frame[["bid", "ask"]] = np.nan
        frame["mid"] = frame["price"]

    # Of repeats, the latest survives, and then the tightest.
    live = frame[frame["reason"] == ""].assign(width=frame["ask"] - frame["bid"])
    ranked = live.sort_values(["quote_time", "width"], ascending=[False, True], kind="stable")
    maturity = "settlement" if live["settlement"].notna().all() else "expiry"
    drop(frame, frame.index.isin(ranked.index[ranked.duplicated([maturity, "strike", "kind"])]), "duplicate")
    # Quotes stamped seconds apart must share one time to each settlement.
    common = VENUES[frame["venue"].iloc[0]].years(frame["quote_time"].max().to_datetime64(), frame["settlement"])
    frame["expiry"] = np.where(np.isnan(common), frame["expiry"], common)
    drop(frame, frame["expiry"] <= 0, "expired")
    return frame


def check_one_underlying(name: str, frame: pd.DataFrame) -> None:
    live = frame[frame["reason"].isin(["", "duplicate"])]
    tickers = {*map(family, live["underlying"].unique())} - {""} or {*map(family, live["root"].unique())} - {""}
    if len(tickers) > 1:
        raise InputError(f"{name} mixes options on {listed(tickers)}. Pick one with --underlying.")
    repeats = frame[frame["reason"].isin(["", "duplicate"]) & ~(frame["quote_time"] < frame["quote_time"].max())]
    if (repeats["reason"] == "duplicate").mean() > 0.25:
        ranges = repeats.groupby(["expiry", "strike", "kind"])["mid"].agg(["min", "max", "size"]).query("size > 1")
        if (ratios := ranges["max"] / ranges["min"]).median() > 1.1:
            (_, strike, kind), (low, high, _) = ratios.idxmax(), ranges.loc[ratios.idxmax()]
            raise InputError(
                f"{name} gives many options twice at different prices, such as the {strike:g} {kind} at {low:g} and "
                f"{high:g}. It may mix expiries, times or underlyings: name the column that tells them apart, as in "
                "--columns expiry=NAME."
            )
