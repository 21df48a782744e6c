"""Exercise on a grid, in a way that converges smoothly and can be differentiated twice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.marching import richardson
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import Timeline
from jaxopt_pricing.numerics.elementary import epsilon, horner
from jaxopt_pricing.numerics.interpolation import interpolate
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import Numeric

# Exercise every dt moves the boundary toward the strike by this many standard deviations of a step (Broadie,
# Glasserman, Kou).
DISCRETE_SHIFT = 0.5826
_PROBES = 0.0, 0.3, 0.6  # in layer widths from the edge
_LEAST_CELLS = 1.7  # of a boundary layer
# A wider boundary layer is further from the grid's noise, but only a gentle curve can be continued so far.
_WIDENINGS, _SLACKS = (1.4, 1.2, 1.0), (0.3, 0.5, 1.0)


def kinked_max(hold: Array, exercise: Array, axis: int = -1) -> Array:
    """max(hold, exercise) on a smooth grid, corrected at the two nodes around each crossing.

    A plain maximum makes sums over the grid depend on where the kink falls between two nodes. Its second derivatives
    also miss the movement of the boundary. The correction cancels the Euler-Maclaurin error that the kink causes.
    """
    gap = hold - exercise
    rise = jnp.abs(jnp.asarray(jnp.gradient(gap, axis=axis)))
    near = jnp.abs(gap) < rise - 1e-30
    closeness = 1 - jnp.abs(jnp.where(near, gap, 0.0)) / jnp.where(near, rise, 1.0)
    correction = jnp.where(near, rise * closeness * (closeness**2 / 6 - 1 / 12), 0.0)
    return jnp.where(gap > 0, hold, exercise) + correction


@jax.custom_jvp
def plain_max(hold: Array, exercise: Array) -> Array:
    """max(hold, exercise), for a grid that may not resolve the kink. Second derivatives see the boundary move."""
    return jnp.maximum(hold, exercise)


@plain_max.defjvp
@promoting
def _plain_max_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    gap = primals[0] - primals[1]
    rise = lax.stop_gradient(jnp.abs(jnp.asarray(jnp.gradient(gap, axis=-1))))
    # The step function's derivative is a hat one cell wide.
    hat = lax.stop_gradient(jnp.where(jnp.abs(gap) < rise - 1e-30, (1 - jnp.abs(gap) / rise) / rise, 0.0))
    held = (gap > 0) + hat * (gap - lax.stop_gradient(gap))
    return plain_max(*primals), tangents[1] + held * (tangents[0] - tangents[1])


def exercise_range(levels: Array, gap: Array, trusted: Array) -> tuple[Array, Array]:
    """The lowest and highest levels, along the last axis, at which `gap` (hold less exercise) is negative.

    A region that runs off the `trusted` nodes ends at 0 or infinity. With no region, they are infinity and 0.
    """
    inside = trusted & (gap < 0)
    crossing = levels[..., :-1] + jnp.diff(levels) * gap[..., :-1] / (gap[..., :-1] - gap[..., 1:])
    enters, leaves = inside[..., 1:] & ~inside[..., :-1], inside[..., :-1] & ~inside[..., 1:]
    low = jnp.min(jnp.where(enters, jnp.where(trusted[..., :-1], crossing, 0.0), jnp.inf), axis=-1)
    high = jnp.max(jnp.where(leaves, jnp.where(trusted[..., 1:], crossing, jnp.inf), 0.0), axis=-1)
    return low, high


def near_and_far(low: Array, high: Array, sign: Array, std: Array) -> tuple[Array, Array]:
    """The boundary nearest the strike and the far one, widened from steps of this `std` to continuous time."""
    low, high = low * jnp.exp(DISCRETE_SHIFT * std), high * jnp.exp(-DISCRETE_SHIFT * std)
    none = low > high
    return (
        jnp.where(sign > 0, jnp.where(none, jnp.inf, low), jnp.where(none, 0.0, high)),
        jnp.where(sign > 0, jnp.where(none, jnp.inf, high), jnp.where(none, 0.0, low)),
    )


def extrapolated(holds: list[Array], payoff: Array, american: bool) -> Array:
    """Richardson's extrapolation of today's holding values, finest first, with exercise today for an American."""
    if american:
        stopped = holds[0] <= payoff
        holds = [jnp.where(hold > payoff, hold, payoff) for hold in holds]
    value = richardson(holds[0], holds[-1])
    if american:
        value = jnp.where(stopped | (value < payoff), payoff, value)
    return jnp.where(value < 0, 0.0, value)


def certain_values(problem: Problem, steps: Timeline) -> Array:
    """What exercise at each step's end is worth if the spot follows its forward, with the expiry last.

    The strikes and spots may be vectors, which go on a second axis.
    """
    option, market, _ = problem
    times = jnp.append(jnp.where(steps.exercisable, steps.end, option.expiry), option.expiry)[:, None]
    unpaid = jnp.append(steps.dividend * (option.style == "american"), 0.0)[:, None]
    after = market.forward(times * (1 + max(1e-12, 4 * epsilon())))
    before = jnp.where(unpaid > 0, market.forward(times * (1 - max(1e-12, 4 * epsilon()))), after)
    return market.discount(times) * jnp.maximum(option.payoff(before), option.payoff(after))


def boundary_at(problem: Problem, steps: Timeline, near: Array, far: Array, times: Array) -> tuple[Array, Array]:
    """`near` and `far` have the steps on their first axis, and the results have `times` there."""
    option = problem.option
    never = jnp.where(option.sign > 0, jnp.inf, 0.0)
    tolerance = 1e-6 * option.expiry
    distance = jnp.where(steps.exercisable, jnp.abs(times[:, None] - steps.end), jnp.inf)
    # Exercise for a dividend belongs to its date alone, and not to the times around it.
    distance = jnp.where(steps.pays & (distance > tolerance), jnp.inf, distance)
    nearest = jnp.argmin(distance, axis=1)
    allowed = (distance.min(axis=1) <= tolerance) | (option.style == "american")
    allowed = allowed.reshape(-1, *[1] * (near.ndim - 1))
    return jnp.where(allowed, near[nearest], never), jnp.where(allowed, far[nearest], never)


class Edge(NamedTuple):
    """Where a grid stops exercising, as a height: the log spot, counted away from exercise."""

    height: Array
    cell: Array
    exists: Array

    @classmethod
    def of(cls, x: Array, excess: Array, side: Array) -> "Edge":
        """From the `excess` of holding over the payoff at log spots `x`. Exercise lies below (`side` -1) or above."""
        heights, excess = lax.stop_gradient((-side * x, excess))
        exercised = (excess <= 0) & (heights < 0)
        inner = jnp.argmax(jnp.where(exercised, heights, -jnp.inf))
        outer = jnp.clip(inner - side.astype(int), 0, len(x) - 1)
        cell, share = heights[outer] - heights[inner], excess[inner] / (excess[inner] - excess[outer] - 1e-30)
        return cls(heights[inner] + cell * jnp.clip(share, 0.0, 1.0), cell, exercised.any())


def pasted(
    x: Array,
    excess: Array,
    side: Array,
    least_layer_width: Array,
    slack: Numeric,
    at: Array,
    span: float = 2.5,
    leniency: float = 1.0,
) -> tuple[Array, Array]:
    """An American's excess over its payoff at the log spots `at`, and which of them are near enough to need it.

    A grid smears the boundary, where gamma jumps. But the root of the excess passes through it as a smooth curve, which
    is continued here from nodes between one layer width and `span` of them away. That is left undone where the result
    strays from the grid by more than `slack`, as it does if the price meets the payoff at an angle. The narrowest
    boundary layer, which is the last resort, may stray `leniency` times as far.
    """
    edge, anchors = Edge.of(x, excess, side), np.linspace(1.0, span, 4)
    layer_widths = jnp.maximum(_LEAST_CELLS * edge.cell, least_layer_width) * np.array(_WIDENINGS) + 1e-30
    found = interpolate(x, excess, -side * (edge.height + layer_widths * np.append(anchors, _PROBES)[:, None]), 6)
    anchored, probed = found[: len(anchors)], found[len(anchors) :]
    is_clear = edge.exists & (anchored.min(axis=0) > 0)
    to_powers = np.linalg.inv(np.vander(anchors, increasing=True))
    powers = jnp.matmul(to_powers, jnp.sqrt(jnp.where(is_clear, anchored, 1.0)), precision="highest")
    continued = jnp.maximum(horner(powers, np.array(_PROBES)[:, None]), 0.0) ** 2
    stray = jnp.abs(continued - jnp.maximum(probed, 0.0)).max(axis=0)
    crosses = (horner(powers, -0.6) < 0) & (horner(powers, 0.6) > 0)
    allowed = jnp.minimum(slack * np.multiply(_SLACKS, (1, 1, leniency)), 0.15 * anchored[0])
    fits = is_clear & crosses & (stray < allowed)
    widest = jnp.argmax(fits)
    distance = (-side * at - edge.height) / layer_widths[widest]
    root = horner(powers[:, widest], jnp.clip(distance, -0.6, 1.1))
    return jnp.where(root > 0, root, 0.0) ** 2, fits.any() & (distance < 1) & (distance > -2)
