"""The one route from a batch to a kernel: deal it into rows, map the kernel over blocks of them, refine what failed.

Concrete inputs are padded to a few shapes, and each block is a call of one compiled program. Traced inputs become part
of the caller's program, whose shape is fixed anyway.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.batches import device
from jaxopt_pricing.batches.blocks import map_blocks, map_wanted
from jaxopt_pricing.batches.gathering import gathered, is_gathering
from jaxopt_pricing.batches.programs import Program
from jaxopt_pricing.batches.rows import Layout, Rows, row_labels
from jaxopt_pricing.contracts.options import Kinds
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.solution import Solution, Status, per_option
from jaxopt_pricing.pytrees import Numeric, is_concrete, numbers_of, replace

_LONG = 1024  # options in a block that is worth a slower compilation
_LARGE = 2**15  # options in a batch: past this, a column that holds one number is not worth repeating for each
_GATHERED_ROWS = 4  # at least, in a block that joins other threads' blocks
_REFINING_PASSES = 8  # at most, for a traced batch that fits in one block


class Kernel(Protocol):
    """A pytree that is a pure function of a block of rows, and of any extras that have a value for each option."""

    @property
    def needs_key(self) -> bool:
        """Whether it simulates. Then `shard` spreads its paths and not its rows, and its dates are never padded."""

    def layout(self, problem: Problem) -> Layout: ...

    def __call__(self, block: Problem, /, *extras: Any, **_: Any) -> Any: ...


def refine(levels: Sequence[Kernel], problem: Problem, *extras: Numeric, shard: bool = False) -> Solution:
    """Each option's solution from the first of the `levels` that is accurate for it.

    Where the values are known, a level that no option needs is never compiled. Under `jit` it is compiled, and skipped.
    """
    solution = _with_known_status(run(levels[0], problem, *extras, shard=shard))
    for level in levels[1:]:
        pending = (solution.status == np.int8(Status.INACCURATE)) | (solution.status == np.int8(Status.ROUGH))
        if isinstance(pending, np.ndarray | np.bool) and not pending.any():
            break
        finer = _with_known_status(run(level, problem, *extras, pending=pending, shard=shard))
        solution = jax.tree.map(functools.partial(_merged, pending), finer, solution)
    return solution


def _merged(pending: Numeric, finer: Numeric, coarser: Numeric) -> Numeric:
    return numbers_of(pending, finer, coarser).where(per_option(pending, coarser), finer, coarser)


def _with_known_status(solution: Solution) -> Solution:
    """The status is known under `grad`, though not under `jit` or `vmap`."""
    status = solution.status.to_concrete_value() if isinstance(solution.status, jax.core.Tracer) else solution.status
    return solution if status is None else solution._replace(status=np.asarray(status))


def run(kernel: Kernel, problem: Problem, *extras: Numeric, pending: Numeric = None, shard: bool = False) -> Any:
    """The `kernel`'s results in the batch's shape. Given `pending`, only those options' results mean anything."""
    shape = np.broadcast_shapes(problem.shape, *map(np.shape, extras)) if extras else problem.shape
    if not math.prod(shape):
        one = problem.map(lambda _: jnp.ones(()))
        like = jax.eval_shape(functools.partial(_BLOCK[False].traced, ()), kernel, one, *(1.0 for _ in extras))
        return jax.tree.map(lambda each: jnp.zeros(shape + each.shape, each.dtype), like)
    if shard or not is_concrete(kernel, problem, extras, pending):
        return _in_one_program(kernel, problem, extras, shape, pending, shard)
    if pending is None or pending.all():
        return _block_by_block(kernel, problem, extras, shape)

    def chosen(column: Numeric) -> np.ndarray:
        return np.broadcast_to(column, shape)[pending]

    found = _block_by_block(kernel, problem.map(chosen), list(map(chosen, extras)), (int(pending.sum()),))
    return jax.tree.map(lambda each: each[np.maximum(np.cumsum(pending).reshape(shape) - 1, 0)], found)


def compile_ahead(kernel: Kernel, problem: Problem) -> None:
    """Start on another core to compile what `run` will need for a concrete batch like this one."""
    _, program, blocks = _padded_blocks(kernel, problem, (), problem.shape)
    program.compile_ahead(*blocks[0])


def delivered(results: Any, inputs: Any) -> Any:
    """Results as JAX arrays, on the device to which any of the `inputs` is committed."""
    if not isinstance(jax.tree.leaves(results)[0], np.ndarray | np.generic):
        return results
    homes = (leaf.devices() for leaf in jax.tree.leaves(inputs) if getattr(leaf, "committed", False))
    return jax.device_put(results, next((next(iter(home)) for home in homes if len(home) == 1), None))


def _on_block(shape: tuple[int, ...], kernel: Kernel, block: Problem, *extras: Array) -> Any:
    if block.shape != shape:
        shared = kernel.layout(block).shared
        block = block.with_columns(
            {
                name: jnp.broadcast_to(c, (shape[0], 1) if name in shared else shape)
                for name, c in block.columns().items()
            }
        )
    return kernel(block, *(jnp.broadcast_to(each, shape) for each in extras))


_BLOCK = {runs_long: Program(_on_block, 1, runs_long) for runs_long in (False, True)}


def _layout(kernel: Kernel, problem: Problem) -> Layout:
    layout = kernel.layout(problem)
    if not kernel.needs_key:  # which takes its paths a block at a time
        device.check_memory(layout.bytes_of(1), "Even one of these options", "Use fewer steps, nodes or dates.")
    return layout


def _dealt(
    layout: Layout, problem: Problem, shape: tuple[int, ...], is_padded: bool, widest: float = math.inf
) -> tuple[Rows, int, int]:
    """The rows, their width, and the fewest that a block takes."""
    labels = row_labels(problem, layout.shared, shape) if max(width for _, width in layout.shapes) > 1 else None
    arrange: Any = _arranged if math.prod(shape) <= _LARGE else _arranged.__wrapped__
    return arrange(layout._replace(shared=()), None if labels is None else labels.tobytes(), shape, is_padded, widest)


@functools.lru_cache(16)  # a chain is priced again and again, and this would be a tenth of a European one's time
def _arranged(
    layout: Layout, packed_labels: bytes | None, shape: tuple[int, ...], is_padded: bool, widest: float
) -> tuple[Rows, int, int]:
    labels = None if packed_labels is None else np.frombuffer(packed_labels, np.int64)
    counts = None if labels is None else np.bincount(labels)
    least, width = layout.cheapest(counts, math.prod(shape))
    if not is_padded and counts is not None:  # any width will do, so rows of one length need no padding
        most = min(max(width for _, width in layout.shapes) if np.ptp(counts) == 0 else width, widest)
        width = math.ceil(counts.max() / math.ceil(counts.max() / most))
    if width == 1:
        return Rows(), 1, least
    rows = Rows.of(np.arange(math.prod(shape)) if labels is None else labels, width)
    is_in_order = not is_padded and np.array_equal(rows.members.ravel(), np.arange(math.prod(shape)))
    return Rows() if is_in_order else rows, width, least


# Concrete inputs


def _block_by_block(kernel: Kernel, problem: Problem, extras: Sequence[Numeric], shape: tuple[int, ...]) -> Any:
    rows, program, blocks = _padded_blocks(kernel, problem, extras, shape)
    if not (shape or blocks[0][0]):
        return program(*blocks[0])

    def joined(*parts: np.ndarray) -> np.ndarray:
        parts = parts if blocks[0][0] else tuple(part[None, None] for part in parts)
        whole_shape = len(parts) * len(parts[0]), *parts[0].shape[1:]
        whole = device.aligned_empty(whole_shape, parts[0].dtype) if math.prod(shape) > _LARGE else None
        return rows.collect(np.concatenate(parts, out=whole), shape)

    return jax.tree.map(joined, *program.each(blocks))


def _padded_blocks(
    kernel: Kernel, problem: Problem, extras: Sequence[Numeric], shape: tuple[int, ...]
) -> tuple[Rows, Any, list[tuple[Any, ...]]]:
    """The rows, the program, and its arguments for each block. A block of one option holds plain numbers."""
    problem = problem if kernel.needs_key else standardised(problem, kernel.layout(problem).periods)
    layout = _layout(kernel, problem)
    if not shape and (1, 1) in layout.shapes:
        return Rows(), _BLOCK[kernel.needs_key], [((), kernel, problem, *extras)]
    rows, width, length = _dealt(layout, problem, shape, is_padded=True)
    count = math.prod(shape) if rows.members is None else len(rows.members)
    if is_gathering() and width > 1 and not kernel.needs_key:  # rows are worth the wait, and lone options are not
        program = gathered(_BLOCK[True], (length := max(length, _GATHERED_ROWS)) * layout.bytes_of(width))
    else:
        while 2 * length < count and 4 * length <= device.fitting_in_block(layout.bytes_of(width)):
            length *= 4
        program = _BLOCK[kernel.needs_key or length * width >= _LONG]

    def cut(column: Numeric, is_shared: bool | None) -> list[Numeric]:
        """A column's part in each block. An extra is neither shared nor repeated."""
        column, blocks = np.asarray(column, float), -(-count // length)
        if column.size == 1 and is_shared is not None:
            is_plain = length * width == 1 or math.prod(shape) > _LARGE
            return [column.item() if is_plain else np.full((length, 1 if is_shared else width), column.item())] * blocks
        dealt = (
            rows.deal_once(column, shape, width) if is_shared is None else rows.deal(column, shape, width, is_shared)
        )
        if length * width == 1:
            return dealt.ravel().tolist()
        parts = [dealt[start : start + length] for start in range(0, count, length)]
        return [*parts[:-1], parts[-1].take(np.arange(length), axis=0, mode="clip")] if count % length else parts

    columns = {name: cut(column, name in layout.shared) for name, column in problem.columns().items()}
    problems = [
        problem.with_columns(dict(zip(columns, each, strict=True))) for each in zip(*columns.values(), strict=True)
    ]
    block_shape = (length, width) if length * width > 1 else ()
    arguments = zip(problems, *(cut(each, None) for each in extras), strict=True)
    return rows, program, [(block_shape, kernel, *each) for each in arguments]


def standardised(problem: Problem, periods: int = 0) -> Problem:
    """The same problem, without the differences that would each need their own compiled code."""
    option, market, model = problem
    if isinstance(option.kind, str):
        option = replace(
            option, kind=replace(object.__new__(Kinds), signs=option.sign, has_straddles=option.has_straddles)
        )
    return Problem(option, market.padded(periods), model.padded(periods))


# Traced inputs


def _in_one_program(
    kernel: Kernel, problem: Problem, extras: Sequence[Numeric], shape: tuple[int, ...], pending: Numeric, shard: bool
) -> Any:
    layout, devices = _layout(kernel, problem), jax.device_count() if shard and not kernel.needs_key else 1
    rows, width, least = _dealt(layout, problem, shape, False, widest=-(-math.prod(shape) // devices))
    length = max(device.fitting_in_block(layout.bytes_of(width)), least)
    return _WHOLE[kernel.needs_key](shape, width, length, least, shard, kernel, problem, extras, rows, pending)


def _on_batch(
    shape: tuple[int, ...],
    width: int,
    length: int,
    least: int,
    shard: bool,
    kernel: Kernel,
    problem: Problem,
    extras: Sequence[Array],
    rows: Rows,
    pending: Array | None,
) -> Any:
    shared = kernel.layout(problem).shared
    wanted = rows.deal_once(jnp.ones(shape, bool) if pending is None else pending, shape, width)

    def dealt(name: str, column: Array) -> Array:
        found = rows.deal(column, shape, width, name in shared)
        if pending is None or found.shape[1] == 1:
            return found
        # As when a concrete batch is refined, the options that are done have no say in their row's grid.
        return jnp.where(wanted, found, jnp.take_along_axis(found, jnp.argmax(wanted, axis=1)[:, None], axis=1))

    def on_block(block: Any, common: tuple[Kernel, Problem]) -> Any:
        return _on_block(block[2].shape, common[0], common[1].with_columns(block[0]), *block[1])

    def on_rows(part: Any, common: tuple[Kernel, Problem]) -> Any:
        if pending is None:
            return map_blocks(lambda block: on_block(block, common), part, length)
        count = len(part[2])
        return map_wanted(
            on_block, part, common, part[2].any(axis=1), min(length, count, max(-(-count // _REFINING_PASSES), least))
        )

    problem = problem.map(
        lambda column: jnp.asarray(column, float).reshape(() if np.size(column) == 1 else column.shape)
    )
    columns = {name: dealt(name, column) for name, column in problem.columns().items() if np.ndim(column)}
    own_extras = [jnp.where(wanted, rows.deal(jnp.asarray(each, float), shape, width), 0.0) for each in extras]
    inputs = (columns, own_extras, wanted), (kernel, problem)
    if shard:
        found = device.on_every_device(on_rows)(*inputs) if kernel.needs_key else device.spread(on_rows, *inputs)
    else:
        found = on_rows(*inputs)
    return jax.tree.map(lambda each: rows.collect(each, shape), found)


_WHOLE = {runs_long: Program(_on_batch, 5, runs_long) for runs_long in (False, True)}
