"""Time steps that land on every event, with a shape that does not depend on their values."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.pytrees import Numeric

# Graded times are one less the cosines of evenly spaced angles in this range.
_GRADING = 0.04, 2.2


class Timeline(NamedTuple):
    """One entry a step. At a step's `end` the option may be exercised, and then comes any move or dividend."""

    start: Float[Array, " steps"]
    end: Float[Array, " steps"]
    exercisable: Bool[Array, " steps"]  # or for an exotic, one of its dates. The expiry is not marked.
    dividend: Float[Array, " steps"]
    move: Int[Array, " steps"]  # its index among the model's scheduled moves, or -1
    pays: Bool[Array, " steps"]  # whether there is a dividend, even one of 0, in which a price has a derivative

    @property
    def is_busy(self) -> Array:
        """False for a spare step, which has no length and no event."""
        return (self.end > self.start) | self.exercisable | self.pays | (self.move >= 0)

    @property
    def count_in_use(self) -> Array:
        return jnp.max(self.is_busy * jnp.arange(1, len(self.end) + 1))


def _events(problem: Problem, breaks: Numeric = None) -> tuple[Numeric, ...]:
    """The times of the dividends, the moves, the periods' ends and the contract's dates."""
    option, market, model = problem
    nothing = jnp.zeros(0)
    return (
        getattr(market.dividends, "times", nothing),
        getattr(model.scheduled_moves, "times", nothing),
        jnp.concatenate(
            [model.period_ends, getattr(market, "ex_dates", nothing), nothing if breaks is None else breaks]
        ),
        option.schedule(),
    )


def event_times(problem: Problem) -> Array:
    return jnp.concatenate(_events(problem))


def event_count(problem: Problem) -> int:
    return sum(map(len, _events(problem.map(lambda _: 1.0))))


def timeline(
    problem: Problem,
    steps: int,
    refine: int = 1,
    graded: bool = False,
    used: tuple[Numeric, Numeric] | None = None,
    anchor: Problem | None = None,
    breaks: Numeric = None,
    crowding: Array | None = None,
    clock: Callable[[Array], Array] | None = None,
) -> Timeline:
    """About `steps` steps for one option, and one more for each event, all cut into `refine` parts.

    `graded` steps are shortest today, and short again near expiry, where the boundary moves fastest. `used` may hold
    traced numbers in place of `steps` and `refine`, and no larger. Spare steps have zero length, and come last.
    The steps between events are as many as the `anchor` would have, so that a bumped problem differs smoothly.
    Steps also end on any `breaks`. Each graded time, as a share of the expiry, is raised to the power `crowding`.
    A `clock` turns a share of the expiry into a share of the steps, so that busy periods get more.
    """
    option, market, _ = problem
    expiry, events = option.expiry, _events(problem, breaks)
    slack = max(1e-11, 4 * epsilon()) * expiry
    paid, moved, dated = len(events[0]), len(events[0]) + len(events[1]), sum(map(len, events[:3]))

    marks = jnp.concatenate([*events, jnp.array([jnp.inf])])
    order = jnp.arange(len(marks))
    if len(marks) > 1:
        # In a tie, whatever the rounding: a move, then a dividend, and the contract's date last.
        ahead = (order < dated).astype(int) + (order < moved) + ((order >= paid) & (order < moved))
        order = jnp.argsort(marks - slack * ahead)
    marks = marks[order]
    is_due = marks <= expiry + slack
    amounts = jnp.pad(getattr(market.dividends, "amounts", jnp.zeros(0)), (0, len(marks) - paid))[order]
    (first, final), (high, low) = _GRADING, np.cos(_GRADING).tolist()

    def positions(marks: Array, expiry: Numeric) -> Array:
        share = jnp.where(marks < expiry - slack, jnp.maximum(marks, 0.0), expiry) / expiry
        if crowding is not None:
            share = jnp.maximum(share, 1e-30) ** (1 / crowding)
        return (jnp.arccos(high - share * (high - low)) - first) / (final - first) if graded else share

    upper = counted = positions(marks, expiry)
    if anchor is not None:
        counted = positions(
            jnp.concatenate([*_events(anchor, breaks), jnp.array([jnp.inf])])[order], anchor.option.expiry
        )
    lower = jnp.concatenate([jnp.zeros(1), upper[:-1]])

    density, parts = used or (steps, refine)
    lengths = lax.stop_gradient(jnp.maximum(jnp.diff(clock(counted) if clock else counted, prepend=0.0), 0.0))
    counts = parts * (jnp.floor(lengths * density * (1 - 1e-6)).astype(int) + 1)
    last = jnp.cumsum(counts)
    index = jnp.arange(1, refine * (steps + len(marks) - 1) + 1)
    segment = jnp.minimum(
        jnp.searchsorted(last, index, method="compare_all" if len(marks) < 512 else "scan"), len(marks) - 1
    )
    remaining = jnp.maximum(last[segment] - index, 0) / counts[segment]
    position = upper[segment] - remaining * (upper - lower)[segment]
    if graded:
        position = graded_share(position)
    end = expiry * (position if crowding is None else jnp.maximum(position, 1e-30) ** crowding)
    start = jnp.concatenate([jnp.zeros(1), end[:-1]])
    at_mark, event = (index == last[segment]) & is_due[segment], order[segment]
    pays = at_mark & (event < paid) & ((marks[segment] > 0) | (amounts[segment] > 0))
    dividend = jnp.where(at_mark, amounts[segment], 0.0)
    move = jnp.where(at_mark & (event >= paid) & (event < moved) & (marks[segment] > 0), event - paid, -1)
    if option.style == "american":
        exercisable = ((end > start) & (end < expiry - slack)) | pays | (move >= 0)
    else:
        exercisable = at_mark & (event >= dated) & (marks[segment] < expiry - slack)
    return Timeline(start, end, exercisable, dividend, move, pays)


def graded_share(position: Array) -> Array:
    """The share of the expiry that has passed after this share of the graded steps."""
    (first, final), (high, low) = _GRADING, np.cos(_GRADING).tolist()
    return (high - jnp.cos(first + position * (final - first))) / (high - low)


def first_event(problem: Problem) -> Array:
    """The time of one option's next date, dividend, move or change of period, or else of its expiry."""
    times = event_times(problem)
    return jnp.min(times, where=times > 0, initial=problem.option.expiry)


def first_shock(problem: Problem) -> Array:
    """The same without the periods: each of the others leaves a kink or a step."""
    dividends, moves, _, dates = _events(problem)
    return jnp.min(times := jnp.concatenate([dividends, moves, dates]), where=times > 0, initial=problem.option.expiry)
