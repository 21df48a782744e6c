"""From a vendor's file to a fit and every option's market Greeks; and the risk of a large book."""

from typing import Any

import numpy as np

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.chains import live_options, spy_file
from benchmarks.timing import duration, measure, report
from calibration import Fit, calibrate, read_chain
from jaxopt_desk import risk


def file_to_greeks(start: Any = jp.TermBates) -> tuple[Fit, jp.Greeks]:
    fit = calibrate(chain := read_chain(spy_file()), start)
    return fit, fit.greeks(live_options(chain))


def run() -> None:
    whole, q = measure(file_to_greeks), peer.one_american()
    fit, chain = whole.result[0], measure(lambda: read_chain(spy_file()))
    options = live_options(chain.result)
    parts = {
        "reading": chain,
        "prices": measure(lambda: jp.price(options, fit.market, fit.model)),
        "prices_and_Greeks": measure(lambda: fit.greeks(options)),
        "from_the_last_fit": measure(lambda: file_to_greeks(fit)),
    }
    report(
        f"The SPY file, TermBates and the market Greeks of {options.strike.size:,} options; Q is {duration(q)}",
        time=f"{whole.seconds / q:.1f} Q",
        compiling=duration(whole.compiling),
        **{name: f"{timing.seconds / q:.1f} Q" for name, timing in parts.items()},
    )
    own_vols = jp.BlackScholes(fit._marks.points(options.strike, options.expiry).vol)
    timing = measure(lambda: jp.greeks(options, fit.market, own_vols))
    report(
        "Their Black-Scholes Greeks, each at its own vol, on the curves",
        time=f"{timing.seconds / q:.1f} Q",
    )
    book = chain.result.to_frame().query("expiry > 0").sample(1000, random_state=0)[["strike", "expiry", "kind"]]
    book["quantity"] = np.random.default_rng(0).integers(-20, 21, len(book))
    for each in (calibrate(chain.result, jp.Bates), fit):
        timing = measure(lambda each=each: risk(book, each))
        report(
            f"The risk of 1,000 American positions under {type(each.model).__name__}",
            time=f"{timing.seconds / q:.1f} Q",
        )
