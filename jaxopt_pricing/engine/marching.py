"""What every grid does alike: march back through a timeline, and extrapolate from two solves."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxopt_pricing.engine.timeline import Timeline
from jaxopt_pricing.numerics.branching import where_needed

State = TypeVar("State")


def march(step_back: Callable[..., State], last: State, steps: Timeline, *columns: Any) -> State:
    """Today's state, by `step_back(state, step, *entries)`, with an entry from each of the `columns`.

    A spare step costs nothing. Reverse mode keeps only each step's state, and takes the step again.
    """

    @jax.checkpoint
    def unless_spare(state: State, inputs: tuple[Any, ...]) -> tuple[State, None]:
        return where_needed(inputs[0].is_busy, lambda: step_back(state, *inputs), state), None

    return lax.scan(unless_spare, last, (steps, *columns), reverse=True)[0]


def richardson(fine: Array, coarse: Array) -> Array:
    """Without the leading error, which is four times as large in the `coarse` solve."""
    return fine + (fine - coarse) / 3
