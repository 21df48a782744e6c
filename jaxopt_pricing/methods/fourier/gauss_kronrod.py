"""European prices by adaptive Gauss-Kronrod quadrature, one option at a time (Sønderby 2003)."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.base import Method, unmet
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.elementwise import forward_differentiated
from jaxopt_pricing.numerics.quadrature import unit_kronrod
from jaxopt_pricing.pytrees import pytree, static


@pytree
class GaussKronrod(Method):
    """The slow check on `Fourier`: it shares the characteristic function with it, and nothing else.

    It integrates the two exercise probabilities of Heston's formula along the real axis. An interval is halved until
    its 15-point Gauss and 31-point Kronrod sums agree to `tolerance`. After `max_intervals` the price is NaN.

    >>> import jaxopt_pricing as jp
    >>> call = jp.Option(100, 1, "call"), jp.Market(100, 0.05)
    >>> print(f"{jp.price(*call, jp.BlackScholes(0.2), jp.GaussKronrod()):.4f}")
    10.4506
    """

    tolerance: float = static(1e-11)
    max_intervals: int = static(200_000)

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=("european",), dividends=False) or problem.model.without_exponent()

    def layout(self, problem: Problem) -> Layout:
        return Layout(option_bytes=2e5, shapes=((1, 1), (8, 1)), takes="option")

    def price(self, problem: Problem) -> Array:
        option, market, model = problem
        forward, strike = market.forward(option.expiry), option.strike
        half_straddle = forward * forward_differentiated(self._integral)(model, option.expiry, strike / forward)
        value = half_straddle - jnp.where(forward > strike, forward - strike, strike - forward) / 2
        return market.discount(option.expiry) * black.from_time_value(value, forward, strike, option.sign)

    def _integral(self, model: Model, t: Array, strike: Array) -> Array:
        nodes, kronrod, gauss = unit_kronrod(15)
        tolerance = max(self.tolerance, 30 * epsilon()) * lax.stop_gradient(1 + strike)

        def advance(state: tuple[Array, ...]) -> Any:
            total, start, width, _, count = state
            u = start + width * nodes
            share, money = model.characteristic_exponent(u - 1j, t), model.characteristic_exponent(u + 0j, t)
            transform = (jnp.exp(share) - strike * jnp.exp(money)) / u
            values = (jnp.exp(-1j * u * jnp.log(strike)) * transform).imag * width / math.pi
            accepted = ~(jnp.abs(values @ (kronrod - gauss)) > tolerance)
            swing = jnp.maximum(model.exponent_swing(u - 1j, t), model.exponent_swing(u + 0j, t))
            # Far out the two transforms are alike in size, and the integrand falls off as their difference over u.
            tail = jnp.where(swing > 0.1, jnp.exp(jnp.maximum(share.real, money.real) + swing), 0.0)
            finished = accepted & ~(jnp.max(tail + jnp.abs(transform) * u) > 10 * tolerance)
            wider = jnp.where(jnp.max(swing) > 4, jnp.minimum(1.5 * width, 4.0), 1.5 * width)
            return (
                total + jnp.where(accepted, values @ kronrod, 0.0),
                jnp.where(accepted, start + width, start),
                jnp.where(accepted, wider, width / 2),
                finished,
                count + 1,
            )

        zero = jnp.zeros(())
        total, _, _, finished, _ = lax.while_loop(
            lambda state: ~state[3] & (state[4] < self.max_intervals),
            advance,
            (zero, zero, zero + 1, jnp.array(False), jnp.array(0)),
        )
        return jnp.where(finished, total, jnp.nan)
