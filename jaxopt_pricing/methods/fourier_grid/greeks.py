"""The Greeks of one row. The European part of each is exact, and the grid gives only the premium's.

The spot and the variance are the grid's own axes, so their derivatives are read from one solve. Every other slope is a
difference between two solves on the same nodes, which is the derivative of the program but takes less code to compile.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks, greeks_of_expansion, model_shifted, moved
from jaxopt_pricing.methods.fourier_grid.row import MARKET_SHIFTS, Leg, Row, extrapolated, leg_of, price_legs
from jaxopt_pricing.methods.fourier_grid.sweep import Solved
from jaxopt_pricing.models.base import square_root_of, vol_of
from jaxopt_pricing.numerics.elementary import is_double

_MANY_LEGS = 32  # past this, as under a term structure, each takes half the time steps
_VOL_BUMP = 0.04  # of the vol, where it is no axis. A second difference must span the nodes' noise.


def _bump() -> float:
    return 1e-6 if is_double(1.0) else 3e-3


def on_axes(row: Row, european: Greeks, tolerance: float) -> Greeks:
    """The price, and every Greek in the spot, the vol and the time."""
    has_axis = square_root_of(row.one.model) is not None and row.one.model.vol_is_state
    time, vol = _bump() * row.one.option.expiry, _VOL_BUMP * vol_of(row.one.model) + 1e-4
    time, vol = lax.stop_gradient((time, vol))
    shifts = row.unshifted(6).at[3, 0].set(time).at[4:, 1].set(jnp.array([vol, -vol]))[: 4 if has_axis else 6]
    grids, solved = row.solve(price_legs(len(shifts) - 3)._replace(shifts=shifts))
    grid, base = leg_of((grids, solved), 0)[0], extrapolated(solved)

    def price_near(shifts: dict[str, Array]) -> Array:
        ds, dt, dv = shifts["spot"], shifts["time"], shifts["vol"]

        def near(value: Array, legs: Array) -> Array:
            value += dt * (legs[3] - legs[0]) / time
            if has_axis:
                return value
            return value + dv / vol * ((legs[4] - legs[5]) / 2 + dv / vol * ((legs[4] + legs[5]) / 2 - legs[0]))

        twin = (
            european.price
            + ds * (european.delta + ds * european.gamma / 2)
            + dt * (european.theta + ds * european.charm)
        )
        twin += dv * (european.vega + ds * european.vanna + dv * european.volga / 2)
        return row.prices(grid, Solved(*map(near, base, solved)), twin, moved(row.options, shifts))[0]

    found = greeks_of_expansion(price_near, row.options, [])
    doubt = row.prices(grid, base, european.price)[1]
    return found._replace(price=row.judged(found.price, doubt, grid.spot.x, row.errors(grids, solved), tolerance))


def off_axes(row: Row, european: Greeks, slopes: Array, has_premium: Array) -> Array:
    """The slopes in the rate, the yield and then each parameter, given the European twin's."""
    first = MARKET_SHIFTS.index("rate")
    twins = jnp.concatenate([jnp.stack([european.rho, european.dividend_rho]), slopes])
    shifts = row.unshifted(1 + len(twins)).at[1 + np.arange(len(twins)), first + np.arange(len(twins))].set(_bump())
    # A period that starts after the expiry moves nothing.
    is_wanted = jnp.append(True, (twins != 0).any(axis=1).at[:2].set(True))
    parts = 1 if len(shifts) > _MANY_LEGS else 2
    grids, solved = row.solve(Leg(np.full(len(shifts), parts), np.ones(len(shifts)), is_wanted & has_premium, shifts))
    grid, base = leg_of((grids, solved), 0)

    def price(values: Solved, twin: Array, shift: Array) -> Array:
        options: Problem = moved(row.options, dict(zip(MARKET_SHIFTS[first:], shift[first:], strict=False)))
        options = options._replace(model=model_shifted(options.model, shift[len(MARKET_SHIFTS) :]))
        return row.prices(grid, values, twin, options)[0]

    def slope(leg: Solved, twin: Array, shift: Array, is_wanted: Array) -> Array:
        change = jax.tree.map(lambda new, old: is_wanted * (new - old) / _bump(), leg, base)
        return jax.jvp(price, (base, european.price, 0 * shift), (change, twin, shift / _bump()))[1]

    return jax.vmap(slope)(jax.tree.map(lambda legs: legs[1:], solved), twins, shifts[1:], is_wanted[1:])
