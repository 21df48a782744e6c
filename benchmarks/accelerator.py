"""Large batches on whichever device JAX finds, beside hand-written CUDA kernels where CuPy and those are at hand.

A CPU gets a hundredth of each batch, unless SHARE says otherwise. Inputs start and results end on the device.
"""

import importlib.util
import os
import resource
import runpy
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxopt_pricing as jp
from benchmarks.chains import CHAINS, live_options, shaken, spy_file
from benchmarks.fitting import START
from benchmarks.quantlib_peer import EXAMPLE_BATES, EXAMPLE_MARKET
from benchmarks.timing import duration, measure, report
from calibration import Quotes, calibrate, fit_model, read_chain
from calibration.quotes.vols import model_vols

KEY, YARDSTICKS = jax.random.key(0), CHAINS.parent / "gpu" / "yardsticks.py"
Job = tuple[str, Callable[..., Any], tuple[Any, ...]]


def jobs(share: float) -> Iterator[Job]:
    random, market = np.random.default_rng(0), EXAMPLE_MARKET

    def some(count: int) -> int:
        return max(round(share * count), 1)

    def models(count: int) -> jp.Bates:
        return jax.tree.map(lambda value: value * random.uniform(0.8, 1.2, (count, 1, 1)), EXAMPLE_BATES)

    def chain(expiries: int, exercise: str) -> jp.Option:
        return jp.Option(np.linspace(70, 130, 100), np.linspace(1 / 12, 1, expiries)[:, None], "put", exercise)

    def priced(option: jp.Option, market: jp.Market, method: Any = None) -> Callable[[jp.Model], jax.Array]:
        return lambda model: jp.price(option, market, model, method, key=KEY)

    call, put = jp.Option(100.0, 1.0, "call"), jp.Option(100.0, 1.0, "put", "american")
    method, heston = jp.MonteCarlo(some(4_000_000), steps=64), jp.Heston(0.04, 2.0, 0.05, 0.6, -0.7)
    yield f"Heston Monte Carlo, {method.paths:,} paths of 64 steps", priced(call, market, method), (heston,)
    flat = jp.BlackScholes(np.full(some(10_000), 0.2))
    yield f"{flat.vol.size:,} trees of 1,000 steps", priced(put, jp.Market(100.0, 0.05), jp.Binomial(1000)), (flat,)
    yield f"{some(64)} Bates models by 1,000 Americans", priced(chain(10, "american"), market), (models(some(64)),)
    yield f"{some(512)} Bates models by 2,000 Europeans", priced(chain(20, "european"), market), (models(some(512)),)

    def scattered(count: int, exercise: str) -> tuple[jp.Option, jp.BlackScholes]:
        strike, expiry, vol = (random.uniform(*ends, some(count)) for ends in [(70, 130), (0.05, 2), (0.1, 0.6)])
        return jp.Option(strike, expiry, "put", exercise), jp.BlackScholes(vol)

    name = f"{some(10**6):,} Andersen-Lake prices"
    yield name, lambda option, model: jp.price(option, market, model), scattered(10**6, "american")
    option, flat = scattered(4 * 10**6, "european")
    name = f"{flat.vol.size:,} European implied vols"
    yield name, lambda *inputs: jp.implied_vol(*inputs, market).vol, (jp.price(option, market, flat), option)
    method = jp.LongstaffSchwartz(some(10**6))
    name = f"Least squares under Bates, {method.paths:,} paths and 50 dates"
    yield name, priced(put, market, method), (EXAMPLE_BATES,)
    for start, count, (expiries, strikes) in [(START, 4096, (12, 32)), (jp.TermBates, 512, (20, 50))]:
        years = np.geomspace(0.02, 2.0, expiries)
        moneyness = np.exp(0.22 * np.sqrt(years[:, None]) * np.linspace(-2.0, 1.5, strikes))
        quotes = shaken(
            Quotes(years, moneyness, model_vols(EXAMPLE_BATES, moneyness, years[:, None]), 0.002), some(count)
        )
        name = f"{some(count):,} {getattr(start, '__name__', 'Bates')} fits of {moneyness.size:,} quotes"
        yield name, jax.vmap(lambda each, start=start: fit_model(each, start).loss), (quotes,)


def peak_gigabytes() -> float:
    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", on_host) / 1e9


def timed(name: str, function: Callable[[], jax.Array]) -> None:
    timing = measure(function)
    report(
        name,
        time=duration(timing.seconds),
        first_call=duration(timing.first),
        peak_memory_so_far=f"{peak_gigabytes():.2f} GB",
        mean=f"{np.nanmean(timing.result):.4f}",
    )


def run() -> None:
    device = jax.devices()[0]
    print(f"The device is {device.device_kind}.")
    if device.platform == "gpu" and importlib.util.find_spec("cupy") and YARDSTICKS.exists():
        runpy.run_path(str(YARDSTICKS), run_name="__main__")
    else:
        report("The hand-written kernels", skipped="they need a GPU, CuPy and the shared files")
    for name, function, inputs in jobs(float(os.environ.get("SHARE", 0.01 if device.platform == "cpu" else 1))):
        jitted, inputs = jax.jit(function), jax.device_put(inputs)
        timed(name, lambda: jitted(*inputs))  # noqa: B023
    fit = calibrate(chain := read_chain(spy_file()), jp.TermBates)
    options = live_options(chain)
    timed(f"SPY's {options.strike.size:,} Americans under TermBates", lambda: jp.price(options, fit.market, fit.model))
    timed("Their deltas, among their market Greeks", lambda: fit.greeks(options).delta)
