"""The quotes of one date that can be dropped on sight, and the facts that the rest agree on."""

from typing import Any

import numpy as np
import pandas as pd

from calibration.readers.symbols import EUROPEAN_ROOTS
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

    # Of twins, the latest survives, and then the tightest.
    live = frame[frame["reason"] == ""].assign(width=frame["ask"] - frame["bid"])
    ranked = live.sort_values(["quote_time", "width"], ascending=[False, True], kind="stable")
    maturity = "settlement" if live["settlement"].notna().all() else "expiry"
    drop(frame, frame.index.isin(ranked.index[ranked.duplicated([maturity, "strike", "kind"])]), "duplicate")
    # Quotes stamped seconds apart must share one time to each settlement.
    common = (frame["settlement"] - frame["quote_time"].max()) / pd.Timedelta(days=365)
    frame["expiry"] = common.fillna(frame["expiry"])
    drop(frame, frame["expiry"] <= 0, "expired")
    return frame


def check_one_underlying(name: str, frame: pd.DataFrame) -> None:
    live = frame[frame["reason"] == ""]
    families = {root[:3] if root in EUROPEAN_ROOTS else root for root in live["root"].unique() if root}
    tickers = {ticker for ticker in live["underlying"].unique() if ticker} or families
    if len(tickers) > 1:
        raise InputError(f"{name} mixes options on {', '.join(sorted(tickers)[:5])}. Give it one underlying at a time.")


def exercise_style(frame: pd.DataFrame) -> tuple[str, str]:
    """Whether the options are "european" or "american", and how we know."""
    live = frame[frame["reason"] == ""]
    root = live["root"].mode().get(0, "")
    if live["mid"].isna().all():
        return "european", "the file gives vols"
    if (live["style"] != "").any():
        return live["style"][live["style"] != ""].mode()[0], "the file says so"
    if root in EUROPEAN_ROOTS or (live["venue"] == "crypto").any():
        return "european", f"{root} options are"
    if (live["venue"] == "us").any():
        return "american", f"{root or 'US stock and ETF'} options are"
    return "european", "the file does not say; pass --exercise american if they are not"
