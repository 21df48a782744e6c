"""The searches of many chains as one array program."""

import contextlib
import functools
import itertools
import operator
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax import Array

from calibration.fitting.objective import Objective
from calibration.fitting.optimiser import Optimizer
from calibration.fitting.search import Run, Search, searched, working_bytes
from jaxopt_pricing.toolkit import Program, fitting_in_block, is_concrete, map_each

BATCH_SIZES = 1, 4, 16, 64  # few, since each compiles


@functools.lru_cache(8)
def in_blocks(optimizer: "Optimizer | None") -> Callable[[Objective, Search], Run]:
    """`searched`, which under `vmap` takes a block of chains at a time. All in a block wait for the slowest."""
    of_one = functools.partial(searched, optimizer)
    batched = jax.custom_batching.custom_vmap(of_one)

    @batched.def_vmap
    def _(_: int, is_batched: list[Any], *inputs: Any) -> tuple[Run, Any]:
        (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(is_batched)

        def of_chain(own: list[Array]) -> Run:
            each = iter(own)
            return of_one(
                *jax.tree.unflatten(
                    structure, [next(each) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
                )
            )

        found = map_each(of_chain, list(itertools.compress(leaves, flags)), fitting_in_block(working_bytes(inputs[0])))
        return found, jax.tree.map(lambda _: True, found)

    return lambda *inputs: of_one(*jax.device_get(inputs)) if is_concrete(inputs) else batched(*inputs)


@functools.partial(Program, static=1, runs_long=True)
def _searched_together(optimizer: "Optimizer | None", objectives: Objective, searches: Search) -> Run:
    return jax.vmap(in_blocks(optimizer))(objectives, searches)


class Gathering:
    """`searched` for calibrations on several threads. Once all of them wait, those of one shape run as one batch."""

    def __init__(self) -> None:
        self._lock, self._busy = threading.Lock(), 0
        self._waiting: dict[Any, list[tuple[Any, Future[Any]]]] = {}

    @contextlib.contextmanager
    def member(self) -> Iterator[None]:
        with self._lock:
            self._busy += 1
        try:
            yield
        finally:
            with self._lock:
                self._rest()

    def __call__(self, optimizer: "Optimizer | None", *inputs: Any) -> Run:
        leaves, structure = jax.tree.flatten(inputs)
        shape, turn = (structure, *map(np.shape, leaves), jax.config.jax_default_device), Future[Any]()  # type: ignore[attr-defined]
        with self._lock:
            (batch := self._waiting.setdefault(shape, [])).append((inputs, turn))
            self._rest()
        if isinstance(run := turn.result(), Run):
            return run
        try:  # the first of a batch runs it for all
            runs = _in_one_batch(optimizer, [each for each, _ in batch])
        except BaseException as error:
            for _, other in batch[1:]:
                other.set_exception(error)
            raise
        for (_, other), run in zip(batch[1:], runs[1:], strict=True):
            other.set_result(run)
        return runs[0]

    def _rest(self) -> None:
        self._busy -= 1
        if not self._busy:
            batches, self._waiting = self._waiting.values(), {}
            self._busy = sum(map(len, batches))
            for batch in batches:
                batch[0][1].set_result(None)


def _in_one_batch(optimizer: "Optimizer | None", inputs: list[Any]) -> list[Run]:
    if len(inputs) == 1:
        return [searched(optimizer, *inputs[0])]
    spare = inputs[:1] * (min(size for size in BATCH_SIZES if size >= len(inputs)) - len(inputs))
    runs = jax.device_get(_searched_together(optimizer, *jax.tree.map(lambda *each: np.stack(each), *inputs, *spare)))
    return [jax.tree.map(operator.itemgetter(place), runs) for place in range(len(inputs))]
