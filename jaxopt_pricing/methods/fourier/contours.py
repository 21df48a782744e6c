"""Lewis's integral, on the contour that suits each strike.

With x = log(F / K), phi the characteristic function of the log of the spot over its forward F, and z = a + iu,

    out-of-the-money price = K / pi * integral over u > 0 of Re[exp(zx) phi(-iz) / (z (z - 1))],

for an order a above 1 if it is a call, or below 0 if a put. Every model has the moment of order 1/2, where the
integral less that of Black's model needs no tuning. That serves a whole expiry, but its error is a share of the spot.
The prices that this would swamp are taken again near their saddle point, where the error is a share of the price.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxopt_pricing.engine import black
from jaxopt_pricing.models.base import Model, batched_fields
from jaxopt_pricing.numerics.branching import optimisation_barrier, where_needed
from jaxopt_pricing.numerics.elementary import complex_exp, epsilon, is_double, reciprocal
from jaxopt_pricing.numerics.filon import Samples, fourier_integral
from jaxopt_pricing.pytrees import replace

# One contour serves about 7 standard deviations, and a price underflows at 38 on either side.
_CONTOURS = 12
_ORDERS = 0.25, 1e6  # the range of distances from 0 or 1 in which the saddle is sought
_OVERSHOOT = 4.0  # a contour gives up this much, in the log of its accuracy, to reach further strikes
_RESOLVED, _VISIBLE = (
    100,
    10,
)  # multiples of the error: a price below the first is taken again, or below the second is 0

# From a model, an expiry and the complex u: the exponent, and a function that stacks derivatives of the integrand.
Derivatives = Callable[[Model, Array, Array], tuple[Array, Callable[[Array, Array], Array]]]


class Integrals(NamedTuple):
    """For each option, its contour and the integral there."""

    order: Float[Array, "rows members"]
    level: Float[Array, "rows members"]  # the log of the integral's unit
    std: Float[Array, "rows members"]  # of the control, which is used only at the order of 1/2
    value: Float[Array, "*stack rows members"]

    def time_value(self, forward: Array, strike: Array) -> Array:
        """The undiscounted out-of-the-money price."""
        control = jnp.where(self.order == 0.5, black.time_value(forward, strike, self.std), 0.0)
        return control + strike / math.pi * jnp.exp(self.order * jnp.log(forward / strike) + self.level) * self.value


def smoothing_std() -> float:
    """The standard deviation of a negligible normal noise on the log return.

    It makes a transform that never decays do so.
    """
    return 1e-9 if is_double(1.0) else 1e-5


def last_and_next(
    model: Model, u: Array, t: Array, exponent: Array, first_width: Array, floor: float
) -> tuple[Array, Array]:
    """Whether the transform stays below `floor` beyond this panel, and the widest next panel that skips no revival."""
    swing = model.exponent_swing(u, t)[-1]
    return exponent[-1].real + swing < math.log(floor), jnp.where(swing > 4, first_width, jnp.inf)


def split_by_row(model: Model) -> tuple[dict[str, Array], Model]:
    """The parameters that have a value for each row, flattened, and the model without them."""
    own = batched_fields(model)
    return jax.tree.map(jnp.ravel, own), replace(model, **dict.fromkeys(own))


def integrate(
    model: Model,
    expiry: Float[Array, "rows 1"],
    x: Float[Array, "rows members"],
    tolerance: float,
    wings: bool = True,
    derivatives: Derivatives | None = None,
) -> Integrals:
    """At log-moneyness `x`. With `derivatives`, `value` is a stack on a first axis."""
    tolerance, expiry, fixed_x = max(tolerance, 10 * epsilon()), expiry.ravel(), lax.stop_gradient(x)
    own, shared = split_by_row(model)
    fixed = lax.stop_gradient((replace(shared, **own), expiry))

    @jax.jit
    def on_contour(order: Array, moment: Array) -> Integrals:
        std = jnp.sqrt(jnp.maximum(2 * moment / (order * (order - 1)), 0.0) + smoothing_std() ** 2)
        central, size = order == 0.5, jnp.abs(order) + 0.5
        level = jnp.where(central, 0.0, moment - jnp.log(size))
        # At the order of 1/2 the error is multiplied by sqrt(K / F), which is large for a wide law's far strikes.
        panel_tolerance = jnp.maximum(10 * tolerance * jnp.exp(-2 * std * central), 10 * epsilon())
        rows = own, expiry, order, level, std
        transform = _transform(tolerance, derivatives)
        value = fourier_integral(transform, rows, shared, x, jnp.minimum(1.5 / std, 16 * size), panel_tolerance)
        return Integrals._make([*(jnp.broadcast_to(part[:, None], x.shape) for part in (order, level, std)), value])

    half = jnp.full(len(x), 0.5)
    middle = half, optimisation_barrier(fixed[0].characteristic_exponent(-1j * half, fixed[1]).real)
    if not wings:
        return on_contour(*middle)

    def take_again(state: tuple[Integrals, Array], number: Array) -> tuple[Integrals, Array]:
        found, waiting = state
        target = jnp.take_along_axis(fixed_x, jnp.argmin(jnp.where(waiting, jnp.abs(x), jnp.inf), 1)[:, None], 1)
        contour = lax.cond(number > 0, lambda: _near_saddle(*fixed, target[:, 0]), lambda: middle)
        exists = waiting.any(axis=1) & ~jnp.isnan(contour[1])
        new = on_contour(*jax.tree.map(lambda own, usual: jnp.where(exists, own, usual), contour, middle))
        size = lax.stop_gradient(new.value if derivatives is None else new.value[0]) / math.pi
        size += (new.order == 0.5) * black.time_value(jnp.exp(fixed_x / 2), jnp.exp(-fixed_x / 2), new.std)
        size, first, is_same_side = optimisation_barrier(size), number == 0, (fixed_x > 0) == (target > 0)
        # Across the forward, a contour gives the price of the option that is in the money.
        resolved = exists[:, None] & (size > min(_RESOLVED * tolerance, 1e-3)) & (first | is_same_side)
        found = jax.tree.map(lambda new, old: jnp.where(first | (waiting & resolved), new, old), new, found)
        is_noise = first & (size < min(_VISIBLE * tolerance, 1e-5))
        found = found._replace(order=jnp.where(is_noise, 0.0, found.order), value=jnp.where(is_noise, 0.0, found.value))
        # If a contour fails its own strike, it is no use trying further out.
        hopeless = ~(resolved & (fixed_x == target)).any(axis=1, keepdims=True) & is_same_side
        return found, waiting & ~resolved & jnp.where(first, ~jnp.isnan(size), ~hopeless)

    def step(state: tuple[Integrals, Array], number: Array) -> tuple[Any, None]:
        return where_needed(state[1].any(), lambda: take_again(state, number), state), None

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_contour, *middle))
    return lax.scan(step, (nothing, jnp.ones(x.shape, bool)), jnp.arange(_CONTOURS))[0][0]


def _transform(tolerance: float, derivatives: Derivatives | None) -> Callable[[Any, Model, Array], Samples]:
    def transform(rows: Any, shared: Model, u: Array) -> Samples:
        own, expiry, order, level, std = rows
        model, at, z = replace(shared, **own), u - 1j * order, order + 1j * u
        if derivatives is None:
            exponent, stack = model.characteristic_exponent(at, expiry), lambda model, control: model - control
        else:
            exponent, stack = derivatives(model, expiry, at)
        product = z * (z - 1)
        exponent = optimisation_barrier(exponent + (0.5 * smoothing_std() ** 2 * product - level))
        control = jnp.where(order == 0.5, jnp.exp(jnp.minimum(0.5 * std**2 * product.real, 0.0)), 0.0)
        scaled = exponent - jnp.log(jnp.abs(order) + 0.5)
        is_last, max_width = last_and_next(model, at, expiry, scaled, 3 / std, 10 * tolerance)
        values = stack(complex_exp(exponent), control) * reciprocal(product)
        return Samples(values, exponent.imag, is_last & (control[-1] < 10 * tolerance), max_width)

    return transform


def _near_saddle(model: Model, expiry: Array, x: Array) -> tuple[Array, Array]:
    """For each row, an order that makes the integrand at `x` small, and the log moment there: NaN if none will do."""
    shares = np.linspace(0.0, 1.0, 32)[:, None]

    def zoom(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, least = state[:3]
        distance = jnp.exp(low + shares * (high - low))
        order = jnp.where(x > 0, -distance, 1 + distance)
        moment = optimisation_barrier(model.characteristic_exponent(-1j * order, expiry).real)
        bound = order * x + moment - jnp.log(order * (order - 1))
        bound = jnp.where(model.has_moment(order, expiry) & jnp.isfinite(bound), bound, jnp.inf)
        least = jnp.minimum(least, bound.min(axis=0))
        # The next round looks between the last order that is good enough and the one beyond it.
        good = (bound <= least + _OVERSHOOT * model.has_moment(1.3 * order, expiry)) & jnp.isfinite(bound)
        last = len(shares) - 1 - jnp.argmax(good[::-1], axis=0)
        order, moment, distance = (jnp.take_along_axis(a, last[None], 0)[0] for a in (order, moment, jnp.log(distance)))
        pitch = (high - low) / (len(shares) - 1)
        return distance - pitch, distance + pitch, least, order, jnp.where(good.any(axis=0), moment, jnp.nan)

    start = *(jnp.full_like(x, math.log(end)) for end in _ORDERS), jnp.full_like(x, jnp.inf), x, x
    _, _, least, order, moment = lax.fori_loop(0, 2, zoom, start)
    return order, jnp.where(least > 0.95 * math.log(jnp.finfo(x.dtype).tiny), moment, jnp.nan)
