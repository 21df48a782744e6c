"""One backward solve for the premium over the European price without cash dividends.

With L the model's generator, E that price and g the payoff, the premium P solves

    dP/dt + L P - r P = 0 where P > g - E,    and P = g - E elsewhere,

by Fourier time stepping in the log spot (Jackson, Jaimungal and Surkov 2008) and compact differences in the variance.
The model gives E exactly. So the kink at the strike never touches the grid, and every error is in proportion
to the premium. Values are per unit of strike, and with cash dividends there is
a solve for each of a few strikes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxopt_pricing.engine.exercise import exercise_range, kinked_max, plain_max
from jaxopt_pricing.engine.marching import march
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import Timeline
from jaxopt_pricing.market import accrued
from jaxopt_pricing.methods.fourier_grid import variance_axis
from jaxopt_pricing.methods.fourier_grid.spot_axis import SpotAxis
from jaxopt_pricing.numerics.branching import optimisation_barrier, where_needed
from jaxopt_pricing.numerics.elementary import complex_exp
from jaxopt_pricing.numerics.interpolation import interpolate
from jaxopt_pricing.pytrees import replace

_SAME_TIME = 1e-5  # as a share of it


class Grid(NamedTuple):
    spot: SpotAxis
    variances: Float[Array, " variances"]  # a single 0 for a model with no variance
    strikes: Float[Array, " solves"]  # of the solves


class Solved(NamedTuple):
    """Today's values, before exercise."""

    premium: Float[Array, "variances solves nodes"]
    european: Float[Array, "variances 1 nodes"]


class _State(NamedTuple):
    premium: Float[Array, "variances solves nodes"]
    exponent: tuple[Array, Array]  # C and D in C + D v, of the log spot from here to expiry
    later: Array  # the length of the step just taken


class Checkpoint(NamedTuple):
    """A solve, as far back as `time`."""

    time: Array
    state: _State

    @classmethod
    def at_expiry(cls, grid: Grid) -> "Checkpoint":
        nothing = jnp.zeros((len(grid.variances), len(grid.strikes), len(grid.spot.x)))
        return cls(jnp.full((), jnp.inf), _State(nothing, (jnp.zeros_like(grid.spot.z),) * 2, jnp.zeros(())))


def sweep(problem: Problem, grid: Grid, steps: Timeline, boundaries: bool = False) -> tuple[Solved, Any]:
    """Step the premium back through `steps`. With `boundaries`, also the range of exercised spots after each."""
    step_back, finished = _scheme(problem, grid, problem.option.expiry, boundaries)

    last = Checkpoint.at_expiry(grid).state
    if not boundaries:
        return finished(march(lambda state, step: step_back(state, step)[0], last, steps)), None
    today, regions = lax.scan(step_back, last, steps, reverse=True)
    return finished(today), regions


def resumed(
    problem: Problem, grid: Grid, steps: Timeline, start: Checkpoint, until: Array
) -> tuple[Solved, Checkpoint]:
    """`sweep` from `start`, which also gives its own checkpoint at the earlier time `until`."""
    since, until = start.time, jnp.minimum(until * (1 + _SAME_TIME), start.time)
    step_back, finished = _scheme(problem, grid, jnp.minimum(since, problem.option.expiry), False)

    def unless_idle(states: tuple[_State, _State], step: Timeline) -> tuple[tuple[_State, _State], None]:
        def stepped() -> tuple[_State, _State]:
            state = step_back(states[0], step)[0]
            return state, jax.tree.map(lambda new, old: jnp.where(step.end > until, new, old), state, states[1])

        return where_needed(step.is_busy & (step.end <= since), stepped, states), None

    today, kept = lax.scan(unless_idle, (start.state,) * 2, steps, reverse=True)[0]
    return finished(today), Checkpoint(until, kept)


def _scheme(
    problem: Problem, grid: Grid, horizon: Array, boundaries: bool
) -> tuple[Callable[[_State, Timeline], tuple[_State, Any]], Callable[[_State], Solved]]:
    """A step back, for times up to `horizon`, and the values from the last state.

    An American option is credited with half of each step's exercise gain for the time between two steps. That is the
    trapezoid rule on Kim's integral, and makes the error second order. A search for `boundaries` leaves it out.
    """
    (option, market, model), axis = problem, grid.spot
    spots, inner, z, capped = jnp.exp(axis.x), axis.inner, axis.z, axis.capped_spectrum()
    payoff, american = replace(option, strike=1.0).exercise_value(spots), option.style == "american"
    moves, ends = model.scheduled_moves, model.period_ends

    def operators_in(period: Array) -> tuple[Array, Any]:
        variance, jump_exponent = model.dynamics(period)
        return jump_exponent(z), variance and variance_axis.discretize(lax.stop_gradient(variance), grid.variances, z)

    operators = _for_live_periods(operators_in, ends, horizon)

    def carry_to(t: Array) -> Array:
        return jnp.stack([accrued(rate, t) for rate in (market.rate, market.dividend_yield)], axis=-1)

    whole_carry = carry_to(option.expiry)

    def european(exponent: tuple[Array, Array], past_carry: Array | float) -> Array:
        interest, income = whole_carry - past_carry
        discount, forward = jnp.exp(-interest), spots * jnp.exp(interest - income)
        least = axis.values(capped * normal_exp(exponent[0] + exponent[1] * grid.variances[:, None, None]))
        least += (1 + forward) / (1 + jnp.exp(axis.half_width))  # what the wrap took away
        least = jnp.minimum(least, jnp.minimum(forward, 1.0))
        return discount * ((option.sign >= 0) * (forward - least) + (option.sign <= 0) * (1 - least))

    def propagated(values: Array, evolve: Any, interest: Array | float = 0.0, income: Array | float = 0.0) -> Array:
        # A line in the spot has a known value. Taking one out leaves a remainder that vanishes at both edges.
        slope = (values[..., -1:] - values[..., :1]) / (spots[-1] - spots[0])
        level = values[..., :1] - slope * spots[0]
        rest = values - level - slope * spots
        rest += inner * (axis.values(evolve(axis.spectrum(rest))) - rest)
        return (level + rest) * jnp.exp(-interest) + slope * spots * jnp.exp(-income)

    def through_event(state: _State, base: Array, step: Timeline, carry: Array) -> tuple[_State, Array]:
        """From just after a step's dividend or move to just before it."""
        if moves is not None:

            def moved() -> tuple[_State, Array]:
                jump = moves.exponent(z, step.move)
                exponent = state.exponent[0] + jump, state.exponent[1]
                premium = propagated(state.premium, lambda spectra: spectra * optimisation_barrier(complex_exp(jump)))
                return _State(premium, exponent, state.later), european(exponent, carry)

            state, base = where_needed(step.move >= 0, moved, (state, base))
        if market.dividends is None:
            return state, base

        def dropped(values: Array, strike: Array) -> Array:
            return interpolate(spots, values, jnp.maximum(spots - step.dividend / strike, 0.0), 6)

        def paid() -> Array:
            return jax.vmap(dropped, (1, 0), 1)(base + state.premium, grid.strikes) - base

        return state._replace(premium=where_needed(step.pays, paid, state.premium)), base

    def exercised(premium: Array, base: Array, allowed: Array, is_continuous: bool) -> Array:
        if option.style == "european":
            return premium
        # Between close dates the kink is not resolved, and a correction for it would pile up.
        best = plain_max(premium, payoff - base) if is_continuous else kinked_max(premium, payoff - base)
        return jnp.where(allowed, best, premium)

    def step_back(state: _State, step: Timeline) -> tuple[_State, Any]:
        dt, has_event = step.end - step.start, step.pays | (step.move >= 0)
        before, after = carry_to(jnp.stack([step.start, step.end]))
        base, held = european(state.exponent, after), state.premium
        best = exercised(held, base, step.exercisable & (state.later > 0 if american else True), american)
        credit = jnp.zeros(())
        if american and not boundaries:
            share = 0.5 * jnp.minimum(dt / jnp.where(state.later > 0, state.later, 1.0), 2.0)
            credit = jnp.where(step.pays, 0.0, share) * (best - held)
        if moves is not None or market.dividends is not None:
            state, base = through_event(state._replace(premium=best), base, step, after)
            held = jnp.where(has_event, state.premium, held)
            best = exercised(state.premium, base, has_event & american, False) if american else state.premium

        period = jnp.sum(ends < (step.start + step.end) / 2)
        jumps, bands = jax.tree.map(lambda table: table[period], operators)
        interest, income = after - before
        shift, (constant, slope) = dt * jumps + 1j * z * (interest - income), state.exponent
        variance = model.dynamics(period).variance
        if variance is not None:
            added, slope = variance.riccati(z, dt, slope)
            constant += added

        def evolve(spectra: Array) -> Array:
            spectra *= optimisation_barrier(normal_exp(shift))  # or XLA computes it again for each variance
            if variance is None:
                return spectra
            return variance_axis.evolve(bands, variance, grid.variances, z, spectra, dt * variance.speed)

        premium = propagated(best + credit, evolve, interest, income) - credit
        region = boundaries and exercise_range(spots, held + base - payoff + 1e-9, (inner == 1) & (payoff > 0))
        return _State(premium, (constant + shift, slope), jnp.where(dt > 0, dt, state.later)), region or None

    return step_back, lambda today: Solved(today.premium, european(today.exponent, 0.0))


def _for_live_periods(function: Any, ends: Array, horizon: Array) -> Any:
    """`function` of each period, stacked. Those that start after the `horizon` get zeros, and cost nothing."""
    if not len(ends):
        return jax.tree.map(lambda part: part[None], function(0))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, 0))
    starts = jnp.append(0.0, ends)
    return lax.map(lambda i: where_needed(starts[i] < horizon, lambda: function(i), zeros), jnp.arange(len(starts)))


def normal_exp(z: Array) -> Array:
    """exp(z), kept clear of subnormal numbers, which make a matrix product ten times slower."""
    return complex_exp(lax.complex(jnp.maximum(z.real, -45.0), z.imag))
