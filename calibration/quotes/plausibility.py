"""A reading, checked against itself. One that fails is corrected, or refused with the reason."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibration.quotes.parity import Pairs, median, robust_slopes
from calibration.quotes.stacking import by_chain, part, runs
from jaxopt_pricing import InputError

_PRICES = ["bid", "ask", "mid", "price"]
_SAMPLE = 50  # strikes, for a trend
# Ratios of our vols to the vendor's. Conventions for rates and the clock explain a few percent.
_SUSPECT_VOLS, _WRONG_VOLS = 1.07, 1.25


def check_kinds(names: Sequence[str], frame: pd.DataFrame, notes: Sequence[list[str]]) -> None:
    """Calls fall and puts rise with the strike. Where an expiry's calls and puts both do the opposite, they swap."""
    live = frame.loc[
        (frame["reason"] == "") & frame["mid"].notna(), ["chain", "expiry", "kind", "strike", "mid", "line"]
    ]
    live = live.sort_values(["chain", "expiry", "kind", "strike"])
    signs = np.where(live["kind"] == "call", 1, -1)
    starts, counts = runs(live["chain"].to_numpy(), live["expiry"].to_numpy(), signs)
    is_wrong = signs[starts] * _trends(live["mid"].to_numpy(), starts, counts) > 0.7
    firsts, lasts = live.iloc[starts[is_wrong]], live.iloc[(starts + counts - 1)[is_wrong]]
    for first, last, is_both in zip(
        firsts.itertuples(), lasts.itertuples(), firsts.duplicated(["chain", "expiry"], keep=False), strict=True
    ):
        if not is_both:
            raise InputError(
                f"The {first.kind}s of {names[first.chain]} {'rise' if first.kind == 'call' else 'fall'} with the "
                f"strike, from {first.mid:g} at {first.strike:g} (line {first.line}) to {last.mid:g} at "
                f"{last.strike:g}, so they are not {first.kind}s' prices. Check which kind they are, and which column "
                "holds the prices."
            )
        if first.kind == "call":
            is_own = (frame["chain"] == first.chain) & (frame["expiry"] == first.expiry)
            frame["kind"] = frame["kind"].mask(is_own, frame["kind"].map({"call": "put", "put": "call", "": ""}))
            notes[first.chain].append(
                "What seemed the calls rise with the strike and the puts fall, so they were swapped."
            )


def _trends(prices: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each run: from -1 if every price is below those before it, to 1. It is 0 where there are too few to tell."""
    places = np.arange(_SAMPLE) * (counts[:, None] // _SAMPLE + 1)
    sample = np.where(places < counts[:, None], prices.take(starts[:, None] + places, mode="clip"), np.nan)
    rises, falls = (
        np.tril(each(sample[..., None], sample[:, None])).sum(axis=(1, 2)) for each in (np.greater, np.less)
    )
    return np.where(rises + falls >= 6, (rises - falls) / (rises + falls).clip(1), 0.0)


def check_units(names: Sequence[str], frame: pd.DataFrame, notes: Sequence[list[str]], rates: np.ndarray) -> None:
    """A call less a put falls by about 1 for each 1 of the strike. If by 1 over the forward, prices are in the coin."""
    is_live, chain = frame["reason"] == "", frame["chain"].to_numpy()
    pairs = part(pairs := Pairs.of(frame[is_live]), pairs.counts >= 3)
    slopes = robust_slopes(pairs.strike, pairs.gap, pairs.noise)[0]
    crossings = median(pairs.strike - pairs.gap / np.where(slopes < 0, slopes, -1.0)[:, None], np.isfinite(pairs.noise))
    lines = pd.DataFrame({"chain": pairs.chain, "expiry": pairs.expiry[:, 0], "fall": -slopes})
    lines["crossing"] = np.where(slopes < 0, crossings[:, 0], np.nan)
    level = frame["forward"].fillna(frame[["chain", "expiry"]].merge(lines, "left")["crossing"]).fillna(frame["spot"])
    lines["in_coin"], lines["first"] = (
        lines["fall"] * lines["crossing"],
        lines.groupby("chain")["expiry"].transform("min"),
    )
    lines["fall"] = lines["fall"].where(lines.groupby("chain").cumcount() < 3)
    fall, coin_fall, first = (
        lines.groupby("chain")[["fall", "in_coin", "first"]].median().reindex(range(len(names))).T.values
    )

    # With one kind, the steepest fall that the prices show must serve.
    mid, is_call, usual = frame["mid"].where(is_live), frame["kind"] == "call", by_chain(frame, level, "median")
    depth = (level - frame["strike"]) * np.where(is_call, 1, -1)
    shares = (mid / depth).where(depth > 0.03 * level)
    is_flat = (by_chain(frame, shares, "count") > 2) & (by_chain(frame, shares, "median") < 0.1)
    is_small = (usual > 20) & (by_chain(frame, mid, "max") < 2) & ~by_chain(frame, is_call & (mid > 1), "any")
    is_alone_in_coin = is_small & (is_flat | by_chain(frame, frame["venue"] == "crypto", "first"))
    in_coin = np.where(np.isnan(fall), is_alone_in_coin, (usual > 3) & (np.abs(coin_fall - 1) < 0.15))
    for place in np.flatnonzero(~in_coin & ~((fall > 0.4) & (fall < 2)) & (first < 5)).tolist():
        example = frame[is_live & (chain == place)].iloc[0]
        raise InputError(
            f"In {names[place]}, a call less a put falls by {fall[place]:z.3g} for each 1 of the strike, not by about "
            f"1. So prices such as {example['mid']:g} are not in the unit of strikes such as {example['strike']:g}, "
            "or are not these options' prices."
        )
    for place in np.flatnonzero(in_coin).tolist():
        notes[place].append(
            "The prices are in the underlying itself, as a coin's are, so they were multiplied by the forward."
        )
    if in_coin.any():
        factors = (level * np.exp(-rates[chain] * frame["expiry"])).where(in_coin[chain], 1.0)
        frame[_PRICES], frame["rate"] = frame[_PRICES].mul(factors, axis=0), frame["rate"].mask(in_coin[chain], 0.0)


def vol_warnings(names: Sequence[str], frame: pd.DataFrame, is_timed_by_user: Sequence[bool]) -> list[list[str]]:
    """For each chain, warnings or an error if our vols near the money differ steadily from the vendor's own."""
    # Vendors count the last days in many ways.
    used = frame[(frame["reason"] == "") & (frame["listed_vol"] > 0.01) & (frame["expiry"] > 5 / 365)]
    used = used[np.abs(np.log(used["strike"] / used["forward"])) < used["vol"] * np.sqrt(used["expiry"])]
    gaps, chain, found = np.log(used["vol"] / used["listed_vol"]), used["chain"], [list[str]() for _ in names]
    usual = gaps.groupby(chain).transform("median")
    apart = (gaps - usual).abs().groupby(chain).agg(["median", "idxmin", "size"])
    for place, scatter, row, _ in apart[apart["size"] >= 4].itertuples():
        bias = usual[row] + np.log(100) * (usual[row] < -np.log(10))
        if abs(bias) < np.log(_SUSPECT_VOLS) + scatter:
            continue
        line, vol, listed = (used[name][row] for name in ("line", "vol", "listed_vol"))
        message = (
            f"The vols that the prices of {names[place]} imply are {np.exp(bias):.2f} times those in its own column: "
            f"on line {line}, {vol:.1%} beside {listed:g}. The quote time may be wrong."
        )
        if abs(bias) > np.log(_WRONG_VOLS) + 2 * scatter and not is_timed_by_user[place]:
            raise InputError(f"{message} Pass it as --date, with the time of day.")
        found[place].append(message)
    return found
