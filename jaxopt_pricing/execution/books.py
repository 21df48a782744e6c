"""A concrete book's sensitivities to every parameter, by one reverse pass through each tile."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.refinement import refine
from jaxopt_pricing.engine.rows import UNSHARED
from jaxopt_pricing.engine.sensitivities import moved, parameter_shifts
from jaxopt_pricing.engine.solution import PRICE, Solution, Status
from jaxopt_pricing.engine.today import solve_today
from jaxopt_pricing.execution.compiling import Program
from jaxopt_pricing.execution.tiling import Tiles
from jaxopt_pricing.methods.base import Method


def solve_book(levels: Sequence[Method], problem: Problem, quantities: np.ndarray) -> tuple[Solution, np.ndarray]:
    """Each option's price, and the book's derivative along each of the `parameter_shifts`.

    The problem is `standardised`. An option counts on the level that is accurate for it.
    """
    shape, totals = problem.shape, {}

    def solve(level: Method, pending: np.ndarray | None) -> Solution:
        chosen = np.ones(shape, bool) if pending is None else pending
        rest = problem.map(lambda column: np.broadcast_to(column, shape)[chosen])

        def on_tile(tile: Problem, held: np.ndarray, serial: np.ndarray) -> Solution:
            is_own = np.zeros(serial.shape)  # a spare slot repeats an option, which must count once
            is_own.flat[np.unique(serial, return_index=True)[1]] = 1.0
            solution, totals[levels.index(level), serial.flat[0]] = _PROGRAM(level, tile, held * is_own)
            return solution

        sharing = level.sharing(rest) or UNSHARED
        found = Tiles(rest, sharing, quantities[chosen], np.arange(chosen.sum())).map(on_tile)
        places = np.maximum(np.cumsum(chosen).reshape(shape) - 1, 0)
        return jax.tree.map(lambda each: each[places], found)

    solution = refine(levels, solve)
    return solution, np.sum([totals[key] for key in sorted(totals)], axis=0)  # threads finish in any order


def _pulled_back(method: Method, problem: Problem, quantities: Array) -> tuple[Solution, Array]:
    def prices(shifts: Array) -> tuple[Array, Array]:
        return solve_today(method.solve, moved(problem, {"model": shifts}), PRICE)[::2]

    values, pull, status = jax.vjp(prices, jnp.zeros(len(parameter_shifts(problem.model))), has_aux=True)
    held = jnp.where(status == Status.OK, quantities, 0.0)
    return Solution(values, None, status), jnp.where(held.any(), pull(held)[0], 0.0)


_PROGRAM = Program(_pulled_back)
