"""The one call that runs a method on a batch: directly, in tiles, or as part of the caller's own program."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Sharing, map_rows
from jaxopt_pricing.engine.solution import Solution, Wanted
from jaxopt_pricing.engine.today import solve_today
from jaxopt_pricing.execution.compiling import Program
from jaxopt_pricing.execution.grouping import Grouping, find_grouping
from jaxopt_pricing.execution.tiling import Tiles, standardised
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.numerics.batching import where_needed
from jaxopt_pricing.numerics.devices import on_every_device, spread
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import Numeric, is_concrete

_LONG_BATCH = 1024


def execute(method: Method, problem: Problem, wanted: Wanted, pending: Numeric = None, shard: bool = False) -> Solution:
    """`method.solve`, compiled, for the options that are `pending` or else all. The status stands in for the error."""
    if not (shard or method.needs_key) and all(type(leaf) is float for leaf in jax.tree.leaves(problem)):
        sharing = method.sharing(problem)
        if not (sharing and sharing.is_costly) and is_concrete(pending):  # tiling would be most of the cost
            return _run(wanted, method, standardised(problem))
    if not math.prod(shape := problem.shape):
        one = problem.map(lambda column: jnp.ones(()))
        like = jax.eval_shape(promoting(functools.partial(_solved, wanted, False)), method, one, None, None)
        return jax.tree.map(lambda each: jnp.zeros(shape + each.shape, each.dtype), like)
    if shard or not is_concrete(problem, method, pending):
        return _run(wanted, method, problem, find_grouping(problem, method.sharing(problem)), pending, shard)
    if pending is not None and not pending.all():
        rest = problem.map(lambda column: np.broadcast_to(column, shape)[pending])
        places = np.maximum(np.cumsum(pending).reshape(shape) - 1, 0)
        return jax.tree.map(lambda each: np.asarray(each)[places], execute(method, rest, wanted))
    if tiles := _tiles(method, problem):
        return tiles.map(functools.partial(_run, wanted, method))
    return _run(wanted, method, problem, find_grouping(problem, method.sharing(problem)))


def compile_ahead(method: Method, problem: Problem, wanted: Wanted) -> None:
    """Start on another core to compile what `execute` will need for a concrete chain like this one."""
    if tiles := _tiles(method, problem):
        _program(method, tile := tiles[0][0]).compile_ahead(wanted, False, method, tile, None, None)


def _tiles(method: Method, problem: Problem) -> Tiles | None:
    if not ((sharing := method.sharing(problem)) and sharing.tiles and jax.default_backend() == "cpu"):
        return None
    problem = standardised(problem)
    return Tiles(problem, method.sharing(problem) or sharing)  # the kind has become a column


def _run(
    wanted: Wanted,
    method: Method,
    problem: Problem,
    grouping: Grouping | None = None,
    pending: Numeric = None,
    shard: bool = False,
) -> Solution:
    return _program(method, problem)(wanted, shard, method, problem, grouping, pending)


def _program(method: Method, problem: Problem) -> Program:
    return PROGRAMS[method.needs_key or getattr(problem.option.strike, "size", 1) >= _LONG_BATCH]


def _solved(
    wanted: Wanted, shard: bool, method: Method, problem: Problem, grouping: Grouping | None, pending: Numeric
) -> Solution:
    def solve(method: Method, problem: Problem) -> Solution:
        return solve_today(method.solve, problem, wanted)._replace(error=None)

    sharing = method.sharing(problem)
    if grouping and sharing:
        problem, pending = (
            grouping.gather(problem, sharing),
            None if pending is None else pending.ravel()[grouping.members],
        )
    if shard:
        found = on_every_device(solve)(method, problem) if method.needs_key else _spread_options(solve, method, problem)
    elif pending is not None and sharing and all(tile.rows == 1 for tile in sharing.tiles):
        found = _pending_rows(functools.partial(solve, method), problem, sharing, pending)
    else:
        found = solve(method, problem)
    return jax.tree.map(grouping.scatter, found) if grouping else found


PROGRAMS = {runs_long: Program(_solved, 2, runs_long) for runs_long in (False, True)}


def _pending_rows(solve: Callable[[Problem], Solution], problem: Problem, sharing: Sharing, pending: Array) -> Solution:
    """For a method that takes a row at a time anyway: the rows in which nothing is pending cost nothing."""
    solve = jax.jit(solve)

    def on_row(row: Problem, pending: Array) -> Solution:
        return where_needed(pending.any(), lambda: solve(row), jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, row)))

    return map_rows(on_row, problem, sharing.columns, 1, pending)


def _spread_options(solve: Callable[[Method, Problem], Solution], method: Method, problem: Problem) -> Solution:
    """Cut the batch along one axis: if possible one along which options share no work, so that none is done twice."""
    shape, sharing = problem.shape, method.sharing(problem)
    if math.prod(shape) == 1:
        return solve(method, problem)
    columns = {
        name: jnp.reshape(c, (1,) * (len(shape) - jnp.ndim(c)) + jnp.shape(c)) for name, c in problem.columns().items()
    }
    rows = np.broadcast_shapes(*(c.shape for name, c in columns.items() if sharing and name in sharing.columns))
    axis = int(np.argmax(rows if math.prod(rows) > 1 else shape))

    def on_part(cut: dict[str, Array], whole: tuple[Method, Problem]) -> Any:
        return solve(whole[0], whole[1].with_columns(cut))

    return spread(on_part, {name: c for name, c in columns.items() if c.shape[axis] > 1}, (method, problem), axis)
