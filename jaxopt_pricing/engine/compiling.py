"""Compiled programs for concrete inputs: each compiled once, and run from any thread."""

import contextlib
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_pricing.engine import store
from jaxopt_pricing.numerics.promotion import promoting

T = TypeVar("T")

_SMALL = 4096
_worker = threading.local()
_watchers: list[Callable[[int], Any]] = []
_under_way: list[Any] = []
_unknown_options: set[str] = set()


def side_by_side(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`function` of each item, on every core. XLA seldom splits our small blocks between threads itself."""
    items = list(items)
    if len(items) < 2 or _cores() < 2 or getattr(_worker, "is_busy", False):
        return [function(item) for item in items]
    (is_double, device), waiting, results = _settings(), iter(enumerate(items)), {}

    def work() -> None:
        _worker.is_busy = True
        try:
            with jax.enable_x64(is_double), jax.default_device(device):  # JAX's settings belong to a thread
                for index, item in waiting:
                    results[index] = function(item)
        finally:
            _worker.is_busy = False
            for _ in waiting:  # after a failure or an interrupt, the others stop too
                pass

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(_cores(), len(items)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(items))]


@contextlib.contextmanager
def compiling_meanwhile(*calls: Callable[[], Any]) -> Iterator[None]:
    """While the block runs, other threads take each call as far as its first `Program`, and compile or load that."""
    is_double, device = _settings()

    def rehearse(call: Callable[[], Any]) -> None:
        _worker.is_busy = _worker.is_rehearsing = True
        # The real call will meet any other error too.
        with jax.enable_x64(is_double), jax.default_device(device), contextlib.suppress(Exception):
            call()

    threads = [threading.Thread(target=rehearse, args=(call,)) for call in calls if _cores() > 1]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        for thread in threads:
            thread.join()


class _RehearsedError(Exception):
    """Ends a call that was made only to have its program compiled."""


def _settings() -> tuple[bool, Any]:
    return jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each `process`, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), "jaxopt-pricing")


class Program:
    """Like `jax.jit(function)` with its first `static` arguments static, but threads never compile the same twice.

    After `keep_compiled`, nor do processes. One that `runs_long` is worth a slower compilation.
    """

    def __init__(self, function: Callable[..., Any], static: int = 0, runs_long: bool = False) -> None:
        self.function, self.static, self.runs_long = function, static, runs_long
        self.jitted = jax.jit(function, static_argnums=tuple(range(static)))
        self.executables: dict[Any, Callable[..., Any]] = {}
        self.locks: dict[Any, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Any:
        constants, (leaves, structure) = arguments[: self.static], jax.tree.flatten(arguments[self.static :])
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self.jitted(*arguments)
        is_small = tuple(map(_is_small, leaves))
        key = constants, structure, tuple(map(_kind, leaves)), is_small, _settings()
        # Each argument costs microseconds to hand over, so the small ones go as one.
        small = list(itertools.compress(leaves, is_small))
        packed = np.concatenate(small, axis=None) if np.ndarray in map(type, small) else np.array(small, float)
        leaves = [packed, *(leaf for leaf, is_packed in zip(leaves, is_small, strict=True) if not is_packed)]
        if (executable := self.executables.get(key)) is None:
            with self.locks.setdefault(key, threading.Lock()):
                executable = self.executables[key] = self.executables.get(key) or self._compile(key, leaves)
        if getattr(_worker, "is_rehearsing", False):
            raise _RehearsedError
        return executable(*leaves)

    @promoting
    def _compile(self, key: Any, leaves: list[Any]) -> Callable[..., Any]:
        constants, structure, kinds, is_small, _ = key
        shapes = [() if kind is float else kind[0] for kind in itertools.compress(kinds, is_small)]

        def program(packed: jax.Array, *others: Any) -> Any:
            parts = jnp.split(packed, np.cumsum([math.prod(shape) for shape in shapes], dtype=int))
            sources = iter(others), map(jnp.reshape, parts, shapes)
            return self.function(*constants, *jax.tree.unflatten(structure, [next(sources[each]) for each in is_small]))

        path = store.path_for(self.function, key)
        if path and (executable := store.load(path)):
            return executable
        with _announced():
            lowered, _worker.was_cached = jax.jit(program).lower(*leaves), False
            executable = _compiled(lowered, self.runs_long)
        if path and not _worker.was_cached:
            store.save(path, executable)
        return executable


def _kind(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, leaf.sharding if getattr(leaf, "committed", False) else None


def _is_small(leaf: Any) -> bool:
    return type(leaf) is float or (type(leaf) is np.ndarray and leaf.size <= _SMALL and leaf.dtype == float)


def _compiled(lowered: jax.stages.Lowered, runs_long: bool) -> jax.stages.Compiled:
    if jax.default_backend() != "cpu":
        return lowered.compile()
    # The first pass would drop the barriers of `stored` before they had any effect. The second hands a loop over very
    # few bytes to a code generator that knows no barriers, and in float32 some of ours are that small.
    passes = ["cse_barrier_expander", "small-while-loop-hoisting"][: 1 if _settings()[0] else 2]
    options: dict[str, Any] = {"xla_disable_hlo_passes": ",".join(passes)}
    if not runs_long:  # the older code generator takes 40% less time and memory, though its long loops run slower
        options["xla_cpu_use_fusion_emitters"] = False
    while True:
        options = {name: value for name, value in options.items() if name not in _unknown_options}
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:  # any release of XLA may drop an option, and then names it
            if unknown := {name for name in options if name in str(error)}:
                _unknown_options.update(unknown)
            elif "opt-barrier" not in str(error) or not options.pop("xla_disable_hlo_passes", None):
                raise


def _note_jax_cache(event: str, **_: Any) -> None:
    """What JAX's own disk cache returns has lost its machine code by the time it is serialised again."""
    if event == "/jax/compilation_cache/cache_hits":
        _worker.was_cached = True


jax.monitoring.register_event_listener(_note_jax_cache)


@contextlib.contextmanager
def watching_compilations(watcher: Callable[[int], Any]) -> Iterator[None]:
    """Tell `watcher` how many programs are compiling, whenever that changes."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@contextlib.contextmanager
def _announced() -> Iterator[None]:
    def tell() -> None:
        for watcher in list(_watchers):
            watcher(len(_under_way))

    _under_way.append(None)
    try:
        tell()
        yield
    finally:
        _under_way.pop()
        tell()
