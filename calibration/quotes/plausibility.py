"""A reading, checked against itself. One that fails is corrected, or refused with the reason."""

import numpy as np
import pandas as pd

from calibration.quotes.parity import Pairs, median, robust_slopes
from jaxopt_pricing import InputError

_PRICES = ["bid", "ask", "mid", "price"]
# Ratios of our vols to the vendor's. Conventions for rates and the clock explain a few percent.
_SUSPECT_VOLS, _WRONG_VOLS = 1.07, 1.25


def with_kinds_checked(name: str, frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Calls fall and puts rise with the strike. Where an expiry's calls and puts both do the opposite, they swap."""
    live = frame[(frame["reason"] == "") & frame["mid"].notna()].sort_values("strike")
    for expiry, quotes in live.groupby("expiry"):
        kinds, strikes, prices = (quotes[column].to_numpy() for column in ("kind", "strike", "mid"))
        trends = {kind: _trend(strikes[kinds == kind], prices[kinds == kind]) for kind in ("call", "put")}
        wrong = [kind for kind, sign in [("call", 1), ("put", -1)] if sign * trends[kind] > 0.7]
        if len(wrong) == 2:
            swapped = frame["kind"].map({"call": "put", "put": "call", "": ""})
            frame = frame.assign(kind=swapped.where(frame["expiry"] == expiry, frame["kind"]))
            notes.append("What seemed the calls rise with the strike and the puts fall, so they were swapped.")
        elif wrong:
            first, last = quotes[kinds == wrong[0]].iloc[[0, -1]].itertuples()
            raise InputError(
                f"The {wrong[0]}s of {name} {'rise' if wrong == ['call'] else 'fall'} with the strike, from "
                f"{first.mid:g} at {first.strike:g} (line {first.line}) to {last.mid:g} at {last.strike:g}, so they "
                f"are not {wrong[0]}s' prices. Check which kind they are, and which column holds the prices."
            )
    return frame


def _trend(strikes: np.ndarray, prices: np.ndarray) -> float:
    """From -1 if every price is below those at lower strikes, to 1. It is 0 where there are too few to tell."""
    step = len(prices) // 50 + 1
    signs = np.sign(
        np.subtract.outer(prices[::step], prices[::step]) * np.subtract.outer(strikes[::step], strikes[::step])
    )
    return float(signs.sum() / np.abs(signs).sum()) if np.abs(signs).sum() >= 12 else 0.0


def in_strike_units(name: str, frame: pd.DataFrame, notes: list[str], rate: float | None) -> pd.DataFrame:
    """A call less a put falls by about 1 for each 1 of the strike. If by 1 over the forward, prices are in the coin."""
    live = frame[frame["reason"] == ""]
    pairs = Pairs.of(live)
    pairs = pairs.take(pairs.counts >= 3)
    slopes = robust_slopes(pairs.strike, pairs.gap, pairs.noise)[0]
    crossings = median(pairs.strike - pairs.gap / np.where(slopes < 0, slopes, -1.0)[:, None], np.isfinite(pairs.noise))
    falls, forwards = (
        pd.Series(each, pairs.expiry[:, 0]) for each in (-slopes, np.where(slopes < 0, crossings[:, 0], np.nan))
    )
    level = frame["forward"].fillna(frame["expiry"].map(forwards)).fillna(frame["spot"])
    calls = live[live["kind"] == "call"]
    if len(falls):
        fall = falls.iloc[:3].median()
        in_coin = level.median() > 3 and abs((falls * forwards).median() - 1) < 0.15
    else:
        # With one kind, the steepest fall that the prices show must serve.
        deep = (live["strike"] - level).abs()[
            (live["strike"] < level[live.index]).eq(live["kind"] == "call").reindex(frame.index, fill_value=False)
        ]
        deep = deep[deep > 0.03 * level[deep.index]]
        fall = min((live["mid"][deep.index] / deep).median(), 1.0) if len(deep) > 2 else 1.0
        in_coin = level.median() > 20 and live["mid"].max() < 2 and (fall < 0.1 or live["venue"].iloc[0] == "crypto")
        in_coin &= not (calls["mid"] > 1).any()
    if in_coin:
        notes.append(
            "The prices are in the underlying itself, as a coin's are, so they were multiplied by the forward."
        )
        frame[_PRICES] = frame[_PRICES].mul(level * np.exp(-(rate or 0.0) * frame["expiry"]), axis=0)
        return frame.assign(rate=0.0)
    if len(falls) and not 0.4 < fall < 2 and falls.index[0] < 5:
        raise InputError(
            f"In {name}, a call less a put falls by {fall:.3g} for each 1 of the strike, not by about 1. "
            f"So prices such as {live['mid'].iloc[0]:g} are not in the unit of strikes such as "
            f"{live['strike'].iloc[0]:g}, or are not these options' prices."
        )
    return frame


def vol_warnings(name: str, frame: pd.DataFrame, is_timed_by_user: bool) -> list[str]:
    """Warnings, or an error, if our vols near the money differ steadily from the vendor's own."""
    used = frame[(frame["reason"] == "") & (frame["listed_vol"] > 0.01)]
    used = used[np.abs(np.log(used["strike"] / used["forward"])) < used["vol"] * np.sqrt(used["expiry"])]
    # Vendors count the last days in many ways.
    if len(used := used[used["expiry"] > 5 / 365]) < 4:
        return []
    gaps = np.log(used["vol"] / used["listed_vol"])
    gaps += np.log(100) * (gaps.median() < -np.log(10))
    ratio, scatter = np.exp(gaps.median()), (gaps - gaps.median()).abs().median()
    if abs(np.log(ratio)) < np.log(_SUSPECT_VOLS) + scatter:
        return []
    example = used.iloc[int(np.argmin((gaps - gaps.median()).abs()))]
    message = (
        f"The vols that the prices of {name} imply are {ratio:.2f} times those in its own column: on line "
        f"{example['line']}, {example['vol']:.1%} beside {example['listed_vol']:g}. The quote time may be wrong."
    )
    if abs(np.log(ratio)) > np.log(_WRONG_VOLS) + 2 * scatter and not is_timed_by_user:
        raise InputError(f"{message} Pass it as --date, with the time of day.")
    return [message]
