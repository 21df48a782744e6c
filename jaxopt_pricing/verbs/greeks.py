"""Greeks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.contracts.options import Contract
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks, Shifts, slopes
from jaxopt_pricing.engine.today import is_held, living, payoff
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.base import Model, flat_parameters, with_parameters
from jaxopt_pricing.numerics.batching import stored
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.verbs.evaluation import checked_problem, evaluate, per_option


@promoting
def greeks(
    option: Contract,
    market: Market,
    model: Model,
    method: Method | None = None,
    *,
    key: Array | None = None,
    shard: bool = False,
) -> Greeks:
    """The price, the Greeks and the sensitivity to every model parameter, for each option.

    A basket's Greeks to its spots and vols have the assets on a last axis. A simulation also fills in `stderr`.

    It takes the arguments of `price`, and returns `Greeks`.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.greeks(jp.Option(100, 1, 'call'), jp.Market(100, 0.05), jp.BlackScholes(0.2)).delta:.4f}")
    0.6368
    """
    problem = checked_problem(option, market, model, exotics=True)
    found = _stacked(evaluate(_greeks, problem, choose(problem, method, key, shard), shard))
    stderr = found.stderr and found.stderr._replace(model=_as_model(model, found.stderr.model, problem))
    return found._replace(model=_as_model(model, found.model, problem), stderr=stderr)


def _as_model(model: Model, slopes: dict[str, Array], problem: Problem) -> Model:
    """The model with slopes in place of its parameters, less those of any padding on their own axes."""
    values, axes = flat_parameters(model), len(problem.shape)
    for name, slope in slopes.items():
        if slope.ndim > axes and slope.shape[-1] != (length := len(values[name])):
            slopes[name] = jax.device_put(np.asarray(slope)[..., :length])
    return with_parameters(model, slopes)


def _greeks(problem: Problem, method: Method) -> Greeks:
    found = method.greeks(living(problem))
    found = found._replace(price=stored(found.price))
    spots = Shifts.of(problem).spots
    value, slope = slopes(payoff, problem, spots)
    delta = [slope[spot] for spot in spots] if problem.assets else slope["spot"]
    expired = jax.tree.map(lambda _: 0.0, found)._replace(price=value, delta=delta)
    held, axes = stored(is_held(problem, found.price)), len(problem.shape)
    return jax.tree.map(lambda live, dead: per_option(held, live, dead, axes), found, expired)


def _stacked(found: Any) -> Any:
    """Turn each list over a basket's assets, or along a parameter's own axis, into a last axis."""
    if isinstance(found, list):
        return jnp.stack([_stacked(part) for part in found], axis=-1)
    return jax.tree.map(
        lambda leaf: _stacked(leaf) if isinstance(leaf, list) else leaf, found, is_leaf=lambda x: isinstance(x, list)
    )
