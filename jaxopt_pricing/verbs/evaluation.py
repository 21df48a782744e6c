"""The steps that every pricing verb shares: check the inputs, group them, guard bad rows, and report failures."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.contracts import Contract
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.problem import Problem
from jaxopt_pricing.pytrees import is_concrete
from jaxopt_pricing.rows import Grouping, find_grouping


class AccuracyWarning(RuntimeWarning):
    """A method could not reach its accuracy for some options, whose results are NaN."""


def checked_problem(option: Any, market: Any, model: Any) -> Problem:
    for name, value, kind, example in [
        ("option", option, Contract, "an Option(...)"),
        ("market", market, Market, "a Market(...)"),
        ("model", model, Model, "a model with its parameters, such as BlackScholes(0.2)"),
    ]:
        if not isinstance(value, kind):
            raise ValueError(f"{name}={value!r} must be {example}.")
    return Problem(option, market, model)


def evaluate(compute: Callable[[Problem, Any], Any], problem: Problem, method: Method) -> Any:
    """Run `compute(problem, method)` compiled. Every array that it returns gets the problem's shape."""
    shape = problem.shape
    if not math.prod(shape):
        one = problem.map(lambda column: jnp.ones(()))
        return jax.tree.map(lambda _: jnp.zeros(shape), jax.eval_shape(compute, one, method))
    results = _compiled(compute, problem, method, find_grouping(problem, method.sharing(problem)))
    warn_of_failures(jax.tree.leaves(results)[0], method)
    return results


def warn_of_failures(prices: Array, method: Method) -> None:
    if is_concrete(prices) and (failures := np.isnan(np.asarray(prices)).sum()):
        warnings.warn(
            f"{method.name} could not reach its accuracy for {failures} of {prices.size} options, "
            "so their results are NaN. Check the inputs, or try a more accurate method.",
            AccuracyWarning,
            stacklevel=4,
        )


@functools.partial(jax.jit, static_argnums=0)
def _compiled(compute: Callable[..., Any], problem: Problem, method: Method, grouping: Grouping | None) -> Any:
    shape = problem.shape
    problem, valid, poison = problem.sanitized()
    sharing = method.sharing(problem)
    if grouping is None or sharing is None:
        results = compute(problem, method)
    else:
        results = jax.tree.map(grouping.scatter, compute(grouping.gather(problem, sharing), method))
    return jax.tree.map(lambda result: jnp.broadcast_to(jnp.where(valid, result, 0.0) + poison, shape), results)


def price_or_payoff(problem: Problem, method: Method) -> Array:
    """The method's price, or the payoff at expiry. The method itself never sees a zero expiry."""
    return jnp.where(problem.option.expiry > 0, method.price(living(problem)), payoff(problem))


def living(problem: Problem) -> Problem:
    return problem.with_columns({"expiry": jnp.where(problem.option.expiry > 0, problem.option.expiry, 1.0)})


def payoff(problem: Problem) -> Array:
    return problem.option.payoff(problem.market.spot)
