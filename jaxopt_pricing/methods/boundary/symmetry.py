"""Put-call symmetry: a call is a put with the spot and the strike swapped, and the rate and the yield swapped."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.base import unmet


class PutTerms(NamedTuple):
    """A put under Black-Scholes with flat rates."""

    spot: Array
    strike: Array
    rate: Array
    dividend_yield: Array
    vol: Array
    expiry: Array

    @property
    def european(self) -> Array:
        forward = self.spot * jnp.exp((self.rate - self.dividend_yield) * self.expiry)
        return jnp.exp(-self.rate * self.expiry) * black.price(
            forward, self.strike, self.vol * jnp.sqrt(self.expiry), -1
        )

    @property
    def drift(self) -> Array:
        return self.rate - self.dividend_yield - self.vol**2 / 2

    def decay_power(self, rate: Array) -> Array:
        """The p > 0 for which spot^-p, discounted at `rate`, is a martingale."""
        root = jnp.sqrt(self.drift**2 + 2 * rate * self.vol**2 + 1e-30)
        rising = self.drift > 0
        return jnp.where(rising, self.drift + root, 2 * rate) / jnp.where(rising, self.vol**2, root - self.drift)

    @property
    def log_perpetual_boundary(self) -> Array:
        """Over the strike, as is the boundary at expiry. The true one lies between them."""
        return -jnp.log1p(1 / (self.decay_power(self.rate) + 1e-8))

    @property
    def log_expiry_boundary(self) -> Array:
        return log_boundary_at_expiry(self.rate, self.dividend_yield)

    @property
    def has_one_boundary(self) -> Array:
        return (self.rate > 0) | ((self.rate == 0) & (self.dividend_yield < 0))

    @property
    def has_two_boundaries(self) -> Array:
        return (self.rate < 0) & (self.dividend_yield < self.rate)

    def solvable(self) -> "PutTerms":
        """The put with a vol clear of zero, and with stand-in rates unless it has exactly one boundary."""
        usual = self.has_one_boundary
        return self._replace(
            rate=jnp.where(usual, self.rate, 0.05),
            dividend_yield=jnp.where(usual, self.dividend_yield, 0.0),
            vol=jnp.maximum(self.vol, 1e-5 if self.vol.dtype == jnp.float64 else 3e-3),
        )


def log_boundary_at_expiry(rate: Array, dividend_yield: Array) -> Array:
    """Over the strike. At expiry, exercise pays only where the interest on the strike beats the yield on the spot."""
    lower = dividend_yield > rate
    return jnp.log(jnp.where(lower, rate, 1.0) / jnp.where(lower, dividend_yield, 1.0))


def as_put(problem: Problem) -> PutTerms:
    option, market, model = problem
    is_call = option.sign > 0
    return PutTerms(
        spot=jnp.where(is_call, option.strike, market.spot),
        strike=jnp.where(is_call, market.spot, option.strike),
        rate=jnp.where(is_call, market.dividend_yield, market.rate),
        dividend_yield=jnp.where(is_call, market.rate, market.dividend_yield),
        vol=jnp.asarray(model.vol),
        expiry=jnp.asarray(option.expiry),
    )


def unless_plain_american(problem: Problem, straddles: bool = False) -> str | None:
    """The reason to refuse anything but an American option under Black-Scholes with flat rates."""
    return unmet(problem, styles=("american",), lognormal=True, curves=False, dividends=False, straddles=straddles)
