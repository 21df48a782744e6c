"""European prices and Greeks under any model, from its characteristic function (Lewis 2001)."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.batches.rows import Layout, on_block
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import (
    FORWARD_PASSES,
    Greeks,
    by_parameter,
    greeks_of_expansion,
    model_shifted,
    moved,
    parameter_shifts,
    taylor_term,
)
from jaxopt_pricing.engine.solution import Solution, Wanted
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.methods.base import Method, law_columns, unmet
from jaxopt_pricing.methods.fourier.contours import Integrals, integrate
from jaxopt_pricing.models.base import Model, batched_fields, vol_of
from jaxopt_pricing.numerics.branching import optimisation_barrier
from jaxopt_pricing.pytrees import Numeric, pytree, replace, static

_USUAL_VOL = 0.25  # the scale of a model that names no vol and has no exponent
_SHAPES = (1, 1), (8, 32), (128, 1), (24, 104), (64, 8), (8, 1024)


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
        return unmet(problem, styles=("european",), dividends=False) or problem.model.without_exponent()

    def layout(self, problem: Problem) -> Layout:
        return Layout(law_columns(problem), row_bytes=16_000, option_bytes=400, shapes=_SHAPES)

    def price(self, problem: Problem) -> Array:
        def price_rows(rows: Problem) -> Array:
            return _priced(rows, integrate(rows.model, rows.option.expiry, _log_moneyness(rows), self.tolerance))

        return on_block(price_rows, problem, law_columns(problem))

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        def greeks_of_rows(rows: Problem) -> Greeks:
            found, to_parameters = self.greeks_of_rows(rows, wanted)
            return found._replace(model=by_parameter(rows.model, to_parameters) if wanted.moves("model") else None)

        values = (
            self.price(problem) if wanted.greeks is None else on_block(greeks_of_rows, problem, law_columns(problem))
        )
        return Solution.of(values, self.tolerance * problem.market.spot)

    def greeks_of_rows(self, rows: Problem, wanted: Wanted) -> tuple[Greeks, Array]:
        """The Greeks of rows of options, and any sensitivities to the parameters, stacked. It takes one integration."""
        x, terms = _log_moneyness(rows), _terms(wanted)
        stack = functools.partial(_derivatives, terms, wanted.moves("model"))
        found = integrate(rows.model, rows.option.expiry, x, self.tolerance, derivatives=stack)

        def price_near(shifts: dict[str, Array]) -> Array:
            near = moved(rows, {name: shift for name, shift in shifts.items() if wanted.moves(name)})
            changes = shifts | {"spot": _log_moneyness(near) - x}
            expansion: Numeric = sum(taylor_term(term, changes) * found.value[at] for at, term in enumerate(terms))
            return _priced(near, found._replace(value=expansion))

        value, others = found.value[0], tuple(name for name in wanted.greeks or () if name != "model")
        unit = jax.jvp(lambda value: _priced(rows, found._replace(value=value)), (value,), (jnp.ones_like(value),))[1]
        return greeks_of_expansion(price_near, rows, Wanted(others)), optimisation_barrier(unit) * found.value[
            len(terms) :
        ]


def time_value(model: Model, expiry: Array, forward: Array, strike: Array, tolerance: float = 1e-9) -> Array:
    """The undiscounted out-of-the-money price, to a share of the spot. `expiry` is (rows, 1)."""
    return integrate(model, expiry, jnp.log(forward / strike), tolerance, wings=False).time_value(forward, strike)


def matching_variance(model: Model, t: Array) -> Array:
    """The total variance at which Black's model has the same moment of order 1/2. It sets scales, not prices."""
    if not model.has_exponent:
        vol = vol_of(lax.stop_gradient(model))
        return jnp.where(vol > 0, vol, _USUAL_VOL) ** 2 * lax.stop_gradient(t)
    exponent = lax.stop_gradient(model).characteristic_exponent(jnp.array(-0.5j), lax.stop_gradient(t))
    return jnp.maximum(-8 * exponent.real, 0.0)


def _log_moneyness(rows: Problem) -> Array:
    return jnp.log(rows.market.forward(rows.option.expiry) / rows.option.strike)


def _priced(rows: Problem, integrals: Integrals) -> Array:
    option, market, _ = rows
    forward = market.forward(option.expiry)
    value = integrals.time_value(forward, option.strike)
    return market.discount(option.expiry) * black.from_time_value(value, forward, option.strike, option.sign)


def _terms(wanted: Wanted) -> list[tuple[str, ...]]:
    """The derivatives of the integral that the Greeks need. Here the spot stands for the log-moneyness."""
    firsts = [("spot",)] * wanted.moves("spot", "time", "rate", "yield") + [
        (name,) for name in ("time", "vol") if wanted.moves(name)
    ]
    return [
        (),
        *firsts,
        *wanted.pairs,
        *[("spot", "spot")] * ("charm" in (wanted.greeks or ()) and ("spot", "spot") not in wanted.pairs),
    ]


def _derivatives(
    terms: list[tuple[str, ...]], has_parameters: bool, model: Model, expiry: Array, u: Array
) -> tuple[Array, Callable[[Array, Array], Array]]:
    """The exponent, and the stack that `Fourier.greeks_of_rows` integrates: the `terms`, and then any parameters'."""
    inputs, zero = [name for name in ("time", "vol") if (name,) in terms], jnp.zeros(())
    origin = jnp.zeros(len(inputs) + has_parameters * len(parameter_shifts(model)))

    def exponent_of(model: Model, expiry: Array, u: Array, shifts: Array) -> Array:
        if "time" in inputs:
            model, expiry = model.aged(shifts[0]), expiry - shifts[0]
        if "vol" in inputs:
            model = model.with_vol_shift(shifts[len(inputs) - 1])
        if has_parameters:
            model = model_shifted(model, shifts[len(inputs) :])
        return model.characteristic_exponent(u, expiry)

    def by_vol(vol: Array) -> Array:
        return jax.jvp(lambda vol: model.with_vol_shift(vol).characteristic_exponent(u, expiry), (vol,), (zero + 1,))[1]

    def along(way: Array) -> tuple[Array, Array]:
        return jax.jvp(functools.partial(exponent_of, model, expiry, u), (origin,), (way,))

    def at_point(own: dict[str, Array], expiry: Array, u: Array) -> tuple[Array, Array]:
        exponent, transposed = jax.vjp(functools.partial(exponent_of, replace(model, **own), expiry, u), origin)
        return exponent, lax.complex(*jax.vmap(transposed)(jnp.array([1, -1j]))[0])

    if not len(origin):
        exponent, gradient = model.characteristic_exponent(u, expiry), jnp.zeros((0, *u.shape))
    elif len(origin) <= FORWARD_PASSES:
        exponent, gradient = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(origin)))
    else:
        points = jax.tree.map(lambda a: jnp.broadcast_to(a, u.shape).ravel(), (batched_fields(model), expiry, u))
        exponent, gradient = jax.vmap(at_point, out_axes=(0, 1))(*points)
        exponent, gradient = exponent.reshape(u.shape), gradient.reshape(-1, *u.shape)
    factors = {"spot": 1j * u.real, **dict(zip(inputs, gradient, strict=False))}

    def factor(term: tuple[str, ...]) -> Array:
        product = functools.reduce(jnp.multiply, map(factors.__getitem__, term), jnp.ones_like(exponent))
        return product + jax.jvp(by_vol, (zero,), (zero + 1,))[1] if term == ("vol", "vol") else product

    def stack(transform: Array, control: Array) -> Array:
        # The control moves with the spot, but not with the model.
        each = [factor(term) * (transform - control if set(term) <= {"spot"} else transform) for term in terms]
        return jnp.concatenate([jnp.stack(each), gradient[len(inputs) :] * transform])

    return exponent, stack
