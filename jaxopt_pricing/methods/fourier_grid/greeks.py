"""The Greeks of one row. The European part of each is exact, and the grid gives only the premium's.

The price's own grid finds today's exercise boundary, and gives the derivatives in the rates and the parameters. Each is
a difference between two solves on the same nodes, which is the derivative of the program but takes less code to
compile. The spot and the variance are axes, so their derivatives are read from one solve. Second derivatives jump at
the boundary, so that solve is on a grid which is focused there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.sensitivities import (
    Greeks,
    by_parameter,
    greeks_of_expansion,
    model_shifted,
    moved,
    parameter_shifts,
    taylor_term,
)
from jaxopt_pricing.engine.solution import DERIVATIVES, Wanted
from jaxopt_pricing.methods.fourier_grid import focusing, plan
from jaxopt_pricing.methods.fourier_grid.reading import boundary_today
from jaxopt_pricing.methods.fourier_grid.row import Row, Scenarios, extrapolated, pick
from jaxopt_pricing.methods.fourier_grid.sweep import Solved
from jaxopt_pricing.models.base import Model, square_root_of, vol_of
from jaxopt_pricing.numerics.branching import optimisation_barrier
from jaxopt_pricing.numerics.elementary import is_double

_MANY_PARAMETERS = 30  # past this, as under a term structure, each one's solve takes half the time steps
# Of the vol, where it is no axis. A second difference must span the nodes' noise, but not move the boundary far.
_VOL_BUMP, _FOCUSED_VOL_BUMP = 0.03, 0.0125
_CLOSE = 0.5  # to the boundary, in standard deviations
_RATE_MOVE = 0.01  # interpolating between strikes must hold its accuracy over such a move, or rho would lose its own
_ERROR_SHARE = 0.2  # of the difference between the two grids' prices


class Survey(NamedTuple):
    """What the price's own grid says of each option."""

    price: Array
    error: Array
    sensitivities: Array  # (shifts, options): in whichever are wanted of the rate, the yield and each parameter
    boundary: Array
    has_premium: Array


def _bump() -> float:
    return 1e-6 if is_double(1.0) else 3e-3


def _rates(wanted: Wanted) -> list[str]:
    return [greek for greek in ("rho", "dividend_rho") if greek in (wanted.greeks or ())]


def surveyed(row: Row, wanted: Wanted, european: Greeks, to_parameters: Array) -> Survey:
    """`to_parameters` are the European option's sensitivities, stacked."""
    rates, of_price, model = _rates(wanted), Scenarios.for_price(), row.one.model
    europeans = optimisation_barrier(
        jnp.concatenate([*(getattr(european, greek)[None] for greek in rates), to_parameters])
    )
    count, is_rate = len(europeans), np.arange(len(europeans)) < len(rates)
    lasts = jnp.append(jnp.full(len(rates), jnp.inf), _lifetimes(model) if len(to_parameters) else jnp.zeros(0))
    # A period that starts after the expiry moves nothing, and today's variance moves only the reading.
    is_wanted = ((europeans != 0).any(axis=1) | is_rate) & (lasts > 0)
    is_stepped = len(model.period_ends) > 0 and len(to_parameters) > 0
    order = jnp.argsort(-lasts) if is_stepped else np.arange(count)  # the rates stay first
    bases = (~is_rate & (len(to_parameters) > _MANY_PARAMETERS)).astype(int)
    bumps = jnp.pad(_bump() * jnp.eye(count)[order], ((3, 0), (0, 0)))

    def as_shifts(bumps: Array) -> dict[str, Array]:
        of_model = {"model": bumps[..., len(rates) :]} if len(to_parameters) else {}
        return {DERIVATIVES[greek][0]: bumps[..., at] for at, greek in enumerate(rates)} | of_model

    scenarios = Scenarios(
        parts=np.append(of_price.parts, of_price.parts[bases]),
        is_coarse=np.pad(of_price.is_coarse, (0, count)),
        is_wanted=jnp.append(of_price.is_wanted, is_wanted[order]),
        shifts=as_shifts(bumps),
        lasts=jnp.append(jnp.full(3, jnp.inf), lasts[order]) if is_stepped else None,
    )
    grids, solved, is_solved = row.solve(scenarios)
    grid, best = pick(grids, 0), extrapolated(solved)

    def price(values: Solved, european: Array, bump: Array) -> tuple[Array, Array]:
        return row.prices(grid, values, european, moved(row.options, as_shifts(bump)))

    def with_derivative(
        scenario: Solved, base: Solved, of_european: Array, bump: Array, is_solved: Array
    ) -> tuple[Any, Any]:
        change = jax.tree.map(lambda new, old: is_solved * (new - old) / _bump(), scenario, base)
        return jax.jvp(price, (best, european.price, bumps[0]), (change, of_european, bump / _bump()))

    if count:
        each = pick(solved, slice(3, None)), pick(solved, bases), europeans[order], bumps[3:], is_solved[3:]
        (value, across_strikes), (sensitivities, drifts) = jax.vmap(with_derivative, out_axes=(None, 0))(*each)
        across_strikes = jnp.abs(jnp.vstack([across_strikes, _RATE_MOVE * drifts[: len(rates)]])).max(axis=0)
    else:
        (value, across_strikes), sensitivities = price(best, european.price, bumps[0]), europeans
    has_premium = jax.vmap(lambda each: row.has_premium(grid, each))(pick(solved, slice(2))).any() & is_solved[0]
    error = row.error(grids, solved, across_strikes)
    return Survey(value, error, sensitivities[order.argsort()], boundary_today(row.one, grid, best), has_premium)


def _lifetimes(model: Model) -> Array:
    """For each of the model's parameters, the last time at which it acts on the steps of a solve."""
    probes, ends, moves = jnp.array([0.7 - 0.5j, 9.0 - 0.5j]), model.period_ends, model.scheduled_moves
    times = jnp.concatenate([ends, jnp.array([jnp.inf]), jnp.zeros(0) if moves is None else moves.times])

    def changes(shift: Array) -> Array:
        def in_period(period: Array, shift: Array) -> Array:
            variance, jump_exponent = model_shifted(model, shift).dynamics(period)  # type: ignore[misc]
            return jnp.hstack([jump_exponent(probes), *(variance or ())])

        def at_move(index: Array, shift: Array) -> Array:
            return model_shifted(model, shift).scheduled_moves.exponent(probes, index)

        def differs(part: Callable[[Array, Array], Array], count: int) -> Array:
            sensitivities = jax.jvp(
                lambda at: jax.vmap(part, (0, None))(jnp.arange(count), at), (0 * shift,), (shift,)
            )[1]
            return (sensitivities != 0).any(axis=1)

        found = differs(in_period, len(ends) + 1)
        return found if moves is None else jnp.append(found, differs(at_move, len(moves.times)))

    return jnp.max(jnp.where(jax.vmap(changes)(jnp.eye(len(parameter_shifts(model)))), times, 0.0), axis=1)


def refined(row: Row, wanted: Wanted, european: Greeks, survey: Survey) -> tuple[Greeks, Array]:
    """The Greeks and their error, from the `survey` and a finer `row`, focused on the boundary that it found."""
    (option, market, model), focus = row.options, focusing.focus_for(survey.boundary, row.outline.near)
    is_sharp = jnp.isfinite(focus) & (plan.dividends_paid(row.one) == 0)
    vol_share = jnp.where(is_sharp, _FOCUSED_VOL_BUMP, _VOL_BUMP)
    found = _on_axes(row._replace(focus=focus), wanted, european, survey.has_premium, vol_share)
    sensitivities, rates = survey.sensitivities, _rates(wanted)
    if option.style == "american" and len(sensitivities):
        # Near the boundary a derivative grows as the root of the time value, which the focused grid knows better.
        fine, rough = (price - option.exercise_value(market.spot) for price in (found.price, survey.price))
        distance = jnp.abs(jnp.log(market.spot / option.strike) - focus)
        is_close = (rough > 0) & (distance < _CLOSE * row.outline.std)
        sensitivities *= jnp.where(
            is_close, jnp.sqrt(jnp.clip(fine / jnp.where(is_close, rough, 1.0), 1e-30, 9.0)), 1.0
        )
        sensitivities = jnp.where((found.price == option.payoff(market.spot)) & (found.gamma == 0), 0.0, sensitivities)
    sensitivities, disagreement = (
        optimisation_barrier(sensitivities),
        jnp.abs(found.price - survey.price) / jnp.maximum(market.spot, option.strike),
    )
    found = found._replace(
        price=survey.price,
        model=by_parameter(model, sensitivities[len(rates) :]) if wanted.moves("model") else None,
        **dict(zip(rates, sensitivities, strict=False)),
    )
    return found, jnp.maximum(survey.error, _ERROR_SHARE * disagreement)


def _on_axes(row: Row, wanted: Wanted, european: Greeks, has_premium: Array, vol_share: Array) -> Greeks:
    """The price, and the wanted Greeks in the spot, the vol and the time."""
    wanted = Wanted(tuple(name for name in wanted.greeks or () if DERIVATIVES[name][0] in ("spot", "vol", "time")))
    has_axis = square_root_of(row.one.model) is not None and row.one.model.vol_is_state
    time, vol = lax.stop_gradient((_bump() * row.one.option.expiry, vol_share * vol_of(row.one.model) + 1e-4))
    bumps = [("time", time)] * wanted.moves("time") + [("vol", vol), ("vol", -vol)] * (
        wanted.moves("vol") and not has_axis
    )
    shifts = {name: jnp.array([0.0, 0.0, *(size * (name == other) for other, size in bumps)]) for name, _ in bumps}
    parts = np.array([2, 1] + [2] * len(bumps))
    grids, solved, is_solved = row.solve(Scenarios(parts, parts < 0, jnp.full(len(parts), has_premium), shifts))
    grid, base = pick(grids, 0), extrapolated(solved)

    def price_near(changes: dict[str, Array]) -> Array:
        def near(value: Array, scenarios: Array) -> Array:
            moves = is_solved[-1] * (scenarios[2:] - scenarios[0])
            if "time" in shifts:
                value += changes["time"] / time * moves[0]
            if "vol" in shifts:
                (up, down), share = moves[-2:], changes["vol"] / vol
                value += share * ((up - down) / 2 + share * (up + down) / 2)
            return value

        terms = (taylor_term(DERIVATIVES[name], changes) * getattr(european, name) for name in wanted.greeks or ())
        options = moved(row.options, {name: change for name, change in changes.items() if wanted.moves(name)})
        return row.prices(grid, Solved(*map(near, base, solved)), sum(terms, european.price), options)[0]

    return greeks_of_expansion(price_near, row.options, wanted)
