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

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import BasketOption, Contract
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Grouping, find_grouping
from jaxopt_pricing.market import Curve, Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.models.heston import SquareRootVariance
from jaxopt_pricing.models.multi_black_scholes import MultiBlackScholes
from jaxopt_pricing.numerics.devices import on_every_device, spread
from jaxopt_pricing.pytrees import Numeric, is_concrete, replace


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
    if isinstance(option, BasketOption) != isinstance(model, MultiBlackScholes):
        raise ValueError(
            f"{type(option).__name__} cannot be priced under {type(model).__name__}: "
            "a BasketOption needs MultiBlackScholes, and an Option needs a model of one asset."
        )
    return Problem(option, _per_asset(market, model.assets) if isinstance(model, MultiBlackScholes) else market, model)


def _per_asset(market: Market, assets: int) -> Market:
    if np.shape(market.spot)[-1:] != (assets,):
        raise ValueError(
            f"The model has {assets} assets, so the last axis of spot must too, "
            f"but its shape is {np.shape(market.spot)}."
        )
    if market.dividends is not None:
        raise ValueError("Cash dividends do not say which asset pays them. Give each asset a dividend_yield.")
    if isinstance(market.dividend_yield, Curve):
        return market
    return replace(market, dividend_yield=market.dividend_yield + np.zeros(assets))


def checked_variances(model: Model, variances: Numeric) -> Numeric:
    if not isinstance(model, SquareRootVariance):
        raise ValueError(f"variances has no meaning under {type(model).__name__}, whose variance does not move.")
    return domains.VARIANCE.check("variances", variances)


def evaluate(compute: Callable[[Problem, Any], Any], problem: Problem, method: Method, shard: bool = False) -> Any:
    """Run `compute(problem, method)` compiled. Every array that it returns gets the problem's shape."""
    shape = problem.shape
    if not math.prod(shape):
        one = problem.map(lambda column: jnp.ones(()))
        return jax.tree.map(lambda _: jnp.zeros(shape), jax.eval_shape(compute, one, method))
    results = _compiled(compute, problem, method, find_grouping(problem, method.sharing(problem)), shard)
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


@functools.partial(jax.jit, static_argnums=(0, 4))
def _compiled(
    compute: Callable[..., Any], problem: Problem, method: Method, grouping: Grouping | None, shard: bool
) -> Any:
    shape = problem.shape
    problem, valid, poison = problem.sanitized()
    sharing = method.sharing(problem)
    if shard:
        compute = on_every_device(compute) if method.needs_key else functools.partial(_spread_options, compute)
    if grouping is None or sharing is None:
        results = compute(problem, method)
    else:
        results = jax.tree.map(grouping.scatter, compute(grouping.gather(problem, sharing), method))
    return jax.tree.map(lambda result: jnp.broadcast_to(jnp.where(valid, result, 0.0) + poison, shape), results)


def _spread_options(compute: Callable[..., Any], problem: Problem, method: Method) -> Any:
    """Cut the batch along one axis: if possible one along which options share no work, so that none is done twice."""
    shape, sharing = problem.shape, method.sharing(problem)
    if math.prod(shape) == 1:
        return compute(problem, method)
    columns = {
        name: jnp.reshape(c, (1,) * (len(shape) - jnp.ndim(c)) + jnp.shape(c)) for name, c in problem.columns().items()
    }
    rows = np.broadcast_shapes(*(c.shape for name, c in columns.items() if sharing and name in sharing.columns))
    axis = int(np.argmax(rows if math.prod(rows) > 1 else shape))

    def on_part(cut: dict[str, Array], whole: tuple[Problem, Method]) -> Any:
        part = whole[0].with_columns(cut)
        return jax.tree.map(lambda result: jnp.broadcast_to(result, part.shape), compute(part, whole[1]))

    return spread(on_part, {name: c for name, c in columns.items() if c.shape[axis] > 1}, (problem, method), axis)


def price_or_payoff(problem: Problem, method: Method) -> Array:
    """The method's price, or the payoff at expiry. The method itself never sees a zero expiry."""
    return jnp.where(problem.option.expiry > 0, method.price(living(problem)), payoff(problem))


def living(problem: Problem) -> Problem:
    return problem.with_columns({"expiry": jnp.where(problem.option.expiry > 0, problem.option.expiry, 1.0)})


def payoff(problem: Problem) -> Array:
    return problem.option.payoff(problem.option.level(problem.market.spot))
