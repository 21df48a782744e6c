"""The options of one expiry and kind, which share their solves."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.exercise import certain_values
from jaxopt_pricing.engine.marching import richardson
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import moved
from jaxopt_pricing.engine.timeline import Timeline, timeline
from jaxopt_pricing.methods.fourier_grid import focusing, plan
from jaxopt_pricing.methods.fourier_grid.plan import Outline, Size
from jaxopt_pricing.methods.fourier_grid.reading import across_strikes, nearest_today, read
from jaxopt_pricing.methods.fourier_grid.sweep import Checkpoint, Grid, Solved, resumed, sweep
from jaxopt_pricing.models.base import vol_of
from jaxopt_pricing.numerics.branching import anywhere, where_needed
from jaxopt_pricing.numerics.interpolation import interpolate
from jaxopt_pricing.pytrees import Numeric, replace

Stack = TypeVar("Stack", Grid, Solved)

NOISE = 1e-7  # of the strike: the grid cannot tell a smaller premium from none
# The error's share of the change from half the steps, and from coarser nodes. They were fitted to errors measured
# against much finer grids, so that the estimate is seldom below them.
_TIME_SHARE, _SPACE_SHARE = 0.12, 0.5
_COARSENESS = 1.4
_NEIGHBOURS = 3  # on each side: a change passes through 0 where the error does not
_LAYER_WIDTH = 1.8  # how far the exercise boundary is smeared, in standard deviations of the first step


class Scenarios(NamedTuple):
    """Solves on one row's grids, with an entry for each."""

    parts: Numeric  # of each coarse time step
    is_coarse: Numeric  # in its nodes, in both directions
    is_wanted: Numeric
    shifts: dict[str, Array] | None = None  # as `moved` takes them
    lasts: Numeric = None  # the time after which its shift changes nothing. If given, it never rises.

    @classmethod
    def for_price(cls) -> "Scenarios":
        """A fine solve, one with half the steps, and one with half the steps on coarser nodes."""
        return cls(np.array([2, 1, 1]), np.array([False, False, True]), np.ones(3, bool))


class Row(NamedTuple):
    """`options` has vectors for spots and strikes, and numbers for its other columns. `one` is an option among them."""

    options: Problem
    one: Problem
    outline: Outline
    size: Size
    focus: Array | None = None

    @classmethod
    def of(cls, options: Problem, size: Size) -> "Row":
        spot = lax.stop_gradient(jnp.sqrt(options.market.spot.min()) * jnp.sqrt(options.market.spot.max()))
        one = options.with_columns({"spot": spot, "strike": spot})
        return cls(options, one, Outline.of(one), size)

    def steps(self, parts: Numeric, problem: Problem | None = None) -> Timeline:
        most, used = plan.MOST_STEPS * (self.size.steps // 2), (plan.step_count(self.outline, self.size), parts)
        crowding = None
        if self.focus is not None and self.size.variances > 1:
            crowding = focusing.crowding(self.one, self.focus, self.outline.near, self.size.nodes, used[0])
        return timeline(problem or self.one, most, 2, True, used, breaks=self.outline.breaks, crowding=crowding)

    def grid(self, coarseness: Numeric) -> Grid:
        option, market, _ = self.options
        count = 1 if market.dividends is None or len(option.strike) == 1 else self.size.solves
        strikes = plan.solved_strikes(self.one.market.spot, self.outline, option.strike, count)
        return plan.choose_grid(self.one, self.outline, self.size, strikes, coarseness, focus=self.focus)

    def solve(self, scenarios: Scenarios) -> tuple[Grid, Solved, Array]:
        """The fine grid and any coarse one, stacked; each scenario's values; and which scenarios were solved.

        The nodes stay put as a scenario shifts the problem. Such scenarios are left out if the first finds no premium.
        One whose shift does not last takes over the steps that it has in common with the scenario before.
        """
        grids = jax.vmap(self.grid)(np.array([1.0, _COARSENESS][: 1 + scenarios.is_coarse.any()]))

        def solve_scenario(
            before: tuple[Array, Any], scenario: Scenarios
        ) -> tuple[tuple[Array, Any], tuple[Solved, Array]]:
            (has_premium, checkpoint), grid, problem = before, pick(grids, scenario.is_coarse.astype(int)), self.one
            is_needed = (self.outline.premium_bound > 0) & scenario.is_wanted
            if scenario.shifts is not None:
                problem = moved(problem, scenario.shifts)
                is_needed &= has_premium | ~jnp.hstack([0.0, *scenario.shifts.values()]).any()
            shape = len(grid.variances), len(grid.strikes), self.size.nodes
            # A huge European price leaves no boundary to look for.
            nothing = Solved(jnp.zeros(shape), jnp.full((shape[0], 1, shape[2]), 1e20))

            def swept() -> tuple[Solved, Any]:
                inputs = problem, grid, self.steps(scenario.parts, problem)
                return sweep(*inputs) if checkpoint is None else resumed(*inputs, checkpoint, scenario.lasts)

            solved, checkpoint = where_needed(is_needed, swept, (nothing, checkpoint))
            if scenario.shifts is not None:
                has_premium |= self.has_premium(grid, solved)
            return (has_premium, checkpoint), (solved, is_needed)

        first = None if scenarios.lasts is None else Checkpoint.at_expiry(pick(grids, 0))
        return grids, *lax.scan(solve_scenario, (jnp.array(False), first), scenarios)[1]

    def has_premium(self, grid: Grid, solved: Solved) -> Array:
        """Whether the grid shows one among the row's options, or at the nodes on either side of them."""
        at, x = jnp.log(self.options.market.spot / self.options.option.strike), grid.spot.x
        is_among = (jnp.append(x[1:], jnp.inf) > at.min()) & (jnp.append(-jnp.inf, x[:-1]) < at.max())
        return ~(is_among * jnp.abs(nearest_today(grid, solved.premium, self.one.model)) < NOISE).all()

    def prices(
        self, grid: Grid, solved: Solved, european: Array, options: Problem | None = None
    ) -> tuple[Array, Array]:
        """The prices, and the signed error of interpolating between strikes.

        `options` may be moved from the row's own.
        """
        option, market, _ = options = options or self.options
        layer_width = _LAYER_WIDTH * lax.stop_gradient(vol_of(self.one.model) * jnp.sqrt(self.steps(1).end[0]))
        if self.focus is not None:
            layer_width = jnp.maximum(layer_width, focusing.least_layer_width(self.one, self.focus))
        each = read(options, grid, solved, european, layer_width, self.size, self.focus is not None)
        value = across_strikes(each, grid, option.strike)
        across = value - across_strikes(each, grid, option.strike, 3)
        log_moneyness = lax.stop_gradient(jnp.log(self.options.market.spot / option.strike))
        is_beyond = jnp.abs(log_moneyness) > self.outline.lowest_strike

        def with_far_strikes(value: Array, across: Array) -> tuple[Array, Array]:
            # There, the best time to exercise is all but certain.
            certain = certain_values(options, self.steps(1, options.with_columns({"strike": 1.0})))
            if market.dividends is not None:
                plain = replace(market, dividends=None).forward(option.expiry)
                chance = european - market.discount(option.expiry) * option.payoff(plain)
                is_unsolved = is_beyond & (log_moneyness > 0)
                value, across = jnp.where(is_unsolved, certain[-1] + chance, value), jnp.where(is_unsolved, 0.0, across)
            return jnp.where(is_beyond & (certain.max(axis=0) > value), certain.max(axis=0), value), across

        value, across = lax.cond(anywhere(is_beyond), with_far_strikes, lambda *same: same, value, across)
        payoff = option.payoff(market.spot) * (option.style == "american")
        return jnp.where(value > payoff, value, payoff), across

    def error(self, grids: Grid, solved: Solved, across_strikes: Array) -> Array:
        """Each price's likely error, as a share of its spot or strike, from the solves of `Scenarios.for_price`."""
        option, market, _ = lax.stop_gradient(self.options)
        on_grid = jnp.interp(jnp.log(market.spot / option.strike), grids.spot.x[0], self._errors(grids, solved))
        return on_grid + jnp.abs(lax.stop_gradient(across_strikes)) / jnp.maximum(market.spot, option.strike)

    def _errors(self, grids: Grid, solved: Solved) -> Array:
        """At each node of the fine grid."""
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

        found = jax.vmap(value)(pick(grids, Scenarios.for_price().is_coarse.astype(int)), pick(solved, slice(3)))
        held = found[:, :-1]
        if option.style == "american":
            held = jnp.maximum(held, replace(option, strike=1.0).exercise_value(jnp.exp(x)) - found[0, -1])
        change = jnp.abs(jnp.diff(held, axis=0)).max(axis=1) / jnp.maximum(jnp.exp(x), 1.0)
        safety_factor, unseen = plan.safety_factor(self.one, self.outline, lax.stop_gradient(self.steps(2)))
        error = (
            jnp.where(
                grids.spot.inner[0] == 1, safety_factor * (_TIME_SHARE * change[0] + _SPACE_SHARE * change[1]), 0.0
            )
            + unseen
        )
        return lax.reduce_window(error, 0.0, lax.max, (2 * _NEIGHBOURS + 1,), (1,), "SAME") + 0 * held.sum()


def pick(stack: Stack, index: Any) -> Stack:
    return jax.tree.map(lambda each: each[index], stack)


def extrapolated(solved: Solved) -> Solved:
    """Richardson's extrapolation from the first two scenarios: a fine one, and one with half the steps."""
    return Solved(richardson(*solved.premium[:2]), solved.european[0])
