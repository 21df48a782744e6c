"""A new process that takes an American put's Greeks: with JAX's disk cache alone, and with our traces beside it."""

import os
import tempfile
from pathlib import Path

import jax

import jaxopt_pricing as jp
from benchmarks.timing import duration, in_fresh_process, report

MODEL = jp.Bates(0.04, 2.0, 0.05, 0.6, -0.7, 0.5, -0.1, 0.15)


def greeks() -> None:
    jp.greeks(jp.Option(100.0, 1.0, "put", "american"), jp.Market(100.0, 0.04), MODEL)


def ours(directory: Path) -> None:
    jp.keep_compiled(directory)
    greeks()


def jaxs(directory: Path) -> None:
    jax.config.update("jax_compilation_cache_dir", str(directory))
    greeks()


def run() -> None:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    for way in (ours, jaxs):
        with tempfile.TemporaryDirectory() as directory:
            code = f"from benchmarks.caches import *; {way.__name__}(Path({directory!r}))"
            cold, *warm = (in_fresh_process(code, environment)[0] for _ in range(3))
        report(way.__name__, cold=duration(cold), warm=duration(min(warm)))
