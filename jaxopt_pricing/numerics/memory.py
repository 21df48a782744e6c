"""Refuse a job that cannot fit, before it starts."""

import os

import jax

from jaxopt_pricing.errors import InputError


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
