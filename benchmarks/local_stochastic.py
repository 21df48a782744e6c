"""The particle calibration of a leverage function, beside QuantLib's."""

import jax

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.timing import measure, report_ratio

MODEL, PATHS, STEPS = jp.Heston(0.04, 2.0, 0.05, 0.6, -0.7), 32_768, 365


def run() -> None:
    """Ours starts from the model. The peer is handed the local vols, whose time is not counted."""
    local, key = jp.LocalVol.from_model(MODEL, 1.0), jax.random.key(0)
    theirs = measure(lambda: peer.local_stochastic_process(MODEL, local, 0.5, PATHS, STEPS))
    ours = measure(lambda: jp.LocalStochasticVol.from_model(MODEL, 1.0, mixing=0.5, key=key, paths=PATHS, steps=STEPS))
    report_ratio(f"A leverage function from {PATHS:,} paths of {STEPS} steps", ours, 1, theirs.seconds)
