"""The steps that every pricing verb shares: check the inputs, group them, guard bad rows, and report failures."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import BasketOption, Contract
from jaxopt_pricing.engine.compiling import Program
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Grouping, find_grouping
from jaxopt_pricing.engine.sensitivities import Greeks
from jaxopt_pricing.engine.tiling import over_tiles, standardised
from jaxopt_pricing.engine.today import price_or_payoff
from jaxopt_pricing.errors import AccuracyWarning, InputError, warn
from jaxopt_pricing.market import Curve, Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.models.multi_black_scholes import MultiBlackScholes
from jaxopt_pricing.numerics.batching import stored
from jaxopt_pricing.numerics.devices import on_every_device, spread
from jaxopt_pricing.pytrees import Numeric, is_concrete, known_values, replace

_LONG_BATCH = 1024
_CHEAP_ROW = 1000  # a costlier one gains nothing from a program of its own


def checked_problem(option: Any, market: Any, model: Any, exotics: bool = False) -> Problem:
    for name, value, kind, example in [
        ("option", option, Contract, "an Option(...)"),
        ("market", market, Market, "a Market(...)"),
        ("model", model, Model, "a model with its parameters, such as BlackScholes(0.2)"),
    ]:
        if not isinstance(value, kind):
            raise InputError(f"{name}={value!r} must be {example}.")
    if not (exotics or option.is_vanilla):
        raise InputError(f"A {type(option).__name__} works only with price, greeks and estimate.")
    if overridden := _overridden(option.__class__):
        raise InputError(
            f"{type(option).__name__} overrides {overridden}, which the methods would not honour. "
            "For a payoff of your own, use PathOption, or least_squares_monte_carlo on paths from simulate."
        )
    market = market.underlying(option.expiry)
    if isinstance(option, BasketOption) != isinstance(model, MultiBlackScholes):
        raise InputError(
            f"{type(option).__name__} cannot be priced under {type(model).__name__}: "
            "a BasketOption needs MultiBlackScholes, and an Option needs a model of one asset."
        )
    return Problem(option, _per_asset(market, model.assets) if isinstance(model, MultiBlackScholes) else market, model)


@functools.cache
def _overridden(kind: type) -> str:
    """The parts of the payoff that a user's subclass of a contract has changed."""
    ours = next(base for base in kind.__mro__ if base.__module__.startswith("jaxopt_pricing."))
    return " and ".join(
        name
        for name in ("payoff", "exercise_value", "level")
        if getattr(kind, name, None) is not getattr(ours, name, None)
    )


def _per_asset(market: Market, assets: int) -> Market:
    if np.shape(market.spot)[-1:] != (assets,):
        raise InputError(
            f"The model has {assets} assets, so the last axis of spot must too, "
            f"but its shape is {np.shape(market.spot)}."
        )
    if market.dividends is not None:
        raise InputError("Cash dividends do not say which asset pays them. Give each asset a dividend_yield.")
    if isinstance(market.dividend_yield, Curve):
        return market
    return replace(market, dividend_yield=market.dividend_yield + np.zeros(assets))


def checked_variances(model: Model, variances: Numeric) -> Numeric:
    if len(model.initial_state) != 1:
        raise InputError(f"variances has no meaning under {type(model).__name__}, whose state is not one variance.")
    return domains.VARIANCE.check("variances", variances)


def evaluate(compute: Callable[[Problem, Any], Any], problem: Problem, method: Method, shard: bool = False) -> Any:
    """Run `compute(problem, method)` compiled. Every array that it returns gets the problem's shape."""
    if not (shard or method.needs_key) and (results := _at_once(compute, problem, method)) is not None:
        return results
    shape = problem.shape
    if not math.prod(shape):
        one = problem.map(lambda column: jnp.ones(()))
        return jax.tree.map(lambda found: jnp.zeros(shape + found.shape), jax.eval_shape(compute, one, method))
    if is_concrete(problem, method) and not shard:
        results = attempted(compute, problem, method)
    else:
        if len(method.attempts()) > 1 and (known := known_values(problem)) is not None:
            # Under `grad` the values are known, so compile only the attempt that serves them all.
            method = next((each for each in method.attempts() if _serves(each, known)), method)
        results = _compiled(compute, shard, problem, method, find_grouping(problem, method.sharing(problem)))
    warn_of_failures(first := jax.tree.leaves(results)[0], method)
    return jax.device_put(results) if isinstance(first, np.ndarray) else results


def _at_once(compute: Callable[..., Any], problem: Problem, method: Method) -> Any:
    """The results for one option that is all plain numbers, where our own overhead would be most of the cost."""
    if not all(type(leaf) is float for leaf in jax.tree.leaves(problem)):
        return None
    if (sharing := method.sharing(problem)) and sharing.row_cost > _CHEAP_ROW:
        return None
    problem = standardised(problem)
    for attempt in method.attempts():
        results = _compiled(compute, False, problem, attempt, None)
        if not math.isnan(jax.tree.leaves(results)[0]):
            return results
    warn_of_failures(jax.tree.leaves(results)[0], method)
    return results


def _serves(method: Method, problem: Problem) -> bool:
    return not np.isnan(_in_tiles(price_or_payoff, problem, method)).any()


def attempted(compute: Callable[..., Any], problem: Problem, method: Method) -> Any:
    """The results for concrete inputs, each from the first of the method's attempts that gives it a price."""
    attempt, *others = method.attempts()
    results = _in_tiles(compute, problem, attempt)
    while others and (failed := np.isnan(jax.tree.leaves(results)[0])).any():
        attempt, *others = others
        rest = problem.map(lambda column, failed=failed: np.broadcast_to(column, failed.shape)[failed])  # type: ignore[misc]
        results = jax.tree.map(np.array, results)
        for old, new in zip(*map(jax.tree.leaves, (results, _in_tiles(compute, rest, attempt))), strict=True):
            old[failed] = new
    return results


def _in_tiles(compute: Callable[..., Any], problem: Problem, method: Method) -> Any:
    sharing = method.sharing(problem)
    if sharing and sharing.tiles and jax.default_backend() == "cpu":
        problem = standardised(problem)
        sharing = method.sharing(problem) or sharing  # the kind has become a column
        return over_tiles(lambda tile: _compiled(compute, False, tile, method, None), problem, sharing)
    return _compiled(compute, False, problem, method, find_grouping(problem, sharing))


def warn_of_failures(prices: Array, method: Method) -> None:
    if (known := known_values(prices)) is not None and (failures := np.isnan(np.asarray(known)).sum()):
        warn(
            f"{method.name} could not reach its accuracy for {failures} of {prices.size} options, "
            "so their results are NaN. Check the inputs, or try another method.",
            AccuracyWarning,
        )


def _compiled(
    compute: Callable[..., Any], shard: bool, problem: Problem, method: Method, grouping: Grouping | None
) -> Any:
    runs_long = method.needs_key or getattr(problem.option.strike, "size", 1) >= _LONG_BATCH
    return _PROGRAMS[runs_long](compute, shard, problem, method, grouping)


def _guarded(
    compute: Callable[..., Any], shard: bool, problem: Problem, method: Method, grouping: Grouping | None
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
    if isinstance(results, Greeks):  # there are none without a price
        valid, poison = stored((valid, poison + 0 * results.price))

    def guarded(result: Array) -> Array:
        own = jnp.shape(result)[len(shape) :]  # a parameter's own axis
        return jnp.broadcast_to(per_option(valid, result, 0.0, len(shape)) + _lifted(poison, len(own)), shape + own)

    return jax.tree.map(guarded, results)


_PROGRAMS = {runs_long: Program(_guarded, 2, runs_long) for runs_long in (False, True)}


def per_option(flags: Numeric, chosen: Array, otherwise: Numeric, axes: int) -> Array:
    """`jnp.where` over the first `axes` of `chosen`, which may have a further one of its own."""
    return jnp.where(_lifted(flags, jnp.ndim(chosen) - axes), chosen, otherwise)


def _lifted(values: Numeric, axes: int) -> Array:
    return jnp.reshape(values, jnp.shape(values) + (1,) * axes)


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
        found = compute(part, whole[1])
        return jax.tree.map(lambda result: jnp.broadcast_to(result, part.shape + result.shape[len(shape) :]), found)

    return spread(on_part, {name: c for name, c in columns.items() if c.shape[axis] > 1}, (problem, method), axis)
