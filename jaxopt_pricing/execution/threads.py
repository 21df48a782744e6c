"""Work on other threads, with the caller's settings. JAX's belong to a thread, and a new one would lose them."""

import functools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_thread = threading.local()


def settings() -> tuple[bool, Any]:
    """Whether floats are double, and the default device."""
    return jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]


def side_by_side(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`function` of each item, on every core. XLA seldom splits our small blocks between threads itself."""
    items = list(items)
    if len(items) < 2 or cores() < 2 or getattr(_thread, "is_busy", False):
        return [function(item) for item in items]
    waiting, results = iter(enumerate(items)), {}

    def work() -> None:
        _thread.is_busy = True
        try:
            for index, item in waiting:
                results[index] = function(item)
        finally:
            _thread.is_busy = False
            for _ in waiting:  # after a failure or an interrupt, the others stop too
                pass

    helpers = [_pool(os.getpid(), "work").submit(_as_here(work)) for _ in range(min(cores(), len(items)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(items))]


def in_background(function: Callable[[], T]) -> Future[T]:
    return _pool(os.getpid(), "background").submit(_as_here(function))


def across_devices(function: Callable[[int], np.ndarray], count: int, length: int) -> np.ndarray:
    """`function` of each number below `count`, each on a device of its own. Every process gets all the vectors."""
    devices, found = jax.devices(), np.zeros((count, length))

    def fill(index: int) -> None:
        if (device := devices[index % len(devices)]).process_index == jax.process_index():
            with jax.default_device(device):
                found[index] = function(index)

    side_by_side(fill, range(count))
    if jax.process_count() == 1:
        return found
    from jax.experimental import multihost_utils

    return np.sum(multihost_utils.process_allgather(found), axis=0)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _as_here(function: Callable[[], T]) -> Callable[[], T]:
    is_double, device = settings()

    def run() -> T:
        with jax.enable_x64(is_double), jax.default_device(device):
            return function()

    return run


@functools.cache
def _pool(process: int, job: str) -> ThreadPoolExecutor:
    """One for each `process`, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 4), f"jaxopt-pricing-{job}")
