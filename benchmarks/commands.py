"""Whole commands, with an empty cache and then a full one, in seconds and in units of `python -c "import jax"`."""

import os
import statistics
import tempfile
from pathlib import Path

from benchmarks.chains import CHAINS, spy_file
from benchmarks.timing import duration, in_fresh_process, one_import, report


def timed(arguments: list, cache: Path) -> tuple[float, float]:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    code = f"from jaxopt_desk.cli import main; main({[*map(str, arguments)]!r})"
    return in_fresh_process(code, environment | {"JAXOPT_PRICING_CACHE": str(cache)})[:2]


def run() -> None:
    unit = one_import()
    report("The unit", time=duration(unit))
    with tempfile.TemporaryDirectory() as directory:
        fit, bates = Path(directory) / "spy", ["--model", "bates"]
        spx, spy = ["calibrate", CHAINS / "cboe_spx_2011-01-24.csv", "--json"], ["calibrate", spy_file(), "--out", fit]
        large = ["calibrate", CHAINS / "cboe_spx_2020-03-20.dat"]
        rows = (f"{610 + 3 * row},{1 + row % 5}m,{('call', 'put')[row % 2]},{(5, -3, 8)[row % 3]}" for row in range(30))
        (book := Path(directory) / "book.csv").write_text("\n".join(["strike,expiry,kind,quantity", *rows]))
        commands = {
            "calibrate SPX 2011 --json --model bates": spx + bates,
            "calibrate SPY --out --model bates": spy + bates,
            "price --fit": ["price", "--fit", fit, "--strike", 650, "--expiry", "3m", "--kind", "put"],
            "calibrate SPX 2011 --json": spx,
            "calibrate SPY --out": spy,
            "risk of 30 SPY options under that fit": ["risk", book, "--fit", fit],
            "calibrate SPX 2020": large,
            "calibrate SPX 2020 --out": [*large, "--out", fit],
            "--help": ["--help"],
        }
        for number, (name, arguments) in enumerate(commands.items()):
            if arguments[0] == "calibrate" and not arguments[1].exists():
                report(name, skipped="for want of real chains: set CHAINS to their directory")
                continue
            (cold, gigabytes), *warm = (timed(arguments, Path(directory) / str(number)) for _ in range(3))
            later = statistics.median(seconds for seconds, _ in warm)
            waits = [f"{duration(seconds)} ({seconds / unit:.1f})" for seconds in (cold, later)]
            report(name, cold=waits[0], warm=waits[1], peak_memory=f"{gigabytes:.2f} GB")
