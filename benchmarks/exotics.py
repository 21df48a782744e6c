"""Barriers and an Asian under Heston, beside QuantLib."""

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.timing import duration, in_fresh_process, measure, report, report_ratio
from jaxopt_pricing.methods.exotic.barrier_grid import BarrierGrid

MARKET, MODEL, KEY = peer.EXAMPLE_MARKET, jp.Heston(0.04, 2.0, 0.05, 0.4, -0.7), jax.random.key(0)
STRIKES, LEVELS, DAYS = np.linspace(90, 110, 10), np.linspace(75, 95, 10)[:, None], 182
PEER_GRIDS = (50, 100, 25), (100, 200, 50), (200, 400, 100)  # in time, the spot and the variance


def million_paths() -> None:
    lookback = jp.PathOption(lambda spots: jnp.max(spots) - spots[-1], np.arange(1, 251) / 250)
    jax.block_until_ready(jp.estimate(lookback, MARKET, peer.EXAMPLE_BATES, jp.MonteCarlo(10**6), key=KEY))


def barriers() -> None:
    chain = jp.BarrierOption(STRIKES, DAYS / 365, "call", LEVELS, "down-and-out")
    ours = measure(lambda: jp.price(chain, MARKET, MODEL))
    exact = np.asarray(jp.price(chain, MARKET, MODEL, BarrierGrid("accurate", level=2)))
    error, sample = abs(ours.result - exact).max(), (np.array([0, 5, 9]), np.array([9, 5, 0]))
    for grid in PEER_GRIDS:
        engine = ql.FdHestonBarrierEngine(ql.HestonModel(peer.heston_process(MARKET, MODEL)), *grid)
        options = [
            peer.barrier(STRIKES[j], DAYS, "call", LEVELS[i, 0], "down-and-out", 0, engine)
            for i, j in zip(*sample, strict=True)
        ]
        theirs = measure(lambda options=options: peer.reprice(options))
        figures = {"max_error": f"{error:.1e}", "peer_error": f"{abs(theirs.result - exact[sample]).max():.1e}"}
        report_ratio(f"100 Heston barriers, each, beside a grid of {grid}", ours, 100, theirs.seconds / 3, **figures)


def asian() -> None:
    process = peer.heston_process(MARKET, MODEL)
    engine = ql.MCDiscreteArithmeticAPHestonEngine(
        process,
        "pseudorandom",
        antitheticVariate=True,
        requiredSamples=20_000,
        seed=1,
        timeSteps=24,
        controlVariate=True,
    )
    option, call = peer.asian(100.0, 30, 12, engine), jp.AsianOption(100.0, 360 / 365, "call", 12)
    theirs, ours = measure(lambda: peer.reprice([option])), measure(lambda: jp.estimate(call, MARKET, MODEL, key=KEY))
    report(
        "An arithmetic Asian under Heston, each with its control",
        ours=f"{ours.result.price:.4f} ± {ours.result.stderr:.4f} in {duration(ours.seconds)}",
        peer=f"{theirs.result[0]:.4f} ± {option.errorEstimate():.4f} in {duration(theirs.seconds)}",
        efficiency_ratio=f"{theirs.seconds / ours.seconds * (option.errorEstimate() / ours.result.stderr) ** 2:,.0f}",
        compiling=duration(ours.compiling),
    )


def run() -> None:
    barriers()
    asian()
    seconds, gigabytes, _ = in_fresh_process("from benchmarks.exotics import *; million_paths()")
    report(
        "A lookback on a million Bates paths of 250 dates",
        whole_process=duration(seconds),
        peak_memory=f"{gigabytes:.2f} GB",
    )
