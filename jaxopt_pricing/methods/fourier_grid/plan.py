"""How large a grid one expiry needs, and where its nodes go. Nothing here has a derivative."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import Timeline, event_times
from jaxopt_pricing.market import Curve, accrued
from jaxopt_pricing.methods.fourier_grid import focusing
from jaxopt_pricing.methods.fourier_grid.spot_axis import SpotAxis
from jaxopt_pricing.methods.fourier_grid.sweep import Grid
from jaxopt_pricing.methods.fourier_grid.variance_axis import focused_nodes, variance_nodes
from jaxopt_pricing.models.base import square_root_of
from jaxopt_pricing.numerics.branching import optimisation_barrier
from jaxopt_pricing.pytrees import Numeric

# A size's `steps` suit a premium of at most this share of the strike. A larger one gets more, up to `MOST_STEPS` times.
_USUAL_PREMIUM, MOST_STEPS = 0.04, 2
_LEAST_SHARE = 0.35
_MOST_BREAKS, _LEAST_JUMP, _NUDGE = 12, 0.003, 0.01  # the jump is in the rate of carry
_MILD_PREMIUM, _MILD_STD, _MOST_SAFETY = 0.25, 1.0, 6.0
# Halves of the grid, in the log spot: the usual least, and that for a law with weight beyond `_FAR`.
_REACH, _WIDE_REACH, _FAR = 3.0, 10.0, 2.5
# The nodes are finest this many standard deviations into the money, over this many. Both were found by trial.
_OFFSET, _CORE = 0.6, 0.5


class Size(NamedTuple):
    nodes: int  # in the log spot
    variances: int
    steps: int
    solves: int  # across the strikes, if there are cash dividends
    slack: float  # how far, as a share of the strike, smooth pasting may overrule the grid near the boundary
    fewest: int = 10  # steps of a coarse solve
    span: float = 2.5  # of the nodes from which smooth pasting continues, in layer widths
    leniency: float = 1.0  # more suits Greeks, which fare far worse with no pasting than with a rough one


class Outline(NamedTuple):
    """What every grid for one expiry is planned from."""

    std: Array
    reach: Array  # half of the grid's width, in the log spot
    premium_bound: Array  # of the premium
    breaks: Array | None

    @classmethod
    def of(cls, problem: Problem) -> "Outline":
        option, market, _ = problem = lax.stop_gradient(problem)
        std, far_chance = _body_and_tails(problem)
        reach = jnp.maximum(_REACH + 4 * std, _WIDE_REACH * (far_chance > 1e-5))
        reach = jnp.minimum(reach + jnp.floor(jnp.abs(market.log_growth(option.expiry))), 16.0)
        return cls(std, reach, _premium_bound(problem), carry_breaks(problem))

    @property
    def near(self) -> Array:
        """The scale on which the nodes crowd."""
        return jnp.minimum(self.std, 1.0)

    @property
    def lowest_strike(self) -> Array:
        """How far below the spot, in logs, a strike has a solve. Further down, a dividend would dwarf the strike."""
        return 0.6 * (_REACH + 4 * self.std)


def _premium_bound(problem: Problem) -> Array:
    """A rough bound on the premium, per unit of strike: all the carry and the dividends that exercise could gain."""
    option, market, _ = lax.stop_gradient(problem)

    def flows(rate: Numeric) -> Array:
        knots = jnp.minimum(rate.times, option.expiry) if isinstance(rate, Curve) else jnp.zeros(0)
        return jnp.diff(accrued(rate, jnp.append(knots, option.expiry)), prepend=0.0)

    gains = jnp.concatenate([-flows(market.rate), flows(market.dividend_yield)])
    carry = jnp.sum(jnp.where(option.sign == 0, jnp.abs(gains), jnp.maximum(option.sign * gains, 0.0)))
    is_due = market.dividends is not None and (market.dividends.times <= option.expiry * (1 + 1e-6)).any()
    return carry * (option.style != "european") + dividends_paid(problem) / option.strike + 1e-12 * is_due


def step_count(outline: Outline, size: Size) -> Array:
    """The coarse solve's steps. The error falls with their number to a power of about 2.5."""
    share = jnp.clip((outline.premium_bound / _USUAL_PREMIUM) ** 0.4, _LEAST_SHARE, MOST_STEPS)
    return jnp.maximum(jnp.ceil(share * (size.steps // 2)), min(size.fewest, size.steps // 2))


def carry_breaks(problem: Problem) -> Array | None:
    """The times at which the carry jumps. A step across one would smear the gain from exercise on either side."""
    option, market, _ = problem = lax.stop_gradient(problem)
    curves = [part for part in (market.rate, market.dividend_yield) if isinstance(part, Curve)]
    if not curves or option.style != "american":
        return None
    times = jnp.concatenate([curve.times for curve in curves])
    before, at, after = market.log_growth(jnp.outer(1 + _NUDGE * np.array([-1, 0, 1]), times))
    jumps = jnp.abs(after - 2 * at + before) / (_NUDGE * times + 1e-30) * (times < option.expiry * (1 - _NUDGE))
    # Theta moves the events and not the curves, so a break on an event would open a step between them.
    is_on_event = (jnp.abs(event_times(problem)[:, None] - times) < _NUDGE * times).any(axis=0)
    is_repeat = jnp.triu(times[:, None] == times, 1).any(axis=0) | is_on_event
    largest, places = lax.top_k(jnp.where(is_repeat, 0.0, jumps), min(_MOST_BREAKS, len(times)))
    return jnp.where(largest > _LEAST_JUMP, times[places], jnp.inf)


def safety_factor(problem: Problem, outline: Outline, steps: Timeline) -> tuple[Array, Array]:
    """A factor on the usual estimate of the error, and a part of the error that comparing solves does not show.

    Over decades, or at a huge vol, the error falls more slowly with the step. And where the drift outruns the noise,
    every solve can miss the best time to exercise alike.
    """
    (option, market, _), std = lax.stop_gradient(problem), outline.std
    factor = jnp.clip(jnp.maximum(outline.premium_bound / _MILD_PREMIUM, std / _MILD_STD), 1.0, _MOST_SAFETY)
    interest, income = (jnp.diff(accrued(r, steps.end), prepend=0.0) for r in (market.rate, market.dividend_yield))
    is_swept = (interest - income) ** 2 * option.expiry > 0.25 * std**2 * (steps.end - steps.start)
    return factor, jnp.max(is_swept * jnp.abs(interest * income)) / 8 * (option.style == "american")


def std_of(problem: Problem) -> Array:
    """The width of the law's body, which rare jumps do not widen: where its transform has fallen to exp(-1/2)."""
    return _body_and_tails(lax.stop_gradient(problem))[0]


def _body_and_tails(problem: Problem) -> tuple[Array, Array]:
    """The standard deviation, and the chance of a log return beyond `_FAR`: about E[sin^8(uX / 2)], for a small u."""
    # A fixed list, so that a small bump in a parameter seldom changes the grid.
    widths = 8.0 * 2.0 ** (-np.arange(72) / 4)
    u = np.concatenate([[-0.5j], 0.12 * math.pi / _FAR * np.arange(1, 5), 1 / widths])
    exponent = optimisation_barrier(problem.model.characteristic_exponent(jnp.asarray(u), problem.option.expiry))
    moment, slow, fast = jnp.split(exponent, [1, 5])
    whole = jnp.sqrt(jnp.maximum(-8 * moment.real, 0.0))  # at which Black's model has the same moment of order 1/2
    std = jnp.max(jnp.where((fast.real < -0.5) | (widths < whole / 8), widths, widths[-1]))
    return std, (35 + jnp.exp(slow).real @ jnp.array([-56.0, 28.0, -8.0, 1.0])) / 128


def choose_grid(
    problem: Problem,
    outline: Outline,
    size: Size,
    strikes: Array,
    coarseness: Numeric = 1.0,
    highest: Numeric = 0.0,
    focus: Array | None = None,
) -> Grid:
    """The grid for one option of a row. A `coarseness` above 1 spreads the same nodes more thinly.

    They crowd round a finite `focus`, which is a log-moneyness, and then round today's variance too.
    """
    (option, _, model), near = lax.stop_gradient(problem), outline.near
    offset: Numeric = _OFFSET
    core = _CORE * coarseness**1.3  # a wider core also means less stretch, which gives a little back
    variances = jnp.zeros(1)
    if square_root_of(model) is not None:
        variances = variance_nodes(model, option.expiry, size.variances, highest, coarseness)
    if focus is not None:
        focused, is_focused = focusing.offset_and_core(focus, near), jnp.isfinite(focus)
        offset, core = jnp.where(is_focused, focused[0], offset), jnp.where(is_focused, focused[1], core)
        if len(variances) > 1:
            variances = jnp.where(is_focused, focused_nodes(variances, model.initial_variance), variances)
    spot = SpotAxis.around(offset * option.sign * near, core * near, outline.reach, size.nodes)
    return Grid(spot, variances, strikes)


def solved_strikes(spot: Array, outline: Outline, strikes: Array, count: int) -> Array:
    """`count` strikes that span those of a row, falling, and closest together near the money."""
    strikes = jnp.maximum(lax.stop_gradient(strikes), spot * jnp.exp(-outline.lowest_strike))
    if count == 1:
        return strikes[:1]
    centre, width = jnp.clip(spot, strikes.min(), strikes.max()), 2 * outline.std + 0.05
    high, low = (jnp.arcsinh(jnp.log(end / centre) / width) for end in (strikes.max(), strikes.min()))
    return centre * jnp.exp(width * jnp.sinh(high + 0.01 + (low - high - 0.02) * np.linspace(0, 1, count)))


def dividends_paid(problem: Problem) -> Array:
    option, market, _ = lax.stop_gradient(problem)
    if market.dividends is None:
        return jnp.zeros(())
    return jnp.sum(jnp.where(market.dividends.times <= option.expiry * (1 + 1e-6), market.dividends.amounts, 0.0))
