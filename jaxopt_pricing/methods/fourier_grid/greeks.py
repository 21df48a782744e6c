"""The Greeks of one row. The European part of each is exact, and the grid gives only the premium's.

The price's own grid finds today's exercise boundary, and gives the slopes in the rates and the parameters. Each is a
difference between two solves on the same nodes, which is the derivative of the program but takes less code to compile.
The spot and the variance are axes, so their derivatives are read from one solve. Second derivatives jump at the
boundary, so that solve is on a grid which is focused there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import (
    Greeks,
    by_parameter,
    greeks_of_expansion,
    model_shifted,
    moved,
    parameter_shifts,
)
from jaxopt_pricing.methods.fourier_grid import focusing, plan
from jaxopt_pricing.methods.fourier_grid.reading import boundary_today
from jaxopt_pricing.methods.fourier_grid.row import MARKET_SHIFTS, Legs, Row, extrapolated, pick
from jaxopt_pricing.methods.fourier_grid.sweep import Solved
from jaxopt_pricing.models.base import Model, square_root_of, vol_of
from jaxopt_pricing.numerics.batching import stored
from jaxopt_pricing.numerics.elementary import is_double

_MANY_LEGS = 32  # past this, as under a term structure, each takes half the time steps
# Of the vol, where it is no axis. A second difference must span the nodes' noise, but not move the boundary far.
_VOL_BUMP, _FOCUSED_VOL_BUMP = 0.03, 0.0125
_CLOSE = 0.5  # to the boundary, in deviations
_DISAGREEMENT = 5  # tolerances between the two grids' prices, past which the focused one is not believed


class Survey(NamedTuple):
    """What the price's own grid says of each option."""

    price: Array
    slopes: Array  # (options, shifts): in the rate, the yield and then each parameter
    boundary: Array
    has_premium: Array


def _bump() -> float:
    return 1e-6 if is_double(1.0) else 3e-3


def surveyed(row: Row, european: Greeks, slopes: Array, tolerance: float) -> Survey:
    """`slopes` are the European twin's, in the parameters."""
    first, count = MARKET_SHIFTS.index("rate"), 2 + len(slopes)
    twins = stored(jnp.concatenate([jnp.stack([european.rho, european.dividend_rho]), slopes]))
    lasts = jnp.append(jnp.full(2, jnp.inf), _lifetimes(row.one.model))
    # A period that starts after the expiry moves nothing, and today's variance moves only the reading.
    is_wanted = (twins != 0).any(axis=1).at[:2].set(True) & (lasts > 0)
    is_stepped, base = len(row.one.model.period_ends) > 0, int(count > _MANY_LEGS)
    order = jnp.argsort(-lasts) if is_stepped else np.arange(count)
    shifts = row.unshifted(3 + count).at[3 + np.arange(count), first + order].set(_bump())
    price_legs = Legs.for_price()
    legs = Legs(
        parts=np.append(price_legs.parts, [price_legs.parts[base]] * count),
        is_coarse=np.pad(price_legs.is_coarse, (0, count)),
        is_wanted=jnp.append(price_legs.is_wanted, is_wanted[order]),
        shifts=shifts,
        lasts=jnp.append(jnp.full(3, jnp.inf), lasts[order]) if is_stepped else None,
    )
    grids, solved, is_solved = row.solve(legs)
    grid, best = pick(grids, 0), extrapolated(solved)

    def price(values: Solved, twin: Array, shift: Array) -> tuple[Array, Array]:
        options: Problem = moved(row.options, dict(zip(MARKET_SHIFTS[first:], shift[first:], strict=False)))
        options = options._replace(model=model_shifted(options.model, shift[len(MARKET_SHIFTS) :]))
        return row.prices(grid, values, twin, options)

    def with_slope(leg: Solved, twin: Array, shift: Array, is_solved: Array) -> tuple[tuple[Array, Array], Array]:
        change = jax.tree.map(lambda new, old: is_solved * (new - old[base]) / _bump(), leg, solved)
        found, (slope, _) = jax.jvp(price, (best, european.price, shifts[0]), (change, twin, shift / _bump()))
        return found, slope

    each = pick(solved, slice(3, None)), twins[order], shifts[3:], is_solved[3:]
    (value, doubt), slopes = jax.vmap(with_slope, out_axes=(None, 1))(*each)
    value = row.judged(value, doubt, grid.spot.x, row.errors(grids, solved), tolerance)
    of_row = boundary_today(row.one, grid, best), is_solved[3]
    return Survey(value, slopes[:, order.argsort()], *(jnp.broadcast_to(part, value.shape) for part in of_row))


def _lifetimes(model: Model) -> Array:
    """For each of the model's parameters, the last time at which it acts on the steps of a solve."""
    probes, ends, moves = jnp.array([0.7 - 0.5j, 9.0 - 0.5j]), model.period_ends, model.scheduled_moves
    times = jnp.concatenate([ends, jnp.array([jnp.inf]), jnp.zeros(0) if moves is None else moves.times])

    def changes(shift: Array) -> Array:
        def in_period(period: Array, shift: Array) -> Array:
            variance, jump_exponent = model_shifted(model, shift).dynamics(period)
            return jnp.hstack([jump_exponent(probes), *(variance or ())])

        def at_move(index: Array, shift: Array) -> Array:
            return model_shifted(model, shift).scheduled_moves.exponent(probes, index)

        def differs(part: Callable[[Array, Array], Array], count: int) -> Array:
            slopes = jax.jvp(lambda at: jax.vmap(part, (0, None))(jnp.arange(count), at), (0 * shift,), (shift,))[1]
            return (slopes != 0).any(axis=1)

        found = differs(in_period, len(ends) + 1)
        return found if moves is None else jnp.append(found, differs(at_move, len(moves.times)))

    return jnp.max(jnp.where(jax.vmap(changes)(jnp.eye(len(parameter_shifts(model)))), times, 0.0), axis=1)


def refined(row: Row, european: Greeks, survey: Survey, tolerance: float) -> Greeks:
    """Every Greek, from the `survey` and a finer `row`, which is focused on the boundary that it found."""
    (option, market, model), focus = row.options, focusing.focus_for(survey.boundary[0], row.outline.near)
    is_sharp = jnp.isfinite(focus) & (plan.dividends_paid(row.one) == 0)
    vol_share = jnp.where(is_sharp, _FOCUSED_VOL_BUMP, _VOL_BUMP)
    found = _on_axes(row._replace(focus=focus), european, survey.has_premium.any(), vol_share)
    slopes = survey.slopes.T
    if option.style == "american":
        # Near the boundary a slope grows as the root of the time value, which the focused grid knows better.
        fine, rough = (price - option.exercise_value(market.spot) for price in (found.price, survey.price))
        is_close = (rough > 0) & (
            jnp.abs(jnp.log(market.spot / option.strike) - focus) < _CLOSE * row.outline.deviation
        )
        slopes *= jnp.where(is_close, jnp.sqrt(jnp.clip(fine / jnp.where(is_close, rough, 1.0), 1e-30, 9.0)), 1.0)
        slopes = jnp.where((found.price == option.payoff(market.spot)) & (found.gamma == 0), 0.0, slopes)
    agrees = jnp.abs(found.price - survey.price) < _DISAGREEMENT * tolerance * jnp.maximum(market.spot, option.strike)
    price = jnp.where(agrees, survey.price, jnp.nan)
    slopes = stored(slopes)
    return found._replace(price=price, rho=slopes[0], dividend_rho=slopes[1], model=by_parameter(model, slopes[2:]))


def _on_axes(row: Row, european: Greeks, has_premium: Array, vol_share: Array) -> Greeks:
    """The price, and every Greek in the spot, the vol and the time."""
    has_axis = square_root_of(row.one.model) is not None and row.one.model.vol_is_state
    time, vol = _bump() * row.one.option.expiry, vol_share * vol_of(row.one.model) + 1e-4
    (time, vol), count = lax.stop_gradient((time, vol)), 3 if has_axis else 5
    shifts = row.unshifted(5).at[2, 0].set(time).at[3:, 1].set(jnp.array([vol, -vol]))[:count]
    legs = Legs(np.array([2, 1, 2, 2, 2][:count]), np.zeros(count, bool), jnp.full(count, has_premium), shifts)
    grids, solved, is_solved = row.solve(legs)
    grid, base = pick(grids, 0), extrapolated(solved)

    def price_near(shifts: dict[str, Array]) -> Array:
        ds, dt, dv = shifts["spot"], shifts["time"], shifts["vol"]

        def near(value: Array, legs: Array) -> Array:
            later, *bumped = is_solved[2] * (legs[2:] - legs[0])
            value += dt * later / time
            if has_axis:
                return value
            return value + dv / vol * ((bumped[0] - bumped[1]) / 2 + dv / vol * (bumped[0] + bumped[1]) / 2)

        twin = (
            european.price
            + ds * (european.delta + ds * european.gamma / 2)
            + dt * (european.theta + ds * european.charm)
        )
        twin += dv * (european.vega + ds * european.vanna + dv * european.volga / 2)
        return row.prices(grid, Solved(*map(near, base, solved)), twin, moved(row.options, shifts))[0]

    return greeks_of_expansion(price_near, row.options, [])
