"""Measuring and printing."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    seconds: float  # the median of the later calls
    first: float  # the first call, which includes compiling

    @property
    def compiling(self) -> float:
        return max(self.first - self.seconds, 0.0)


def measure(function: Callable[[], Any], budget: float = 1.0) -> Timing:
    """Call `function` once, then again for about `budget` seconds and at least three times."""

    def once() -> tuple[Any, float]:
        start = time.perf_counter()
        return jax.block_until_ready(function()), time.perf_counter() - start

    result, first = once()
    later: list[float] = []
    while len(later) < 3 or sum(later) < budget:
        later.append(once()[1])
    return Timing(result, statistics.median(later), first)


def in_fresh_process(code: str, environment: dict[str, str] | None = None) -> tuple[float, float, str]:
    """The seconds, the peak gigabytes and the output of a new Python process that runs `code`."""
    # On Linux, ru_maxrss would include the memory of the parent from which the process was forked.
    peak = """
import atexit, os, resource
def peak():
    if os.path.exists("/proc/self/status"):
        return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
atexit.register(lambda: print(peak()))
"""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", peak + code], env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    output, _, size = done.stdout.rstrip().rpartition("\n")
    return time.perf_counter() - start, int(size) / 1e9, output


def one_import() -> float:
    """The seconds of `python -c "import jax"`, which is the unit of a wait."""
    return statistics.median(in_fresh_process("import jax")[0] for _ in range(5))


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def report(name: str, **figures: str) -> None:
    print(
        f"{name}\n    " + ", ".join(f"{label.replace('_', ' ')} {value}" for label, value in figures.items()),
        flush=True,
    )


def report_ratio(name: str, ours: Timing, count: int, peer_seconds_each: float, **figures: str) -> None:
    each = ours.seconds / count
    report(
        name,
        ours=duration(each),
        peer=duration(peer_seconds_each),
        ratio=f"{peer_seconds_each / each:,.1f}",
        compiling=duration(ours.compiling),
        **figures,
    )
