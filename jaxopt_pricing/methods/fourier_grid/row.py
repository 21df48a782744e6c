"""The options of one expiry and kind, which share their solves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.exercise import certain_values
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import model_shifted, moved, parameter_shifts
from jaxopt_pricing.engine.timeline import Timeline, timeline
from jaxopt_pricing.methods.fourier_grid import plan
from jaxopt_pricing.methods.fourier_grid.plan import Size
from jaxopt_pricing.methods.fourier_grid.reading import across_strikes, read
from jaxopt_pricing.methods.fourier_grid.sweep import Grid, Solved, sweep
from jaxopt_pricing.models.base import vol_of
from jaxopt_pricing.numerics.batching import where_needed
from jaxopt_pricing.numerics.interpolation import interpolate
from jaxopt_pricing.pytrees import Numeric, replace

# The shifts that a leg can make, before those of the parameters.
MARKET_SHIFTS = "time", "vol", "rate", "yield"
# The error's share of the change from half the steps, and from coarser nodes. They were fitted to errors measured
# against much finer grids, so that the estimate is seldom below them.
_TIME_SHARE, _SPACE_SHARE = 0.12, 0.5
_NEIGHBOURS = 3  # on each side: a change passes through 0 where the error does not
_BLUR = 1.8  # how far the exercise boundary is smeared, in deviations of the first step


class Leg(NamedTuple):
    """One solve."""

    parts: Numeric = 2  # of each coarse time step
    coarseness: Numeric = 1.0  # of the nodes, in both directions
    is_wanted: Numeric = True
    shifts: Numeric = None


def price_legs(more: int = 0) -> Leg:
    """A fine solve, one with half the steps, one with half the steps on coarser nodes, and `more` fine ones."""
    return Leg(np.array([2, 1, 1] + [2] * more), np.array([1.0, 1.0, 1.4] + [1.0] * more), np.ones(3 + more, bool))


class Row(NamedTuple):
    """`options` has vectors for spots and strikes, and numbers for its other columns. `one` is an option among them."""

    options: Problem
    one: Problem
    size: Size
    strikes: Array

    @classmethod
    def of(cls, options: Problem, size: Size) -> "Row":
        option, market, _ = options
        spot = lax.stop_gradient(market.spot.min())
        one = options.with_columns({"spot": spot, "strike": spot})
        count = 1 if market.dividends is None or len(option.strike) == 1 else size.solves
        return cls(options, one, size, plan.solved_strikes(one, option.strike, count))

    def steps(self, parts: Numeric, problem: Problem | None = None) -> Timeline:
        used = plan.step_count(self.one, self.size), parts
        return timeline(
            problem or self.one,
            plan.MOST_STEPS * (self.size.steps // 2),
            2,
            True,
            used,
            breaks=plan.carry_breaks(self.one),
        )

    def solve(self, legs: Leg) -> tuple[Grid, Solved]:
        """Each leg's grid and values, stacked. The nodes stay put as a leg shifts the problem."""
        has_premium = plan.premium_ceiling(self.one) > 0

        def solve_leg(leg: Leg) -> tuple[Grid, Solved]:
            grid, problem = plan.choose_grid(self.one, self.size, self.strikes, leg.coarseness), self.one
            if leg.shifts is not None:
                problem = moved(problem, dict(zip(MARKET_SHIFTS, leg.shifts, strict=False)))
                problem = problem._replace(model=model_shifted(problem.model, leg.shifts[len(MARKET_SHIFTS) :]))
            shape = len(grid.variances), len(self.strikes), self.size.nodes
            # A huge European price leaves no boundary to look for.
            nothing = Solved(jnp.zeros(shape), jnp.full((shape[0], 1, shape[2]), 1e20))
            is_needed = has_premium & leg.is_wanted
            return grid, where_needed(
                is_needed, lambda: sweep(problem, grid, self.steps(leg.parts, problem))[0], nothing
            )

        return lax.map(solve_leg, legs)

    def unshifted(self, legs: int) -> Array:
        return jnp.zeros((legs, len(MARKET_SHIFTS) + len(parameter_shifts(self.one.model))))

    def prices(
        self, grid: Grid, solved: Solved, european: Array, options: Problem | None = None
    ) -> tuple[Array, Array]:
        """The prices, and the error of interpolating between strikes. `options` may be moved from the row's own."""
        option, market, _ = options = options or self.options
        blur = _BLUR * lax.stop_gradient(vol_of(self.one.model) * jnp.sqrt(self.steps(1).end[0]))
        each = read(options, grid, solved, european, blur, self.size.slack)
        value = across_strikes(each, grid, option.strike)
        doubt = jnp.abs(value - across_strikes(each, grid, option.strike, 3)) / 3

        # Far from the strike, the best time to exercise is all but certain. That is a floor anywhere.
        certain = certain_values(options, self.steps(1, options.with_columns({"strike": 1.0})))
        log_moneyness = jnp.log(market.spot / option.strike)
        is_beyond = jnp.abs(log_moneyness) > plan.lowest_strike(self.one)
        if market.dividends is not None:
            plain = replace(market, dividends=None).forward(option.expiry)
            chance = european - market.discount(option.expiry) * option.payoff(plain)
            is_unsolved = is_beyond & (log_moneyness > 0)
            value, doubt = jnp.where(is_unsolved, certain[-1] + chance, value), jnp.where(is_unsolved, 0.0, doubt)
        value = jnp.where(is_beyond & (certain.max(axis=0) > value), certain.max(axis=0), value)
        payoff = option.payoff(market.spot) * (option.style == "american")
        return jnp.where(value > payoff, value, payoff), doubt

    def errors(self, grids: Grid, solved: Solved) -> Array:
        """The likely error at each node of the first of the `price_legs`, per unit of strike."""
        (option, _, model), (grids, solved) = lax.stop_gradient((self.one, (grids, solved)))
        x = grids.spot.x[0]

        def value(grid: Grid, solved: Solved) -> Array:
            count = len(grid.variances)
            weights = (
                interpolate(grid.variances, jnp.eye(count), model.initial_variance, 5) if count > 1 else jnp.ones(1)
            )
            return interpolate(
                jnp.exp(grid.spot.x), jnp.tensordot(weights, jnp.concatenate(solved, 1), 1), jnp.exp(x), 6
            )

        found = jax.vmap(value)(*jax.tree.map(lambda legs: legs[:3], (grids, solved)))
        held = found[:, :-1]
        if option.style == "american":
            held = jnp.maximum(held, replace(option, strike=1.0).exercise_value(jnp.exp(x)) - found[0, -1])
        change = jnp.abs(jnp.diff(held, axis=0)).max(axis=1) / jnp.maximum(jnp.exp(x), 1.0)
        strain, unseen = plan.strain(self.one, lax.stop_gradient(self.steps(2)))
        error = (
            jnp.where(grids.spot.inner[0] == 1, strain * (_TIME_SHARE * change[0] + _SPACE_SHARE * change[1]), 0.0)
            + unseen
        )
        return lax.reduce_window(error, 0.0, lax.max, (2 * _NEIGHBOURS + 1,), (1,), "SAME") + 0 * held.sum()

    def judged(self, value: Array, doubt: Array, x: Array, errors: Array, tolerance: float) -> Array:
        """`value`, or NaN where its likely error is above `tolerance`."""
        option, market, _ = lax.stop_gradient(self.options)
        error = jnp.interp(jnp.log(market.spot / option.strike), x, errors)
        error += lax.stop_gradient(doubt) / jnp.maximum(market.spot, option.strike)
        return value + jnp.where(error < tolerance, 0.0, jnp.nan)


def leg_of(stack: tuple[Grid, Solved], index: int) -> tuple[Grid, Solved]:
    return jax.tree.map(lambda legs: legs[index], stack)


def extrapolated(solved: Solved) -> Solved:
    """Richardson's extrapolation from the first two of the `price_legs`."""
    return Solved(solved.premium[0] + (solved.premium[0] - solved.premium[1]) / 3, solved.european[0])
