"""Refuse a job that cannot fit, before it starts."""

import math
import os

import jax
import numpy as np

from jaxopt_pricing.errors import InputError

_ALIGNMENT = 64  # bytes


def check_memory(needed: float, job: str, advice: str) -> None:
    """Raise if `job` needs more than half of the device's bytes."""
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if available is None:
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 16e9
    if needed > available / 2:
        raise InputError(
            f"{job} would need about {needed / 1e9:,.3g} GB of memory, "
            f"and this device has {available / 1e9:.3g} GB. {advice}"
        )


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
