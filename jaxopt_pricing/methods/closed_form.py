"""The Black-Scholes formula."""

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.base import Method, unmet
from jaxopt_pricing.pytrees import pytree


@pytree
class ClosedForm(Method):
    """The exact price of a European option under Black-Scholes.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.price(jp.Option(100, 1, 'put'), jp.Market(100, 0.05), jp.BlackScholes(0.2), jp.ClosedForm()):.4f}")
    5.5735
    """

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=("european",), lognormal=True, dividends=False)

    def price(self, problem: Problem) -> Array:
        option, market, model = problem
        forward, std = market.forward(option.expiry), model.vol * jnp.sqrt(option.expiry)
        return market.discount(option.expiry) * black.price(forward, option.strike, std, option.sign)
