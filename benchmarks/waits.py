"""What a user waits for: the import, each method's first call, and one plain call on one option."""

import os

import jax

import jaxopt_pricing as jp
from benchmarks.single_precision import CASES
from benchmarks.timing import duration, in_fresh_process, measure, report


def run() -> None:
    imports = {
        name: min(in_fresh_process(f"import {name}", dict(os.environ))[0] for _ in range(3))
        for name in ("jax", "jaxopt_pricing", "calibration")
    }
    report("Starting Python and importing", **{name: duration(seconds) for name, seconds in imports.items()})
    for name, (chain, market, model, method, _) in CASES.items():
        jax.clear_caches()
        option, key = jp.Option(100.0, 1.0, "put", chain.exercise), jax.random.key(0)
        timing = measure(lambda inputs=(option, market, model, method), key=key: jp.price(*inputs, key=key), budget=0.2)
        report(f"{name}, one option", first_call=duration(timing.first), later_calls=duration(timing.seconds))
