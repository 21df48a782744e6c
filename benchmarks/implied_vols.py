"""A million European implied vols, beside pyvolr and fast-vollib if they are installed."""

import functools
import importlib.util
from collections.abc import Callable, Iterator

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
    for name, peer in peers(prices, strike, expiry):
        theirs = measure(peer)
        error = f"{np.nanmax(abs(np.ravel(theirs.result) - vol)):.0e}"
        report_ratio(f"Beside {name}", ours, 1, theirs.seconds, peer_error=error)


def peers(prices: np.ndarray, strike: np.ndarray, expiry: np.ndarray) -> Iterator[tuple[str, Callable[[], np.ndarray]]]:
    if importlib.util.find_spec("pyvolr"):
        from pyvolr import bs

        yield "pyvolr", lambda: bs.implied_vol(price=prices, flag="p", S=100.0, K=strike, T=expiry, r=0.04)
    else:
        report("A peer", skipped="pip install pyvolr")
    if importlib.util.find_spec("fast_vollib"):
        from fast_vollib import fast_implied_volatility

        search = functools.partial(fast_implied_volatility, prices, 100.0, strike, expiry, 0.04, "p", return_as="numpy")
        for backend in filter(importlib.util.find_spec, ("numpy", "numba", "jax", "torch")):
            yield f"fast-vollib on {backend}", functools.partial(search, backend=backend)
    else:
        report("A peer", skipped="pip install fast-vollib numba")
