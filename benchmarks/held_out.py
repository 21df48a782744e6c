"""How many quotes that were left out of a fit are priced inside their bid and ask. The tests use this too."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.chains import CHAINS
from benchmarks.timing import in_fresh_process, measure, report
from calibration import Chain, SavedFit, calibrate, read_chain
from calibration.quotes.chain import build_chain
from calibration.quotes.terms import Given
from calibration.readers.cells import Format
from calibration.readers.quotes import read_quotes

FILES = "cboe_spx_2011", "ivolatility_spx", "cboe_spx_2020", "cboe_spx_2026", "yfinance_aapl", "cboe_spy", "nvda"


def split(path: Path, fold: int = 3) -> tuple[Chain, pd.DataFrame]:
    """The chain without every fifth strike of each expiry, and those quotes: out of the money, of 5 delta or more."""
    quotes = read_quotes(path, Format())
    whole = build_chain(quotes, Given(), None).to_frame()
    is_held = whole.groupby("expiry")["strike"].rank("dense") % 5 == fold
    std = whole["vol"] * np.sqrt(whole["expiry"])
    d1 = np.log(whole["forward"] / whole["strike"]) / std + std / 2
    is_liquid = ndtr(np.where(whole["kind"] == "call", d1, -d1)) >= 0.05
    kept = quotes._replace(frame=quotes.frame[~is_held].reset_index(drop=True))
    return build_chain(kept, Given(), None), whole[is_held & is_liquid & whole["used"]]


def is_inside(fit: SavedFit, quotes: pd.DataFrame) -> pd.Series:
    option = jp.Option(*(quotes[name].to_numpy() for name in ("strike", "expiry", "kind")), fit.exercise)
    prices = np.asarray(jp.price(option, fit.market, fit.model))
    return (quotes["bid"] <= prices) & (prices <= quotes["ask"])


def run() -> None:
    if not CHAINS.is_dir():
        report("Held-out quotes", skipped="for want of real chains: set CHAINS to their directory")
        return
    for name in FILES:
        folds, shares = [split(next(CHAINS.glob(f"{name}*")), fold) for fold in range(5)], {}
        for kind in (jp.Bates, jp.TermBates):
            inside = pd.concat([is_inside(calibrate(chain, kind), held) for chain, held in folds])
            shares[kind.__name__] = f"{inside.mean():.1%}"
        report(f"Inside the spread, of {len(inside)} held-out quotes of {name}", **shares)
    for name in ("cboe_spy", "cboe_spx_2020"):
        chain = read_chain(path := next(CHAINS.glob(f"{name}*")))
        seconds = measure(lambda chain=chain: calibrate(chain, jp.TermBates)).seconds
        code = f"from benchmarks.held_out import *; calibrate(read_chain({str(path)!r}), jp.TermBates)"
        report(
            f"TermBates on {name}",
            time=f"{seconds / peer.one_american():.1f} Q",
            peak_memory=f"{in_fresh_process(code)[1]:.2f} GB",
        )
