"""Run the benchmarks named on the command line, or all of them."""

import importlib
import os
import platform
import sys

import jax
import QuantLib as ql

BENCHMARKS = [
    "whole_path",
    "market",
    "real_american",
    "boundary_greeks",
    "commands",
    "european",
    "american",
    "american_bates",
    "adjoint",
    "one_option",
    "implied_vols",
    "exotics",
    "exotic_risk",
    "structured",
    "local_stochastic",
    "best_of",
    "real_fits",
    "simulation",
    "fitting",
    "held_out",
    "steady_fits",
    "hedging",
    "reading",
    "scale",
    "accelerator",
    "caches",
    "elementary",
    "waits",
    "single_precision",
]

print(f"{jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores; ", end="")
print(f"JAX {jax.__version__}, QuantLib {ql.__version__}")
for name in sys.argv[1:] or BENCHMARKS:
    if name not in BENCHMARKS:
        sys.exit(f"No benchmark is called {name}. Choose from: {', '.join(BENCHMARKS)}.")
    importlib.import_module(f"benchmarks.{name}").run()
