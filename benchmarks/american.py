"""American puts under Black-Scholes, beside QuantLib's QdFpAmericanEngine and its tree."""

from collections.abc import Callable

import jax
import numpy as np
import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.timing import duration, in_fresh_process, measure, report, report_ratio

COUNT = 6000


def run() -> None:
    random = np.random.default_rng(0)
    spot, days = random.uniform(25, 200, COUNT), random.integers(30, 366, COUNT)
    rate, q, vol = random.uniform(0.02, 0.1, COUNT), random.uniform(0, 0.12, COUNT), random.uniform(0.1, 0.6, COUNT)
    inputs = jp.Option(100.0, days / 365, "put", "american"), jp.Market(spot, rate, q), jp.BlackScholes(vol)
    processes = [
        peer.black_scholes_process(jp.Market(*row), row_vol) for *row, row_vol in zip(spot, rate, q, vol, strict=True)
    ]

    def peer_options(engine: Callable, count: int = COUNT) -> list:
        return [
            peer.option(100, day, "put", engine(process), True)
            for day, process in zip(days[:count], processes, strict=False)
        ]

    def with_scheme(scheme: Callable) -> list:
        return peer_options(lambda process: ql.QdFpAmericanEngine(process, scheme()))

    exact = np.array([option.NPV() for option in with_scheme(ql.QdFpAmericanEngine.highPrecisionScheme)])

    def rms(prices: np.ndarray) -> str:
        return f"{np.sqrt(np.mean((np.asarray(prices) - exact) ** 2)):.1e}"

    for accuracy, scheme in [
        ("fast", ql.QdFpAmericanEngine.fastScheme),
        ("accurate", ql.QdFpAmericanEngine.accurateScheme),
    ]:
        options, method = with_scheme(scheme), jp.AndersenLake(accuracy)
        theirs = measure(lambda options=options: peer.reprice(options))
        ours = measure(lambda method=method: jp.price(*inputs, method))
        errors = {"rms_error": rms(ours.result), "peer_error": rms(theirs.result)}
        report_ratio(f"American puts, {accuracy}, each option", ours, COUNT, theirs.seconds / COUNT, **errors)
        report_costs(inputs, method, ours.result, ours.seconds)

    trees = peer_options(lambda process: ql.BinomialVanillaEngine(process, "crr", 500), 500)
    theirs, ours = measure(lambda: peer.reprice(trees)), measure(lambda: jp.price(*inputs, jp.Binomial(500)))
    report_ratio("A 500-step tree, each option", ours, COUNT, theirs.seconds / len(trees), rms_error=rms(ours.result))

    seconds, gigabytes, _ = in_fresh_process("from benchmarks.american import *; deep_tree_gradient()")
    report("The gradient of a 10,000-step tree", whole_process=duration(seconds), peak_memory=f"{gigabytes:.2f} GB")


def deep_tree_gradient() -> None:
    def price(market: jp.Market, model: jp.BlackScholes) -> jax.Array:
        return jp.price(jp.Option(100.0, 1.0, "put", "american"), market, model, jp.Binomial(10_000))

    jax.block_until_ready(jax.grad(price, (0, 1))(peer.EXAMPLE_MARKET, jp.BlackScholes(0.2)))


def report_costs(inputs: tuple, method: jp.AndersenLake, prices: jax.Array, seconds: float) -> None:
    every = measure(lambda: jp.greeks(*inputs, method))
    implied = measure(lambda: jp.implied_vol(prices, *inputs[:2], method))
    report(
        "    its cost in prices",
        every_Greek=f"{every.seconds / seconds:.1f} (compiling {every.compiling:.1f} s)",
        implied_vol=f"{implied.seconds / seconds:.1f} (compiling {implied.compiling:.1f} s)",
    )
