"""An American Bates chain, beside QuantLib's FdBatesVanillaEngine at its defaults."""

import jax
import numpy as np
import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.timing import in_fresh_process, measure, report, report_ratio

MARKET, MODEL = peer.EXAMPLE_MARKET, peer.EXAMPLE_BATES
DAYS, STRIKES = np.linspace(30, 365, 10).round(), np.linspace(70, 130, 100)
CHAIN = jp.Option(STRIKES, DAYS[:, None] / 365, "put", "american")


def gradient() -> jp.Bates:
    return jax.grad(lambda model: jp.price(CHAIN, MARKET, model).sum())(MODEL)


def run() -> None:
    exact = np.asarray(jp.price(CHAIN, MARKET, MODEL, jp.FourierGrid("accurate")))
    engine = ql.FdBatesVanillaEngine(peer.bates_model(MARKET, MODEL))
    sample = np.arange(10), np.array([50, 20, 80, 40, 60, 10, 90, 30, 70, 55])
    options = [peer.option(STRIKES[j], DAYS[i], "put", engine, True) for i, j in zip(*sample, strict=True)]
    theirs = measure(lambda: peer.reprice(options))
    each, peer_error = theirs.seconds / len(options), f"{abs(theirs.result - exact[sample]).max():.1e}"

    for accuracy in ("fast", "standard"):
        ours = measure(lambda accuracy=accuracy: jp.price(CHAIN, MARKET, MODEL, jp.FourierGrid(accuracy)))
        errors = {"max_error": f"{abs(ours.result - exact).max():.1e}", "peer_error": peer_error}
        report_ratio(
            f"American Bates, 10 expiries by 100 strikes, {accuracy}, each option", ours, exact.size, each, **errors
        )
    one = jp.Option(100.0, 1.0, "put", "american")
    report_ratio("One such option", measure(lambda: jp.price(one, MARKET, MODEL)), 1, each)

    sensitivities = measure(gradient)
    _, gigabytes, _ = in_fresh_process("from benchmarks.american_bates import *; jax.block_until_ready(gradient())")
    report(
        "The chain's gradient to all eight parameters",
        cost=f"{sensitivities.seconds / ours.seconds:.1f} prices",
        compiling=f"{sensitivities.compiling:.0f} s",
        peak_memory=f"{gigabytes:.2f} GB",
    )
