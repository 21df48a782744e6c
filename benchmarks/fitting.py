"""Calibration to real chains, beside QuantLib's Levenberg-Marquardt. The chains are not part of the project."""

import numpy as np
import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.chains import CHAINS
from benchmarks.timing import duration, measure, report, report_ratio
from calibration import calibrate, read_chain
from calibration.quotes.chain import Chain

START = jp.Bates(v0=0.1, kappa=1.0, theta=0.1, xi=0.5, rho=-0.5, jump_rate=0.5, jump_mean=-0.1, jump_std=0.15)


def peer_fit(chain: Chain) -> float:
    curves, model = (peer.curve(chain.market.rate), peer.curve(0.0)), peer.bates_model(chain.market, START)
    engine, helpers = ql.BatesEngine(model, 64), []
    for row in chain.to_frame().itertuples():
        terms = (
            ql.Period(round(365 * row.expiry), ql.Days),
            ql.NullCalendar(),
            chain.spot,
            row.strike,
            peer.quote(row.vol),
        )
        helpers.append(ql.HestonModelHelper(*terms, *curves, ql.BlackCalibrationHelper.ImpliedVolError))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)


def run() -> None:
    if not CHAINS.is_dir():
        report("Calibration", skipped="for want of real chains: set CHAINS to their directory")
        return
    dax = read_chain(CHAINS / "dax_2002-07-05_vols.csv")
    ours, theirs = measure(lambda: calibrate(dax, START)), measure(lambda: peer_fit(dax))
    squares = {
        "squared_error": f"{np.sum((100 * ours.result.to_frame()['vol_error']) ** 2):.2f}",
        "peer_error": f"{theirs.result:.2f}",
    }
    report_ratio("Bates on the DAX surface, from one start", ours, 1, theirs.seconds, **squares)

    for name in ("cboe_spy_2025-09-25.csv", "yfinance_aapl_2025-09-26.csv"):
        ours = measure(lambda name=name: calibrate(read_chain(CHAINS / name)))
        fit = ours.result
        report(
            f"American quotes, {name}",
            time=duration(ours.seconds),
            compiling=duration(ours.compiling),
            vol_error=f"{100 * fit.rmse_vol:.2f} points",
            inside_the_spread=f"{fit.inside_spread:.0%}",
        )
