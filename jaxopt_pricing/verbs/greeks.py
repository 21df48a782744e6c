"""Greeks."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.contracts import Contract
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.problem import Problem
from jaxopt_pricing.sensitivities import Greeks, slopes
from jaxopt_pricing.verbs.evaluation import checked_problem, evaluate, living, payoff


def greeks(
    option: Contract, market: Market, model: Model, method: Method | None = None, *, key: Array | None = None
) -> Greeks:
    """The price, the Greeks and the sensitivity to every model parameter, for each option.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.greeks(jp.Option(100, 1, 'call'), jp.Market(100, 0.05), jp.BlackScholes(0.2)).delta:.4f}")
    0.6368
    """
    problem = checked_problem(option, market, model)
    return evaluate(_greeks, problem, choose(problem, method))


def _greeks(problem: Problem, method: Method) -> Greeks:
    found = method.greeks(living(problem))
    value, slope = slopes(payoff, problem, ["spot"])
    expired = jax.tree.map(lambda _: 0.0, found)._replace(price=value, delta=slope["spot"])
    return jax.tree.map(lambda live, dead: jnp.where(problem.option.expiry > 0, live, dead), found, expired)
