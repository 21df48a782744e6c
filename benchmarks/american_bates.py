"""An American Bates chain, beside QuantLib's FdBatesVanillaEngine at its defaults."""

import numpy as np
import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.timing import measure, report_ratio

MARKET, MODEL = peer.EXAMPLE_MARKET, peer.EXAMPLE_BATES
DAYS, STRIKES = np.linspace(30, 365, 10).round(), np.linspace(70, 130, 100)
CHAIN = jp.Option(STRIKES, DAYS[:, None] / 365, "put", "american")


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
