"""Refuse a job that cannot fit, before it starts."""

import contextlib
import math
import os
from pathlib import Path

import jax
import numpy as np

from jaxopt_pricing.errors import InputError

_ALIGNMENT = 64  # bytes


def check_memory(needed: float, job: str, advice: str) -> None:
    """Raise if `job` needs more than half of the device's bytes."""
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if available is None:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 16e9
        available = min(installed, container_limit())
    if needed > available / 2:
        raise InputError(
            f"{job} would need about {needed / 1e9:,.3g} GB of memory, "
            f"and this device has {available / 1e9:.3g} GB. {advice}"
        )


def container_limit(root: Path = Path("/")) -> float:
    """The fewest bytes that any control group of this process allows, in version 1 or 2. Infinite if none."""
    limits = [math.inf]
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                    limits.append(int((root / "sys/fs/cgroup" / controllers / folder / name).read_text()))
    return min(limits)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
