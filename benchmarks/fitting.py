"""Calibration to real chains, beside QuantLib's Levenberg-Marquardt. The chains are not part of the project."""

import jax
import numpy as np
import pandas as pd
import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.chains import CHAINS, shaken
from benchmarks.timing import duration, measure, report, report_ratio
from calibration import Fit, Quotes, calibrate, fit_model, read_chain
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


def five_minutes_on(fit: Fit) -> Chain:
    """The fit's quotes as the spot rises by 0.05%, with each one's vol held and its price rounded to a cent."""
    frame = fit.to_frame().query("expiry > 0 and ask > 0")
    now, option = (
        pd.Timestamp(fit.quote_time) + pd.Timedelta(minutes=5),
        jp.Option(*(frame[name].to_numpy() for name in ("strike", "expiry", "kind")), "american"),
    )
    change = np.nan_to_num(
        fit.moved(1.0005 * fit.market.spot, days=5 / 1440).greeks(option).price - fit.greeks(option).price
    )
    quotes = {side: (frame[side] + change * (frame[side] > 0)).round(2).clip(lower=0) for side in ("bid", "ask")}
    return read_chain(frame[["symbol"]].assign(**quotes), spot=1.0005 * fit.market.spot, date=now.to_pydatetime())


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
    report_ratio("Bates on the DAX surface, from one start, by calibrate", ours, 1, theirs.seconds, **squares)
    quotes = Quotes.of(dax)
    report_ratio("The same by fit_model", measure(lambda: fit_model(quotes, START)), 1, theirs.seconds)
    many, fit_each = shaken(quotes, 256), jax.jit(jax.vmap(lambda each: fit_model(each, START)))
    report_ratio("256 such under vmap, with noise", measure(lambda: fit_each(many)), 256, theirs.seconds)

    spy = read_chain(CHAINS / "cboe_spy_2025-09-25.csv")
    fresh = measure(lambda: calibrate(spy, jp.TermBates))
    later = five_minutes_on(fresh.result)
    afresh, refit = (measure(lambda start=start: calibrate(later, start)) for start in (jp.TermBates, fresh.result))
    report("A refit of SPY, synthetically five minutes on", over_a_fresh_fit=f"{refit.seconds / afresh.seconds:.2f}")

    for name in ("cboe_spy_2025-09-25.csv", "yfinance_aapl_2025-09-26.csv"):
        ours = measure(lambda name=name: calibrate(read_chain(CHAINS / name), jp.Bates))
        fit = ours.result
        report(
            f"American quotes, {name}",
            time=duration(ours.seconds),
            compiling=duration(ours.compiling),
            vol_error=f"{100 * fit.rmse_vol:.2f} points",
            inside_the_spread=f"{fit.inside_spread:.0%}",
        )
