"""Compiled programs for concrete inputs: each compiled once, and run from any thread."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_pricing.execution import store, threads
from jaxopt_pricing.numerics.promotion import promoting

_SMALL = 4096
_MOST_EXECUTABLES = 1000  # of one function. Past that, the oldest are let go.
_thread = threading.local()
_watchers: list[Callable[[int], Any]] = []
_under_way: list[Any] = []
_unknown_options: set[str] = set()


class Program:
    """Like `jax.jit(function)` with its first `static` arguments static, but threads never compile the same twice.

    After `keep_compiled`, nor do processes. One that `runs_long` is worth a slower compilation.
    """

    def __init__(self, function: Callable[..., Any], static: int = 0, runs_long: bool = False) -> None:
        self.function, self.static, self.runs_long = function, static, runs_long
        self.jitted = promoting(jax.jit(function, static_argnums=tuple(range(static))))
        self.executables: dict[Any, Callable[..., Any]] = {}
        self.locks: dict[Any, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments[self.static :])
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self.jitted(*arguments)
        executable, leaves = self._executable(arguments[: self.static], structure, leaves)
        return executable(*leaves)

    def compile_ahead(self, *arguments: Any) -> None:
        """Start to compile for concrete arguments like these. If that fails, so will the call, which says why."""
        leaves, structure = jax.tree.flatten(arguments[self.static :])
        if threads.cores() > 1:
            threads.in_background(lambda: self._executable(arguments[: self.static], structure, leaves))

    def _executable(self, constants: Any, structure: Any, leaves: list[Any]) -> tuple[Callable[..., Any], list[Any]]:
        is_small = tuple(map(_is_small, leaves))
        key = constants, structure, tuple(map(_kind, leaves)), is_small, threads.settings()
        # Each argument costs microseconds to hand over, so the small ones go as one.
        small = list(itertools.compress(leaves, is_small))
        packed = np.concatenate(small, axis=None) if np.ndarray in map(type, small) else np.array(small, float)
        leaves = [packed, *(leaf for leaf, is_packed in zip(leaves, is_small, strict=True) if not is_packed)]
        if (executable := self.executables.get(key)) is None:
            with self.locks.setdefault(key, threading.Lock()):
                executable = self.executables[key] = self.executables.get(key) or self._compile(key, leaves)
            for oldest in list(self.executables)[:-_MOST_EXECUTABLES]:
                self.executables.pop(oldest, None), self.locks.pop(oldest, None)
        return executable, leaves

    @promoting
    def _compile(self, key: Any, leaves: list[Any]) -> Callable[..., Any]:
        constants, structure, kinds, is_small, _ = key
        shapes = [() if kind is float else kind[0] for kind in itertools.compress(kinds, is_small)]

        def program(packed: jax.Array, *others: Any) -> Any:
            parts = jnp.split(packed, np.cumsum([math.prod(shape) for shape in shapes], dtype=int))
            sources = iter(others), map(jnp.reshape, parts, shapes)
            return self.function(*constants, *jax.tree.unflatten(structure, [next(sources[each]) for each in is_small]))

        def compile_and_keep() -> Callable[..., Any]:
            _thread.was_cached = False
            with _announced():
                executable = _compiled(lowered, self.runs_long)
            if path and not _thread.was_cached:
                store.save(path, executable)
            return executable

        path = store.path_for(self.function, key)
        if path and (executable := store.load(path)):
            return executable
        with _announced():
            lowered = jax.jit(program).lower(*leaves)
        # Ctrl-C reaches only the main thread, and not while that is inside XLA.
        is_main = threading.current_thread() is threading.main_thread()
        return threads.in_background(compile_and_keep).result() if is_main else compile_and_keep()


def is_compiling() -> bool:
    return bool(_under_way)


def _kind(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, leaf.sharding if getattr(leaf, "committed", False) else None


def _is_small(leaf: Any) -> bool:
    return type(leaf) is float or (type(leaf) is np.ndarray and leaf.size <= _SMALL and leaf.dtype == float)


def _compiled(lowered: jax.stages.Lowered, runs_long: bool) -> jax.stages.Compiled:
    if jax.default_backend() != "cpu":
        return lowered.compile()
    # The first pass would drop our optimisation barriers before they had any effect. The second hands a loop over very
    # few bytes to a code generator that knows no barriers, and in float32 some of ours are that small.
    passes = ["cse_barrier_expander", "small-while-loop-hoisting"][: 1 if threads.settings()[0] else 2]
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
        _thread.was_cached = True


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
