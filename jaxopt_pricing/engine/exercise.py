"""Exercise on a grid, in a way that converges smoothly and can be differentiated twice."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import Timeline

# Exercise every dt moves the boundary toward the strike by this many deviations of a step (Broadie, Glasserman, Kou).
DISCRETE_SHIFT = 0.5826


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


def near_and_far(low: Array, high: Array, sign: Array, deviation: Array) -> tuple[Array, Array]:
    """The boundary nearest the strike and the far one, widened from steps of this `deviation` to continuous time."""
    low, high = low * jnp.exp(DISCRETE_SHIFT * deviation), high * jnp.exp(-DISCRETE_SHIFT * deviation)
    none = low > high
    return (
        jnp.where(sign > 0, jnp.where(none, jnp.inf, low), jnp.where(none, 0.0, high)),
        jnp.where(sign > 0, jnp.where(none, jnp.inf, high), jnp.where(none, 0.0, low)),
    )


def extrapolated(holds: list[Array], weights: list[float], payoff: Array, american: bool) -> Array:
    """Richardson's extrapolation of today's holding values, finest first, with exercise today for an American."""
    if american:
        stopped = holds[0] <= payoff
        holds = [jnp.where(hold > payoff, hold, payoff) for hold in holds]
    value = sum((weight * hold for weight, hold in zip(weights, holds, strict=True)), jnp.zeros(()))
    if american:
        value = jnp.where(stopped | (value < payoff), payoff, value)
    return jnp.where(value < 0, 0.0, value)


def boundary_at(problem: Problem, steps: Timeline, near: Array, far: Array, times: Array) -> tuple[Array, Array]:
    """`near` and `far` have the steps on their first axis, and the results have `times` there."""
    option = problem.option
    never = jnp.where(option.sign > 0, jnp.inf, 0.0)
    tolerance = 1e-6 * option.expiry
    distance = jnp.where(steps.exercisable, jnp.abs(times[:, None] - steps.end), jnp.inf)
    # Exercise for a dividend belongs to its date alone, and not to the times around it.
    distance = jnp.where((steps.dividend > 0) & (distance > tolerance), jnp.inf, distance)
    nearest = jnp.argmin(distance, axis=1)
    allowed = (distance.min(axis=1) <= tolerance) | (option.style == "american")
    allowed = allowed.reshape(-1, *[1] * (near.ndim - 1))
    return jnp.where(allowed, near[nearest], never), jnp.where(allowed, far[nearest], never)
