"""The quotes of one date that can be dropped on sight, and the facts that the rest agree on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibration.quotes.stacking import by_chain
from calibration.readers.listings import listed
from calibration.readers.products import family
from calibration.readers.venues import VENUES
from jaxopt_pricing import InputError

ABSURD_VOL = 100.0  # ten times what the wildest squeeze has shown
_SNAPSHOT = pd.Timedelta(minutes=20)


def drop(frame: pd.DataFrame, mask: Any, reason: str) -> None:
    """Give the reason to the masked quotes that have none yet."""
    if (mask := np.asarray(mask)).any():
        frame["reason"] = frame["reason"].mask(mask & (frame["reason"] == ""), reason)


def screen(frame: pd.DataFrame, notes: Sequence[list[str]]) -> None:
    """Give each quote a `mid` price, or a vol, and a `reason` if it is unfit on its face."""
    chain, (bid, ask, price) = frame["chain"].to_numpy(), (frame[name] for name in ("bid", "ask", "price"))

    def count(mask: Any) -> np.ndarray:
        return np.bincount(chain, mask)[chain]

    by_vol = count(frame["vol"].notna()) > 0
    by_spread = ~by_vol & ((count((bid > 0) & (ask > 0)) > 0.1 * count(price > 0)) | (count(price.notna()) == 0))
    by_price, traded = ~by_vol & ~by_spread, frame["from_trade"]

    unknown_kind = (frame["kind"] == "") & ~by_vol
    drop(frame, frame["ragged"] | frame["strike"].isna() | frame["expiry"].isna() | unknown_kind, "unreadable")
    drop(frame, frame["strike"] <= 0, "zero or negative strike")
    drop(frame, frame["expiry"] <= 0, "expired")
    drop(frame, frame["expiry"] > 100, "unreadable")
    adjusted = frame["root"].str.contains(r"\d$") & (frame["venue"] == "us")
    drop(frame, frame["odd"] | (adjusted & (count(~adjusted) > 0)), "non-standard contract")
    drop(
        frame,
        frame["quote_time"] < frame.groupby(["chain", "file"])["quote_time"].transform("max") - _SNAPSHOT,
        "stale",
    )
    drop(frame, by_spread & ~(bid > 0), "zero bid")
    drop(frame, by_spread & ~(ask > 0), "zero ask")
    drop(frame, by_spread & (bid > ask), "crossed")
    drop(frame, by_vol & ~frame["vol"].between(1e-3, ABSURD_VOL), "no vol")
    if by_price.any():
        drop(frame, by_price & ~(price > 0), "zero price")
        old = pd.to_datetime(frame["last_trade"]).dt.normalize() < frame["quote_time"].dt.normalize()
        drop(frame, by_price & traded & (old | ((frame["volume"] == 0) & (count(frame["volume"] > 0) > 0))), "stale")
    for row in np.flatnonzero(by_price & (np.diff(chain, prepend=-1) > 0)):
        used = "last prices" if traded[chain == chain[row]].any() else "the listed prices"
        notes[chain[row]].append(f"There are no bids and asks, so the fit uses {used}.")
    frame["mid"] = np.select([by_spread, by_price], [(bid + ask) / 2, price], np.nan)
    frame["bid"], frame["ask"] = bid.where(by_spread), ask.where(by_spread)

    # Of repeats, the latest survives, and then the tightest.
    is_live = frame["reason"] == ""
    is_dated = count(is_live & frame["settlement"].isna()) == 0
    maturity = np.where(is_dated, frame["settlement"].to_numpy().astype(float), frame["expiry"])
    live = frame[["chain", "strike", "kind", "quote_time"]].assign(maturity=maturity, width=frame["ask"] - frame["bid"])
    ranked = live[is_live].sort_values(["quote_time", "width"], ascending=[False, True], kind="stable")
    drop(frame, frame.index.isin(ranked.index[ranked.duplicated(["chain", "maturity", "strike", "kind"])]), "duplicate")
    # Quotes stamped seconds apart must share one time to each settlement.
    latest, years = by_chain(frame, frame["quote_time"], "max")[chain], np.zeros(len(frame))
    for venue, rows in frame.groupby(frame.groupby("chain")["venue"].transform("first")).indices.items():
        years[rows] = VENUES[venue].years(latest[rows], frame["settlement"].to_numpy()[rows])
    frame["expiry"] = np.where(np.isnan(years), frame["expiry"], years)
    drop(frame, frame["expiry"] <= 0, "expired")


def require_quotes(name: str, frame: pd.DataFrame, least: int) -> None:
    usable = int((frame["reason"] == "").sum())
    if usable < least:
        dropped = ", ".join(f"{count} {reason}" for reason, count in dropped_counts(frame).items()) or "none"
        needed = f", and the fit needs at least {least}" if least > 1 else ""
        raise InputError(f"{name} has too few usable quotes: {usable} of {len(frame)}{needed}. Dropped: {dropped}.")


def dropped_counts(frame: pd.DataFrame) -> dict[str, int]:
    return {reason: int(count) for reason, count in frame["reason"].value_counts().items() if reason}


def check_chains(names: Sequence[str], frame: pd.DataFrame) -> None:
    """Raise unless each has some quotes, all on one underlying."""
    for chain in np.flatnonzero(~by_chain(frame, frame["reason"] == "", "any")).tolist():
        require_quotes(names[chain], frame[frame["chain"] == chain], 1)
    is_repeat = frame["reason"] == "duplicate"
    is_sound = is_repeat | (frame["reason"] == "")
    labels = frame.loc[is_sound, ["chain", "underlying", "root"]].drop_duplicates()
    for chain, own in labels[labels["chain"].duplicated(keep=False)].groupby("chain"):
        if len(tickers := {*map(family, own["underlying"])} - {""} or {*map(family, own["root"])} - {""}) > 1:
            raise InputError(f"{names[chain]} mixes options on {listed(tickers)}. Pick one with --underlying.")
    is_latest = is_sound & ~(frame["quote_time"] < frame.groupby("chain")["quote_time"].transform("max"))
    for chain in np.flatnonzero(by_chain(frame, is_repeat.astype(float).where(is_latest), "mean") > 0.25).tolist():
        repeats = frame[is_latest & (frame["chain"] == chain)]
        ranges = repeats.groupby(["expiry", "strike", "kind"])["mid"].agg(["min", "max", "size"]).query("size > 1")
        if (ratios := ranges["max"] / ranges["min"]).median() > 1.1:
            (_, strike, kind), (low, high, _) = ratios.idxmax(), ranges.loc[ratios.idxmax()]
            raise InputError(
                f"{names[chain]} gives many options twice at different prices, such as the {strike:g} {kind} at "
                f"{low:g} and {high:g}. It may mix expiries, times or underlyings: name the column that tells them "
                "apart, as in --columns expiry=NAME."
            )
