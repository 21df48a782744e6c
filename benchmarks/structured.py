"""A worst-of autocallable on three fitted stocks, beside their paths alone; and a Heston price, beside PyFENG."""

import importlib.util
import pickle
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxopt_pricing as jp
from benchmarks.chains import CHAINS
from benchmarks.timing import duration, in_fresh_process, measure, report, report_ratio
from calibration import calibrate, read_chain
from examples.worst_of_autocallable import payments

KEY, TIMES, PATHS, STEPS = jax.random.key(0), np.arange(1, 13) / 4, 100_000, 156


def note_on(market: jp.Market) -> jp.PathOption:
    return jp.PathOption(payments, TIMES, {"coupon": 0.03, "starts": market.spot})


def price_alone(path: str) -> None:
    market, model = pickle.loads(Path(path).read_bytes())
    jp.price(note_on(market), market, model, jp.MonteCarlo(PATHS, steps=STEPS), key=KEY).block_until_ready()


def beside_pyfeng() -> None:
    if not importlib.util.find_spec("pyfeng"):
        report("Heston's Monte Carlo", skipped="pip install pyfeng")
        return
    import pyfeng

    put, market, model = jp.Option(100.0, 1.0, "put"), jp.Market(100.0, 0.04), jp.Heston(0.04, 2.0, 0.05, 0.6, -0.7)
    same = pyfeng.HestonMcAndersen2008(
        model.v0, vov=model.xi, rho=model.rho, mr=model.kappa, theta=model.theta, intr=0.04
    )
    same.configure(n_path=PATHS, dt=1 / 64, rn_seed=0)
    theirs = measure(lambda: same.price(100.0, 100.0, 1.0, cp=-1))
    ours = measure(lambda: jp.price(put, market, model, jp.MonteCarlo(PATHS, steps=64), key=KEY))
    prices = f"{ours.result:.3f} and {np.ravel(theirs.result)[0]:.3f}"
    report_ratio(
        f"Heston's Monte Carlo, {PATHS:,} paths of 64 steps, beside PyFENG", ours, 1, theirs.seconds, prices=prices
    )


def run() -> None:
    beside_pyfeng()
    files = [file for name in ("*aapl*", "*spy*", "nvda*") for file in CHAINS.glob(name)]
    if len(files) < 3:
        print("The worst-of autocallable needs the real AAPL, SPY and NVDA chains.")
        return
    fits = [calibrate(read_chain(file), jp.TermBates) for file in files]
    market, model = jp.Market.joint([fit.market for fit in fits]), jp.Joint([fit.model for fit in fits], 0.5)
    note, method = note_on(market), jp.MonteCarlo(PATHS, steps=STEPS)
    alone = measure(lambda: [jp.simulate(fit.market, fit.model, TIMES, PATHS, key=KEY, steps=STEPS) for fit in fits])
    price = measure(lambda: jp.price(note, market, model, method, key=KEY))
    risks = measure(lambda: jp.greeks(note, market, model, method, key=KEY, only=("delta", "vega", "rho", "model")))
    with tempfile.NamedTemporaryFile() as inputs:
        pickle.dump((market, model), inputs)
        inputs.flush()
        gigabytes = in_fresh_process(f"from benchmarks.structured import *; price_alone({inputs.name!r})")[1]
    report(
        f"A worst-of autocallable on {PATHS:,} paths, worth {price.result:.2f}",
        price=duration(price.seconds),
        beside_the_paths_alone=f"{price.seconds / alone.seconds:.2f}",
        peak_memory=f"{gigabytes:.2f} GB",
        first_order_risks=f"{risks.seconds / price.seconds:.1f} prices",
    )
