"""Least squares beside QuantLib's MCAmericanEngine; paths and the mesh beside plain NumPy."""

import jax
import numpy as np
import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks import numpy_peer
from benchmarks import quantlib_peer as peer
from benchmarks.timing import duration, in_fresh_process, measure, report, report_ratio

KEY = jax.random.key(0)
PUT = jp.Option(40.0, 1.0, "put", jp.Bermudan(50)), jp.Market(36.0, 0.06), jp.BlackScholes(0.2)
MESH_PUT = jp.Option(100.0, 1.0, "put", jp.Bermudan(6)), jp.Market(100.0, 0.1), jp.BlackScholes(0.4)


def million_bates_paths() -> None:
    put, method = jp.Option(100.0, 1.0, "put", jp.Bermudan(250)), jp.LongstaffSchwartz(1_000_000)
    jax.block_until_ready(jp.estimate(put, peer.EXAMPLE_MARKET, peer.EXAMPLE_BATES, method, key=KEY))


def large_mesh() -> None:
    jax.block_until_ready(jp.estimate(*MESH_PUT, jp.StochasticMesh(4096), key=KEY))


def run() -> None:
    process = peer.black_scholes_process(PUT[1], 0.2)
    engine = ql.MCAmericanEngine(process, "pseudorandom", 50, antitheticVariate=True, requiredSamples=50_000, seed=1)
    option = peer.option(40, 365, "put", engine, True)
    theirs = measure(lambda: peer.reprice([option]))
    ours, more = (measure(lambda n=n: jp.estimate(*PUT, jp.LongstaffSchwartz(n), key=KEY)) for n in (10**5, 10**6))
    report(
        "Least squares, 100,000 paths and 50 dates (the put is worth 4.4778)",
        ours=f"{ours.result.price:.4f} ± {ours.result.stderr:.4f} in {duration(ours.seconds)}",
        peer=f"{theirs.result[0]:.4f} ± {option.errorEstimate():.4f} in {duration(theirs.seconds)}",
        efficiency_ratio=f"{theirs.seconds / ours.seconds * (option.errorEstimate() / ours.result.stderr) ** 2:,.0f}",
        ten_times_the_paths=f"{more.seconds / ours.seconds:.1f} times as long",
        compiling=duration(ours.compiling),
    )

    market, model, times = peer.EXAMPLE_MARKET, peer.EXAMPLE_BATES, np.arange(1, 51) / 50
    theirs = measure(lambda: numpy_peer.bates_paths(market, model, 50, 100_000))
    ours, more = (measure(lambda n=n: jp.simulate(market, model, times, n, key=KEY, steps=50)) for n in (10**5, 10**6))
    longer = f"{more.seconds / ours.seconds:.1f} times as long"
    report_ratio("100,000 Bates paths of 50 steps, beside NumPy", ours, 1, theirs.seconds, ten_times_the_paths=longer)

    theirs = measure(lambda: numpy_peer.mesh_put(100, 100, 0.1, 0.4, dates=6, nodes=2048, meshes=4))
    ours = measure(lambda: jp.estimate(*MESH_PUT, jp.StochasticMesh(2048, meshes=4), key=KEY))
    report_ratio("4 meshes of 2,048 nodes and 6 dates, beside NumPy", ours, 1, theirs.seconds)

    for name, job in [
        ("Least squares on a million Bates paths of 250 dates", "million_bates_paths"),
        ("Meshes of 4,096 nodes", "large_mesh"),
    ]:
        seconds, gigabytes, _ = in_fresh_process(f"from benchmarks.simulation import *; {job}()")
        report(name, whole_process=duration(seconds), peak_memory=f"{gigabytes:.2f} GB")
