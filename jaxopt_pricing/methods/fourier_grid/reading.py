"""Prices from solved grids."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.engine.exercise import Edge, pasted
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.fourier_grid.plan import Size
from jaxopt_pricing.methods.fourier_grid.sweep import Grid, Solved
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.numerics.interpolation import interpolate
from jaxopt_pricing.pytrees import Numeric, replace

# In cells of the log spot, across five variances: where those crowd round today's, and where they do not. A steeper
# lean would spoil the slope in the variance far from the boundary, and do no better beside it.
_STEEPEST_LEAN = {True: 24, False: 3}


def read(
    options: Problem, grid: Grid, solved: Solved, european: Array, layer_width: Array, size: Size, is_focused: bool
) -> Array:
    """Each solve's prices of the options, given their exact `european` prices without cash dividends."""
    option, market, model = options
    x, spots, strike, is_american = grid.spot.x, jnp.exp(grid.spot.x), option.strike, option.style == "american"
    log_moneyness, unit_payoff = jnp.log(market.spot / strike), replace(option, strike=1.0).exercise_value(spots)
    sides = jnp.array([-1.0, 1.0]) if option.has_straddles else jnp.atleast_1d(option.sign)

    def prices(premium: Array) -> Array:
        values = jnp.stack(
            [premium, jnp.where(grid.spot.inner == 1, premium + solved.european[:, 0] - unit_payoff, 1.0)]
        )
        leaning = sides[0] if is_american and not option.has_straddles else None
        (premium, excess), shift = _at_variance(grid, values, model.initial_variance, leaning, is_focused)
        held = european + strike * interpolate(spots, premium, jnp.exp(log_moneyness - shift), 6)
        if not is_american:
            return held
        payoff = option.payoff(market.spot)
        held = jnp.where(held > payoff, held, payoff)
        for side in sides:
            over, applies = pasted(
                x, excess, side, layer_width, size.slack, log_moneyness - shift, size.span, size.leniency
            )
            held = jnp.where(applies, option.exercise_value(market.spot) + strike * over, held)
        return held

    return jax.vmap(prices, 1)(solved.premium)


def boundary_today(problem: Problem, grid: Grid, solved: Solved) -> Array:
    """The log-moneyness at which exercise begins, at about today's variance and the middle strike. Infinite if none."""
    option, x = problem.option, grid.spot.x
    if option.style != "american" or option.has_straddles:
        return jnp.array(jnp.inf)
    premium, european = (nearest_today(grid, part, problem.model) for part in solved)
    excess = premium[len(premium) // 2] + european[0] - replace(option, strike=1.0).exercise_value(jnp.exp(x))
    edge = Edge.of(x, jnp.where(grid.spot.inner == 1, excess, 1.0), jnp.asarray(option.sign))
    return jnp.where(edge.exists, -option.sign * edge.height, jnp.inf)


def nearest_today(grid: Grid, values: Array, model: Model) -> Array:
    """The `values` at the variance that is nearest to today's."""
    return values[0 if len(values) == 1 else jnp.argmin(jnp.abs(grid.variances - model.initial_variance))]


def _at_variance(grid: Grid, values: Array, v0: Numeric, side: Array | None, is_focused: bool) -> tuple[Array, Numeric]:
    """A premium and an excess at `v0`, from those at each variance; and how far to shift a log spot to read them.

    The interpolation leans with the exercise boundary on `side`, so that its nodes never lie across it.
    """
    x, count = grid.spot.x, len(grid.variances)
    if count == 1:
        return values[:, 0], 0.0
    today = lax.stop_gradient(v0)
    first = jnp.clip(jnp.argmin(jnp.abs(grid.variances - today)) - 2, 0, count - 5)
    variances, values = (lax.dynamic_slice_in_dim(a, first, 5, axis) for a, axis in [(grid.variances, 0), (values, 1)])
    weights, slope = interpolate(variances, jnp.eye(5), v0, 5), jnp.zeros(())
    if side is not None:
        edges = jax.vmap(lambda excess: Edge.of(x, excess, side))(values[1, ::4])
        rise = -side * (edges.height[1] - edges.height[0])
        is_gentle = edges.exists.all() & (jnp.abs(rise) < _STEEPEST_LEAN[is_focused] * edges.cell.min())
        slope = jnp.where(is_gentle, rise, 0.0) / (variances[4] - variances[0])
        values = jax.vmap(lambda rows, v: interpolate(x, rows, x + slope * (v - today), 6), (1, 0), 1)(
            values, variances
        )
    return jnp.tensordot(weights, values, (0, 1), precision="highest"), slope * (v0 - today)


def across_strikes(values: Array, grid: Grid, strike: Array, order: int = 4) -> Array:
    """From each solve's `values` for each option, those at the option's own strike. Only 1 / strike matters."""
    if len(values) == 1:
        return values[0]
    return jax.vmap(lambda own, at: interpolate(1 / grid.strikes, own, at, order), (1, 0))(values, 1 / strike)
