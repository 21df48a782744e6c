"""Market Greeks on real quotes: what they cost, how they hedge overnight, and how much profit they explain."""

import tempfile
from pathlib import Path

import numpy as np

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.chains import SERIES, live_options, spy_file
from benchmarks.steady_fits import spx_day
from benchmarks.timing import measure, report
from calibration import calibrate, load_fit, read_chain
from jaxopt_desk import backtest, risk


def run() -> None:
    fit = calibrate(chain := read_chain(spy_file()), jp.TermBates)
    options, q = live_options(chain), peer.one_american()
    prices = measure(lambda: jp.price(options, fit.market, fit.model)).seconds
    greeks = measure(lambda: fit.greeks(options)).seconds
    report("Market Greeks of SPY", prices=f"{prices / q:.1f} Q", beyond_the_prices=f"{(greeks - prices) / q:.1f} Q")
    if not SERIES.is_dir():
        report("Hedging", skipped="for want of real chains: set SERIES to their directory")
        return
    with tempfile.TemporaryDirectory() as out:
        found = backtest(files := sorted((SERIES / "spx_2019").iterdir()), out=out, columns={"symbol": "optionroot"})
        errors = found.first.hedging_gain_stderr
        gains = {name: f"{gain:.0%} ± {errors[name]:.0%}" for name, gain in found.hedging_gain.items()}
        report(found.title, **gains, stickiness=f"{found.stickiness:.2f}", vol_error=f"{found.first.rmse_vol:.2%}")
        fits = [load_fit(path) for path in sorted(Path(out).glob("term-bates/*"))]
    quotes = spx_day(files[-1]).to_frame().query("used and mid > 3").sample(30, random_state=0)
    book = quotes[["symbol"]].assign(quantity=np.random.default_rng(0).integers(-10, 11, 30))
    pairs = zip(fits, fits[1:], strict=False)
    parts = np.abs(
        [risk(book, after, since=before).explained[["unexplained", "change"]].sum() for before, after in pairs]
    )
    report("A book of 30", unexplained_over_the_change=f"{parts[:, 0].mean() / parts[:, 1].mean():.1%}")
