"""All that is known of the device: how large a block of work may be, and how to spread blocks over cores and devices.

With several processes, after `jax.distributed.initialize`, each passes the same inputs and gets the whole result.
"""

import contextvars
import functools
import glob
import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from importlib import util
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxopt_pricing.errors import InputError

T = TypeVar("T")

AXIS = "devices"
LANES = 8  # of a vector register. A loop whose length is no multiple of it can be three times slower.
_CPU_BLOCK, _WIDE_BLOCK = 4e6, 2.5e8  # bytes. The first is about a core's share of the cache.
_ACCELERATOR_SHARE = 1 / 8  # of its memory, which leaves room for derivatives and for the caller's own `vmap`
_TPU_CHIPS = "/dev/accel[0-9]*", "/dev/vfio/[0-9]*"  # up to v4, and from v5
_CONTAINER_LIMITS = Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALIGNMENT = 64  # bytes
_WORKER = "jaxopt-pricing-worker"


def block_bytes() -> float:
    """The working memory of one block of rows or paths."""
    if not (asked := os.environ.get("JAXOPT_PRICING_BLOCK_MB")):
        return _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_SHARE * memory_bytes()
    try:
        if 0 < float(asked) < math.inf:
            return 1e6 * float(asked)
    except ValueError:
        pass
    raise InputError(f"JAXOPT_PRICING_BLOCK_MB={asked!r} must be a positive number of megabytes, such as 4000.")


def has_wide_blocks() -> bool:
    """Whether a block is far past any cache, as an accelerator's is. Then loops cost more than arithmetic."""
    return block_bytes() >= _WIDE_BLOCK


def fitting_in_block(bytes_each: float) -> int:
    return max(int(block_bytes() // bytes_each), 1)


@functools.cache
def memory_bytes() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 16e9
    limits = (path.read_text().strip() for path in _CONTAINER_LIMITS if os.access(path, os.R_OK))
    return min([installed, *map(int, filter(str.isdigit, limits))])


def check_memory(needed: float, job: str, advice: str) -> None:
    """Raise if `job` needs more than half of the device's bytes."""
    if needed > memory_bytes() / 2:
        raise InputError(
            f"{job} would need about {needed / 1e9:,.3g} GB of memory, "
            f"and this device has {memory_bytes() / 1e9:.3g} GB. {advice}"
        )


def is_bound_for_tpu() -> bool:
    """Whether JAX will choose a TPU. Asking JAX itself would start its backends, and so fix their settings."""
    if asked := jax.config.values["jax_platforms"]:
        return asked.split(",")[0].strip().lower() == "tpu"
    return util.find_spec("libtpu") is not None and any(map(glob.glob, _TPU_CHIPS))


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


# Cores


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def settings() -> tuple[bool, Any]:
    """Whether floats are double, and the default device. These belong to a thread, and a new one would lose them."""
    return jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]


def side_by_side(function: Callable[[Any], T], items: Iterable[Any], threads: int = 0) -> list[T]:
    """`function` of each item, on every core: XLA seldom splits a small block between threads itself.

    A wide block fills its device alone, so those go in turn, unless so many `threads` are asked for.
    """
    items = list(items)
    is_nested = threading.current_thread().name.startswith(_WORKER)
    if len(items) < 2 or is_nested or (has_wide_blocks() and not threads):
        return list(map(function, items))
    pool, context, chosen = _pool(os.getpid(), _WORKER, threads or cores()), contextvars.copy_context(), settings()
    return list(pool.map(lambda item: context.copy().run(_with_settings, chosen, function, item), items))


def in_background(function: Callable[[], T]) -> Future[T]:
    return _pool(os.getpid(), "jaxopt-pricing-background", None).submit(_with_settings, settings(), function)


def in_turn(chosen: tuple[bool, Any], function: Callable[[], T]) -> Future[T]:
    """In the background too, with these `settings`. Those for one device take turns, so that each has its memory."""
    return _pool(os.getpid(), f"jaxopt-pricing-{chosen[1]}", 1).submit(_with_settings, chosen, function)


def _with_settings(chosen: tuple[bool, Any], function: Callable[..., T], *arguments: Any) -> T:
    with jax.enable_x64(chosen[0]), jax.default_device(chosen[1]):
        return function(*arguments)


@functools.cache
def _pool(process: int, name: str, threads: int | None) -> ThreadPoolExecutor:
    """One for each `process`, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, name)


# Devices


def on_every_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run `function` on each device. It picks its share by `lax.axis_index(AXIS)`, and must return the same on all."""
    mesh, whole = Mesh(np.array(jax.devices()), (AXIS,)), PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def spread(function: Callable[[Any, Any], Any], arrays: Any, common: Any) -> Any:
    """`function(part, common)` for each device's equal part of the arrays' first axis, joined along that axis."""
    size = len(jax.tree.leaves(arrays)[0])
    length = -(-size // jax.device_count())

    def on_part(arrays: Any, common: Any) -> Any:
        mine = lax.axis_index(AXIS) * length + jnp.arange(length)
        results = function(jax.tree.map(lambda array: jnp.take(array, mine, 0, mode="clip"), arrays), common)
        return lax.all_gather(results, AXIS, tiled=True)

    return jax.tree.map(lambda result: result[:size], on_every_device(on_part)(arrays, common))


def own_share(count: int) -> list[int]:
    """The numbers below `count` that fall to this process's devices."""
    devices = jax.devices()
    return [index for index in range(count) if devices[index % len(devices)].process_index == jax.process_index()]


def across_devices(
    function: Callable[[int], np.ndarray], count: int, length: int, each: Any = side_by_side
) -> np.ndarray:
    """`function` of each number below `count`, each on a device of its own. Every process gets all the vectors."""
    devices, found = jax.devices(), np.zeros((count, length))

    def fill(index: int) -> None:
        with jax.default_device(devices[index % len(devices)]):
            found[index] = function(index)

    each(fill, own_share(count))
    if jax.process_count() == 1:
        return found
    from jax.experimental import multihost_utils

    return np.sum(multihost_utils.process_allgather(found), axis=0)
