"""A million European implied vols, beside each CPU back end of fast-vollib that is installed."""

import importlib.util

import numpy as np

import jaxopt_pricing as jp
from benchmarks.timing import duration, measure, report, report_ratio

COUNT = 10**6


def run() -> None:
    random = np.random.default_rng(0)
    expiry, vol, stds = (random.uniform(*ends, COUNT) for ends in [(0.02, 2), (0.1, 0.8), (-3, 3)])
    strike, market = 100 * np.exp(stds * vol * np.sqrt(expiry)), jp.Market(100.0, 0.04)
    option = jp.Option(strike, expiry, "put")
    prices = np.asarray(jp.price(option, market, jp.BlackScholes(vol)))
    ours = measure(lambda: jp.implied_vol(prices, option, market).vol)
    report("A million implied vols", time=duration(ours.seconds), max_error=f"{abs(ours.result - vol).max():.0e}")
    if not importlib.util.find_spec("fast_vollib"):
        report("Its peer", skipped="pip install fast-vollib numba")
        return
    from fast_vollib import fast_implied_volatility

    for backend in filter(importlib.util.find_spec, ("numpy", "numba", "jax", "torch")):
        theirs = measure(
            lambda backend=backend: fast_implied_volatility(
                prices, 100.0, strike, expiry, 0.04, "p", backend=backend, return_as="numpy"
            )
        )
        error = f"{np.nanmax(abs(np.ravel(theirs.result) - vol)):.0e}"
        report_ratio(f"Beside its {backend} back end", ours, 1, theirs.seconds, peer_error=error)
