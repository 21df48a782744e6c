"""Many threads' calls of one program, made as one call. An accelerator takes little longer for a batch than for one."""

import functools
import operator
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxopt_pricing.batches import device
from jaxopt_pricing.batches.programs import Program

T = TypeVar("T")

BATCH = 64  # calls. A short batch is padded, since each size would compile.
_THREADS, _AWAKE = 256, 4  # more than a few at a time would only fight over Python's lock
_own = threading.local()


def together(function: Callable[[Any], T], items: Iterable[Any], otherwise: Any = device.side_by_side) -> list[T]:
    """`function` of each item. With wide blocks each has a thread, and their `gathered` programs run in batches."""
    if len(items := list(items)) < 2 or not device.has_wide_blocks():
        return list(otherwise(function, items))
    return device.side_by_side(functools.partial(_Gathering().as_member, function), items, _THREADS)


def is_gathering() -> bool:
    return getattr(_own, "gathering", None) is not None


def gathered(program: Program, bytes_each: float) -> "Program | Gathered":
    """The program, in the form that joins this thread's calls to the others', if it works `together` with any."""
    if not is_gathering():
        return program
    return Gathered(program, min(BATCH, 2 ** (device.fitting_in_block(bytes_each).bit_length() - 1)))


class Gathered(NamedTuple):
    program: Program
    size: int

    def each(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The calls must have one shape."""
        return _own.gathering.results(self, calls)

    def compile_ahead(self, *call: Any) -> None:
        _for_each.compile_ahead(*self._stacked([call]))

    def run(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        found = jax.device_get(_for_each(*self._stacked(calls)))
        return [jax.tree.map(operator.itemgetter((place, ...)), found) for place in range(len(calls))]

    def _stacked(self, calls: list[tuple[Any, ...]]) -> tuple[Any, ...]:
        static, places = self.program.static, np.arange(self.size) % len(calls)
        arrays = jax.tree.map(lambda *leaves: np.array(leaves)[places], *(call[static:] for call in calls))
        return self.program.function, calls[0][:static], *arrays


@functools.partial(Program, static=2, runs_long=True)
def _for_each(function: Callable[..., Any], constants: tuple[Any, ...], *arrays: Any) -> Any:
    return jax.vmap(functools.partial(function, *constants))(*arrays)


class _Call(NamedTuple):
    arguments: tuple[Any, ...]
    result: Future[Any]
    is_last: bool  # of those that its thread waits for


class _Gathering:
    """A full batch starts at once. When nothing else is under way, the fullest of the others does."""

    def __init__(self) -> None:
        self._lock, self._awake = threading.Lock(), threading.Semaphore(_AWAKE)
        self._busy = 0  # batches under way, and threads that are not waiting for one
        self._queues: dict[Any, list[_Call]] = {}

    def as_member(self, function: Callable[[Any], T], item: Any) -> T:
        self._count(1)
        _own.gathering = self
        try:
            with self._awake:
                return function(item)
        finally:
            _own.gathering = None
            self._count(-1)

    def results(self, program: Gathered, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        static = program.program.static
        leaves, structure = jax.tree.flatten(calls[0][static:])
        kind = program, device.settings(), calls[0][:static], structure, *map(np.shape, leaves)
        waiting = [_Call(call, Future(), place == len(calls)) for place, call in enumerate(calls, 1)]
        if kind not in self._queues:
            program.compile_ahead(*calls[0])
        with self._lock:
            self._queues.setdefault(kind, []).extend(waiting)
        self._count(-1)
        self._awake.release()
        try:
            waiting[-1].result.exception()  # even after a failure, or this thread would go on uncounted
            return [call.result.result() for call in waiting]
        finally:
            self._awake.acquire()

    def _count(self, change: int) -> None:
        with self._lock:
            self._busy += change
            while fullness := {kind: len(calls) / kind[0].size for kind, calls in self._queues.items() if calls}:
                if fullness[kind := max(fullness, key=fullness.__getitem__)] < 1 and self._busy:
                    break
                (program, settings, *_), queue = kind, self._queues[kind]
                self._busy, self._queues[kind] = self._busy + 1, queue[program.size :]
                device.in_turn(settings, functools.partial(self._run, program, queue[: program.size]))

    def _run(self, program: Gathered, batch: list[_Call]) -> None:
        self._count(sum(call.is_last for call in batch))
        try:
            for call, result in zip(batch, program.run([call.arguments for call in batch]), strict=True):
                call.result.set_result(result)
        except Exception as error:
            for call in batch:
                call.result.set_exception(error)
        self._count(-1)
