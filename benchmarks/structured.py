"""A three-year worst-of autocallable on three fitted stocks, beside those stocks' paths alone."""

import jax
import numpy as np

import jaxopt_pricing as jp
from benchmarks.chains import CHAINS
from benchmarks.timing import duration, measure, report
from calibration import calibrate, read_chain
from examples.worst_of_autocallable import payments

KEY, TIMES, PATHS, STEPS = jax.random.key(0), np.arange(1, 13) / 4, 100_000, 156


def run() -> None:
    files = [file for name in ("*aapl*", "*spy*", "nvda*") for file in CHAINS.glob(name)]
    if len(files) < 3:
        print("The worst-of autocallable needs the real AAPL, SPY and NVDA chains.")
        return
    fits = [calibrate(read_chain(file), jp.TermBates) for file in files]
    market, model = jp.Market.joint([fit.market for fit in fits]), jp.Joint([fit.model for fit in fits], 0.6)
    note, method = (
        jp.PathOption(payments, TIMES, {"coupon": 0.03, "starts": market.spot}),
        jp.MonteCarlo(PATHS, steps=STEPS),
    )
    alone = measure(lambda: [jp.simulate(fit.market, fit.model, TIMES, PATHS, key=KEY, steps=STEPS) for fit in fits])
    price = measure(lambda: jp.price(note, market, model, method, key=KEY))
    risks = measure(lambda: jp.greeks(note, market, model, method, key=KEY, only=("delta", "vega", "rho", "model")))
    report(
        f"A worst-of autocallable on {PATHS:,} paths, worth {price.result:.2f}",
        price=duration(price.seconds),
        beside_the_paths_alone=f"{price.seconds / alone.seconds:.2f}",
        first_order_risks=f"{risks.seconds / price.seconds:.1f} prices",
    )
