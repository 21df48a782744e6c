"""The one loop over a method's resolutions."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_pricing.engine.solution import Solution, Status, per_option
from jaxopt_pricing.numerics.batching import where_needed
from jaxopt_pricing.pytrees import Numeric, is_concrete, known_values

Level = TypeVar("Level")


def refine(levels: Sequence[Level], solve: Callable[[Level, Numeric], Solution]) -> Solution:
    """Each option's solution from the first level that is accurate for it.

    `solve(level, pending)` need only answer for the options that are `pending`, which at first is None for all. Where
    the values are known, a level that no option needs is never compiled. Under `jit` it is compiled, and skipped.
    """
    solution = solve(levels[0], None)
    for level in levels[1:]:
        if (pending := inaccurate(solution)) is None:
            pending = solution.status == jnp.int8(Status.INACCURATE)
            finer = where_needed(pending.any(), lambda: solve(level, pending), solution)  # noqa: B023
        elif pending.any():
            finer = solve(level, pending)
        else:
            break
        solution = _merged(pending, finer, solution)
    return solution


def inaccurate(solution: Solution) -> np.ndarray | None:
    """Which options have no accurate price, if that is known now."""
    status = known_values(solution.status)
    return None if status is None else np.asarray(np.asarray(status) == Status.INACCURATE)


def _merged(pending: Numeric, finer: Solution, coarser: Solution) -> Solution:
    where = np.where if is_concrete(pending, finer, coarser) else jnp.where
    return jax.tree.map(lambda new, old: where(per_option(pending, old), new, old), finer, coarser)
