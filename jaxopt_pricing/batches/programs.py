"""Compiled programs for concrete inputs: each compiled once, and run from any thread."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_pricing.batches import device, store
from jaxopt_pricing.numerics.promotion import promoting

_SMALL = 4096
_MOST_EXECUTABLES = 1000  # of one function. Past that, the oldest are let go.
_watchers: list[Callable[[int], Any]] = []
_under_way: list[Any] = []
_in_xla: list[Any] = []  # which outlasts an interrupted wait for it


class Program:
    """Like `jax.jit(function)` with its first `static` arguments static, but threads never compile the same twice.

    After `keep_compiled`, nor do processes. One that `runs_long` is worth a slower compilation.
    """

    def __init__(self, function: Callable[..., Any], static: int = 0, runs_long: bool = False) -> None:
        self.function, self.static, self.runs_long = function, static, runs_long
        # The size of a block is compiled in, so it is part of the key to JAX's cache and to ours.
        self.jitted = jax.jit(lambda _, *arguments: function(*arguments), static_argnums=tuple(range(static + 1)))
        self.executables: dict[Any, Callable[..., Any]] = {}
        self.locks: dict[Any, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments[self.static :])
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self.traced(*arguments)
        executable, leaves = self._executable(arguments[: self.static], structure, leaves)
        return executable(*leaves)

    def each(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The result of each call, in NumPy."""
        return device.side_by_side(lambda call: jax.tree.map(np.asarray, self(*call)), calls)

    @promoting
    def traced(self, *arguments: Any) -> Any:
        return self.jitted(device.block_bytes(), *arguments)

    def compile_ahead(self, *arguments: Any) -> None:
        """Start to compile for concrete arguments like these. If that fails, so will the call, which says why."""
        leaves, structure = jax.tree.flatten(arguments[self.static :])
        if device.cores() > 1:
            device.in_background(lambda: self._executable(arguments[: self.static], structure, leaves))

    def has_compiled(self, *arguments: Any) -> bool:
        leaves, structure = jax.tree.flatten(arguments[self.static :])
        return _key(arguments[: self.static], structure, leaves) in self.executables

    def _executable(self, constants: Any, structure: Any, leaves: list[Any]) -> tuple[Callable[..., Any], list[Any]]:
        is_small = (key := _key(constants, structure, leaves))[3]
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

        path = store.path_for(self.function, key)
        exported = path and store.load(path)
        with contextlib.nullcontext() if exported else _announced():
            if path and not exported and (exported := _exported(program, leaves)):
                store.save(path, exported)
            lowered = jax.jit(exported.call if exported else program).lower(*leaves)

            def build() -> Callable[..., Any]:
                _in_xla.append(None)
                try:
                    return lowered.compile(_options(self.runs_long))
                finally:
                    _in_xla.pop()

            # Ctrl-C reaches only the main thread, and not while that is inside XLA.
            is_main = threading.current_thread() is threading.main_thread()
            return device.in_background(build).result() if is_main else build()


def _exported(program: Callable[..., Any], leaves: list[Any]) -> jax.export.Exported | None:
    """None for a program that spans devices, which would be tied to their mesh."""
    exported = jax.export.export(jax.jit(program))(*leaves)
    return exported if exported.nr_devices == 1 else None


def is_compiling() -> bool:
    return bool(_under_way or _in_xla)


def _key(constants: Any, structure: Any, leaves: list[Any]) -> tuple[Any, ...]:
    kinds, is_small = tuple(map(_kind, leaves)), tuple(map(_is_small, leaves))
    return constants, structure, kinds, is_small, (device.settings(), device.block_bytes())


def _kind(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return np.shape(leaf), leaf.dtype, leaf.sharding if getattr(leaf, "committed", False) else None


def _is_small(leaf: Any) -> bool:
    return type(leaf) is float or (type(leaf) is np.ndarray and leaf.size <= _SMALL and leaf.dtype == float)


def _options(runs_long: bool) -> dict[str, Any]:
    """For XLA on a CPU. Any release may drop one, so each goes only to the releases that it was tried on."""
    if jax.default_backend() != "cpu" or jax.__version_info__ >= (0, 13):
        return {}
    # The first pass would drop our optimisation barriers before they had any effect. The second hands a loop over very
    # few bytes to a code generator that knows no barriers, and in float32 some of ours are that small.
    passes = ["cse_barrier_expander", "small-while-loop-hoisting"][: 1 if device.settings()[0] else 2]
    options: dict[str, Any] = {"xla_disable_hlo_passes": ",".join(passes)}
    if not runs_long and jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # 40% less time and memory, though long loops run slower
    return options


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
