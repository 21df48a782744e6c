"""Time steps that land on every exercise date and dividend, with a shape that does not depend on their values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.contracts.options import Bermudan
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.numerics.elementary import epsilon


class Timeline(NamedTuple):
    """One entry a step. At a step's `end` the option may be exercised, and then the dividend is paid."""

    start: Array
    end: Array
    exercisable: Array  # before the payoff at expiry, which is not marked
    dividend: Array


def event_count(problem: Problem) -> int:
    option, market, _ = problem
    dates = (option.exercise.dates or len(option.exercise.times)) if isinstance(option.exercise, Bermudan) else 0
    return dates + (0 if market.dividends is None else len(market.dividends.times))


def timeline(problem: Problem, steps: int, refine: int = 1, graded: bool = False) -> Timeline:
    """About `steps` steps for one option, and one more for each event, all cut into `refine` parts.

    `graded` steps are even in the root of time, so they are shortest today. Spare steps have zero length.
    """
    option, market, _ = problem
    expiry, nothing = option.expiry, jnp.zeros(0)
    paid_at, amounts = (
        (nothing, nothing) if market.dividends is None else (market.dividends.times, market.dividends.amounts)
    )
    dates = option.exercise.schedule(expiry) if isinstance(option.exercise, Bermudan) else nothing
    slack = max(1e-11, 4 * epsilon()) * expiry

    # On the same date the dividend comes first, whatever the rounding.
    order = jnp.argsort(jnp.concatenate([paid_at - slack, dates, jnp.array([jnp.inf])]))
    marks = jnp.concatenate([paid_at, dates, jnp.array([jnp.inf])])[order]
    is_date = (order >= len(paid_at)) & (marks < expiry - slack)
    paid = jnp.where(marks <= expiry + slack, jnp.concatenate([amounts, jnp.zeros(len(dates) + 1)])[order], 0.0)
    share = jnp.where(marks < expiry - slack, marks, expiry) / expiry
    upper = jnp.sqrt(share) if graded else share
    lower = jnp.concatenate([jnp.zeros(1), upper[:-1]])

    counts = refine * (
        jnp.floor(lax.stop_gradient(jnp.maximum(upper - lower, 0.0)) * steps * (1 - 1e-6)).astype(int) + 1
    )
    last = jnp.cumsum(counts)
    index = jnp.arange(1, refine * (steps + len(marks) - 1) + 1)
    segment = jnp.minimum(jnp.searchsorted(last, index, method="compare_all"), len(marks) - 1)
    remaining = jnp.maximum(last[segment] - index, 0) / counts[segment]
    position = upper[segment] - remaining * (upper - lower)[segment]
    end = expiry * (position**2 if graded else position)
    start = jnp.concatenate([jnp.zeros(1), end[:-1]])
    at_mark = index == last[segment]
    dividend = jnp.where(at_mark, paid[segment], 0.0)
    if option.style == "american":
        return Timeline(start, end, (end > start) & ((end < expiry - slack) | (dividend > 0)), dividend)
    return Timeline(start, end, at_mark & is_date[segment], dividend)
