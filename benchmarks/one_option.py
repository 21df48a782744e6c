"""One option a call from Python floats, with its objects built in the call, on both sides."""

import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.timing import measure, report_ratio

MARKET, FLAT = peer.EXAMPLE_MARKET, jp.BlackScholes(0.25)


def run() -> None:
    accurate = ql.QdFpAmericanEngine(peer.black_scholes_process(MARKET, 0.25), ql.QdFpAmericanEngine.accurateScheme())
    for name, model, style, engine in [
        (
            "European Bates",
            peer.EXAMPLE_BATES,
            "european",
            ql.BatesEngine(peer.bates_model(MARKET, peer.EXAMPLE_BATES), 144),
        ),
        ("American Black-Scholes", FLAT, "american", accurate),
    ]:
        ours = measure(lambda m=model, s=style: float(jp.price(jp.Option(100.0, 1.0, "put", s), MARKET, m)))
        theirs = measure(lambda e=engine, s=style: peer.option(100.0, 365, "put", e, s == "american").NPV())
        report_ratio(f"One option, {name}", ours, 1, theirs.seconds)
