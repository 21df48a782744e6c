"""European prices from Lewis's formula, with Black's formula as a control.

With x = log(F / K) and phi the characteristic function of the log of the spot over its forward F,

    price = Black price - sqrt(F K) / pi * integral over u > 0 of Re[exp(iux) (phi - phi_Black)(u - i/2)] / (u^2 + 1/4).

Every model has the moment of order 1/2, so this contour needs no tuning and fat tails need no truncation.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Sharing, map_rows
from jaxopt_pricing.methods.base import Method, law_columns, unmet
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.numerics.elementary import complex_exp, epsilon, is_double
from jaxopt_pricing.numerics.filon import Samples, fourier_integral
from jaxopt_pricing.pytrees import pytree, static


@pytree
class Fourier(Method):
    """European prices under any model, with one evaluation of the characteristic function for each expiry.

    The quadrature adapts to the model, under `jit` too. `tolerance` is its target error as a share of the spot.
    """

    tolerance: float = static(1e-9)

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance={self.tolerance} must lie between 0 and 1.")

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=("european",), dividends=False)

    def sharing(self, problem: Problem) -> Sharing:
        return Sharing(law_columns(problem), row_cost=40)

    def price(self, problem: Problem) -> Array:
        def price_rows(rows: Problem) -> Array:
            option, market, model = rows
            forward = market.forward(option.expiry)
            value = time_value(model, option.expiry, forward, option.strike, self.tolerance)
            return market.discount(option.expiry) * black.from_time_value(value, forward, option.strike, option.sign)

        return map_rows(price_rows, problem, law_columns(problem), chunk=128)


def time_value(model: Model, expiry: Array, forward: Array, strike: Array, tolerance: float = 1e-9) -> Array:
    """The undiscounted out-of-the-money price. `expiry` is (rows, 1), and the result is (rows, members)."""
    variance = matching_variance(model, expiry)
    deviation = jnp.sqrt(variance + blur() ** 2)
    correction = _correction(jax.tree.map(jnp.ravel, (model, expiry, deviation)), jnp.log(forward / strike), tolerance)
    control = black.time_value(forward, strike, deviation)
    return control - jnp.sqrt(forward) * jnp.sqrt(strike) / math.pi * correction


def matching_variance(model: Model, t: Array) -> Array:
    """The total variance at which Black's model has the same moment of order 1/2. It sets scales, not prices."""
    exponent = lax.stop_gradient(model).characteristic_exponent(jnp.array(-0.5j), lax.stop_gradient(t))
    return jnp.maximum(-8 * exponent.real, 0.0)


def blur() -> float:
    """The deviation of a negligible normal noise on the log return. It makes a transform that never decays do so."""
    return 1e-9 if is_double(1.0) else 1e-5


def last_and_next(
    model: Model, u: Array, t: Array, exponent: Array, first_width: Array, floor: float
) -> tuple[Array, Array]:
    """Whether the transform stays below `floor` beyond this panel, and the widest next panel that skips no revival."""
    swing = model.exponent_swing(u, t)[-1]
    return exponent[-1].real + swing < math.log(floor), jnp.where(swing > 4, first_width, jnp.inf)


def _correction(rows: tuple[Model, Array, Array], moneyness: Array, tolerance: float) -> Array:
    tolerance = max(tolerance, 10 * epsilon())

    def transform(rows: tuple[Model, Array, Array], u: Array) -> Samples:
        model, expiry, deviation = rows
        square = u * u + 0.25
        exponent = model.characteristic_exponent(u - 0.5j, expiry) - 0.5 * blur() ** 2 * square
        control = jnp.exp(-0.5 * deviation**2 * square)
        is_last, max_width = last_and_next(model, u - 0.5j, expiry, exponent, 3 / deviation, 10 * tolerance)
        is_last &= control[-1] < 10 * tolerance
        return Samples((complex_exp(exponent) - control) * (1 / square), exponent.imag, is_last, max_width)

    deviation = rows[2]
    # The error is multiplied by sqrt(K / F), which is large for the far strikes of a wide distribution.
    panel_tolerance = jnp.maximum(10 * tolerance * jnp.exp(-2 * deviation), 10 * epsilon())
    return fourier_integral(transform, rows, moneyness, jnp.minimum(1.5 / deviation, 16.0), panel_tolerance)
