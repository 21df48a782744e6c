"""From a vendor's file to a fit and every Greek; and the risk of a large book."""

import numpy as np

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.chains import live_options, spy_file
from benchmarks.timing import duration, measure, report
from calibration import calibrate, read_chain
from jaxopt_desk import risk


def file_to_greeks() -> jp.Greeks:
    fit = calibrate(chain := read_chain(spy_file()), jp.TermBates)
    return jp.greeks(live_options(chain), fit.market, fit.model)


def run() -> None:
    whole, q = measure(file_to_greeks), peer.one_american()
    chain = measure(lambda: read_chain(spy_file()))
    fit = measure(lambda: calibrate(chain.result, jp.TermBates))
    report(
        f"The SPY file, TermBates and every Greek of {whole.result.price.size:,} options; Q is {duration(q)}",
        time=f"{whole.seconds / q:.1f} Q ({duration(whole.seconds)})",
        reading=f"{chain.seconds / q:.1f} Q",
        fitting=f"{fit.seconds / q:.1f} Q",
        compiling=duration(whole.compiling),
    )
    book = chain.result.to_frame().query("expiry > 0").sample(1000, random_state=0)[["strike", "expiry", "kind"]]
    book["quantity"] = np.random.default_rng(0).integers(-20, 21, len(book))
    for each in (calibrate(chain.result), fit.result):
        timing = measure(lambda each=each: risk(book, each))
        report(
            f"The risk of 1,000 American positions under {type(each.model).__name__}",
            time=f"{timing.seconds / q:.1f} Q",
        )
