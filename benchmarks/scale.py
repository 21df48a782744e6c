"""A million options in one call, on one core and on all."""

import json
import os

import numpy as np

import jaxopt_pricing as jp
from benchmarks.quantlib_peer import EXAMPLE_BATES
from benchmarks.timing import duration, in_fresh_process, measure, report


def seconds_for(job: str, count: int, shard: bool) -> float:
    random = np.random.default_rng(0)
    strike, expiry, vol = (random.uniform(*ends, count) for ends in [(70, 130), (0.05, 2), (0.1, 0.6)])
    if job == "European Bates":
        inputs = jp.Option(strike, np.ceil(expiry * 365) / 365, "put"), jp.Market(100.0, 0.04), EXAMPLE_BATES
    else:
        inputs = jp.Option(strike, expiry, "put", job.lower()), jp.Market(100.0, 0.04, 0.01), jp.BlackScholes(vol)
    return measure(lambda: jp.price(*inputs, shard=shard), budget=0.3).seconds


def timed(job: str, counts: list[int], setup: str = "", shard: bool = False) -> tuple[list[float], float]:
    code = f"{setup}\nfrom benchmarks.scale import *\nprint([seconds_for({job!r}, n, {shard}) for n in {counts}])"
    _, gigabytes, printed = in_fresh_process(code)
    return json.loads(printed), gigabytes


def run() -> None:
    for job in ("European", "European Bates", "American"):
        (tenth, whole), gigabytes = timed(job, [10**5, 10**6])
        figures = {
            "time": duration(whole),
            "beside_100,000": f"{whole / tenth:.1f} times",
            "peak_memory": f"{gigabytes:.2f} GB",
        }
        if hasattr(os, "sched_setaffinity"):
            (alone, whole_alone), _ = timed(
                job, [10**5, 10**6], "os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})"
            )
            (spread,), _ = timed(job, [10**5], f"os.environ['JAX_NUM_CPU_DEVICES'] = '{os.cpu_count()}'", shard=True)
            figures |= {
                "gain_over_one_core": f"{alone / tenth:.2f}",
                "on_the_million": f"{whole_alone / whole:.2f}",
                "with_a_device_for_each_core": f"{alone / spread:.2f}",
            }
        report(f"A million {job} options", **figures)
