"""One barrier's price, market Greeks, vega map and `risk`, on the `TermBates` fit to SPX 2026."""

import os
import tempfile
from pathlib import Path

import pandas as pd

import jaxopt_pricing as jp
from benchmarks.chains import CHAINS
from benchmarks.timing import duration, in_fresh_process, measure, report
from calibration import calibrate, load_fit, read_chain
from jaxopt_desk import risk


def knock_in(spot: float) -> jp.BarrierOption:
    return jp.BarrierOption(spot, 1.0, "put", 0.7 * spot, "down-and-in")


def all_three(directory: str) -> None:
    fit = load_fit(directory)
    fit.greeks(barrier := knock_in(float(fit.market.spot)))
    fit.vega_map(barrier)


def run() -> None:
    if not (file := next(CHAINS.glob("*spx*2026*"), None)):
        print("An exotic's risk needs the real SPX chain of 2026.")
        return
    fit = calibrate(read_chain(file), jp.TermBates)
    barrier = knock_in(float(fit.market.spot))
    with tempfile.TemporaryDirectory() as directory:
        (Path(directory) / "fit.json").write_text(fit.to_json())
        uncached = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        first = in_fresh_process(f"from benchmarks.exotic_risk import *; all_three({directory!r})", uncached)[0]
        price, three = measure(lambda: jp.price(barrier, fit.market, fit.model)), measure(lambda: all_three(directory))
    ladder = measure(lambda: risk(pd.DataFrame({"contract": [barrier], "quantity": 1}), fit))
    report(
        "A one-year put that knocks in at 70%",
        price=duration(price.seconds),
        with_greeks_and_vega_map=f"{three.seconds / price.seconds:.1f} prices",
        the_first_time=duration(first),
        risk=f"{ladder.seconds / price.seconds:.0f} prices",
    )
