"""European prices and Greeks under any model, from its characteristic function (Lewis 2001)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Sharing, Tile, map_rows
from jaxopt_pricing.engine.sensitivities import (
    Greeks,
    by_parameter,
    greeks_of_expansion,
    model_shifted,
    moved,
    parameter_shifts,
)
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.methods.base import Method, law_columns, unmet
from jaxopt_pricing.methods.fourier.contours import Integrals, integrate
from jaxopt_pricing.models.base import Model, batched_fields
from jaxopt_pricing.numerics.batching import stored
from jaxopt_pricing.pytrees import pytree, replace, static

_ROWS_AT_ONCE = 128
_TILES = (
    Tile(1, 1),
    Tile(8, 32),
    Tile(128, 1),
    Tile(24, 104, least=1024),
    Tile(64, 8, least=1024),
    Tile(8, 1024, least=2**15),
)
# Past this many parameters, one reverse pass through the exponent is cheaper than a forward pass for each.
_FORWARD_PASSES = 12


@pytree
class Fourier(Method):
    """European prices under any model, with one evaluation of the characteristic function for each expiry.

    The quadrature adapts to the model, under `jit` too. Far from the money, the error is a share of the price.

    Args:
        tolerance: the target error, as a share of the spot.

    >>> import jaxopt_pricing as jp
    >>> call, heston = jp.Option(2.0, 7 / 365, "call"), jp.Heston(0.1, 1.0, 0.1, 1.0, -0.5)
    >>> print(f"{jp.price(call, jp.Market(1.0, 0.0), heston, jp.Fourier()):.0e}")
    2e-45
    """

    tolerance: float = static(1e-9)

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance={self.tolerance} must lie between 0 and 1.")

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=("european",), dividends=False)

    def sharing(self, problem: Problem) -> Sharing:
        return Sharing(law_columns(problem), row_cost=40, tiles=_TILES)

    def price(self, problem: Problem) -> Array:
        def price_rows(rows: Problem) -> Array:
            return _priced(rows, integrate(rows.model, rows.option.expiry, _log_moneyness(rows), self.tolerance))

        return map_rows(price_rows, problem, law_columns(problem), _ROWS_AT_ONCE)

    def greeks(self, problem: Problem) -> Greeks:
        def greeks_of_rows(rows: Problem) -> Greeks:
            found, slopes = self.greeks_and_slopes(rows)
            return found._replace(model=by_parameter(rows.model, slopes))

        return map_rows(greeks_of_rows, problem, law_columns(problem), _ROWS_AT_ONCE)

    def greeks_and_slopes(self, rows: Problem) -> tuple[Greeks, Array]:
        """The Greeks of rows of options, and their slopes in the parameters, stacked. It takes one integration."""
        x = _log_moneyness(rows)
        found = integrate(rows.model, rows.option.expiry, x, self.tolerance, derivatives=_derivatives)
        value, by_x, by_xx, by_time, by_x_time, by_vol, by_x_vol, by_vol_vol = found.value[:8]

        def price_near(shifts: dict[str, Array]) -> Array:
            near = moved(rows, shifts)
            dx, time, vol = _log_moneyness(near) - x, shifts["time"], shifts["vol"]
            expansion = value + dx * (by_x + dx * by_xx / 2) + time * (by_time + dx * by_x_time)
            return _priced(
                near, found._replace(value=expansion + vol * (by_vol + dx * by_x_vol + vol * by_vol_vol / 2))
            )

        unit = jax.jvp(lambda value: _priced(rows, found._replace(value=value)), (value,), (jnp.ones_like(value),))[1]
        return greeks_of_expansion(price_near, rows, ["rate", "yield"]), stored(unit) * found.value[8:]


def time_value(model: Model, expiry: Array, forward: Array, strike: Array, tolerance: float = 1e-9) -> Array:
    """The undiscounted out-of-the-money price, to a share of the spot. `expiry` is (rows, 1)."""
    return integrate(model, expiry, jnp.log(forward / strike), tolerance, wings=False).time_value(forward, strike)


def matching_variance(model: Model, t: Array) -> Array:
    """The total variance at which Black's model has the same moment of order 1/2. It sets scales, not prices."""
    exponent = lax.stop_gradient(model).characteristic_exponent(jnp.array(-0.5j), lax.stop_gradient(t))
    return jnp.maximum(-8 * exponent.real, 0.0)


def _log_moneyness(rows: Problem) -> Array:
    return jnp.log(rows.market.forward(rows.option.expiry) / rows.option.strike)


def _priced(rows: Problem, integrals: Integrals) -> Array:
    option, market, _ = rows
    forward = market.forward(option.expiry)
    value = integrals.time_value(forward, option.strike)
    return market.discount(option.expiry) * black.from_time_value(value, forward, option.strike, option.sign)


def _derivatives(model: Model, expiry: Array, u: Array) -> tuple[Array, Callable[[Array, Array], Array]]:
    """The exponent, and the stack that `Fourier.greeks_and_slopes` integrates."""
    count, zero = len(parameter_shifts(model)), jnp.zeros(())

    def exponent_of(model: Model, expiry: Array, u: Array, shifts: Array) -> Array:
        moved = model_shifted(model.aged(shifts[0]).with_vol_shift(shifts[1]), shifts[2:])
        return moved.characteristic_exponent(u, expiry - shifts[0])

    def by_vol(vol: Array) -> Array:
        return jax.jvp(lambda vol: model.with_vol_shift(vol).characteristic_exponent(u, expiry), (vol,), (zero + 1,))[1]

    origin = jnp.zeros(2 + count)
    if count <= _FORWARD_PASSES:
        along = jax.vmap(
            lambda way: jax.jvp(lambda s: exponent_of(model, expiry, u, s), (origin,), (way,)), 0, (None, 0)
        )
        exponent, slopes = along(jnp.eye(len(origin)))
    else:

        def at_point(own: dict[str, Array], expiry: Array, u: Array) -> tuple[Array, Array]:
            exponent, pull = jax.vjp(lambda shifts: exponent_of(replace(model, **own), expiry, u, shifts), origin)
            real, imaginary = jax.vmap(pull)(jnp.array([1, -1j]))[0]
            return exponent, lax.complex(real, imaginary)

        points = jax.tree.map(lambda a: jnp.broadcast_to(a, u.shape).ravel(), (batched_fields(model), expiry, u))
        exponent, slopes = jax.vmap(at_point, out_axes=(0, 1))(*points)
        exponent, slopes = exponent.reshape(u.shape), slopes.reshape(-1, *u.shape)
    time, vol, by_x, bend = slopes[0], slopes[1], 1j * u.real, jax.jvp(by_vol, (zero,), (zero + 1,))[1]

    def stack(transform: Array, control: Array) -> Array:
        of_both = jnp.stack([jnp.ones_like(by_x), by_x, by_x**2]) * (transform - control)
        of_model = jnp.concatenate([jnp.stack([time, by_x * time, vol, by_x * vol, bend + vol**2]), slopes[2:]])
        return jnp.concatenate([of_both, of_model * transform])

    return exponent, stack
