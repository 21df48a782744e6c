"""Least-squares Monte Carlo on a user's own paths and payoff."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.methods.simulation.induction import Choice, backward_induction
from jaxopt_pricing.methods.simulation.longstaff_schwartz import fingerprinted, user_features
from jaxopt_pricing.methods.simulation.sampling import Mean
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.numerics.regression import FAMILIES, Scale, combine, least_squares, polynomials
from jaxopt_pricing.pytrees import Numeric


class PathValuation(NamedTuple):
    """What `least_squares_monte_carlo` returns.

    >>> import jaxopt_pricing as jp
    >>> print(jp.least_squares_monte_carlo([[0.5], [1.5]], lambda spot: 1 - spot, [1.0]).cash_flow)
    [0.5 0. ]
    """

    price: Array
    stderr: Array
    cash_flow: Array  # each path's, discounted to today
    exercise_date: Array  # each path's index among the dates, or -1 if it is never exercised


@promoting
def least_squares_monte_carlo(
    paths: Numeric,
    payoff: Callable[[Array], Array] | Numeric,
    discount: Numeric,
    *,
    basis: str | Callable[[Array], Array] = "monomial",
    degree: int = 3,
    training_paths: Numeric = None,
) -> PathValuation:
    """The value of stopping `paths`, of shape (paths, dates) or (paths, dates, variables), at the best date.

    `payoff` maps the paths to what exercise pays, (paths, dates), or is that array. `discount` is today's value of one
    unit at each date. `basis` and `degree` are as in `LongstaffSchwartz`. The policy is fitted on `paths` themselves,
    as in the original paper, unless there are `training_paths`, which make the price a true lower bound.

    >>> import jaxopt_pricing as jp
    >>> spots = [[0.9, 1.0], [0.8, 0.7], [1.1, 0.9], [1.2, 1.3]]
    >>> jp.least_squares_monte_carlo(spots, lambda spot: 1 - spot, [0.99, 0.98], degree=1).exercise_date.tolist()
    [0, 1, 1, -1]
    """
    if not callable(basis):
        domains.check_choice("basis", basis, FAMILIES)
    domains.check_count("degree", degree, least=0)
    if training_paths is not None and not callable(payoff):
        raise InputError("With training_paths, payoff must be a function, so that it applies to them too.")
    valued = _checked("paths", paths, payoff)
    training = valued if training_paths is None else _checked("training_paths", training_paths, payoff)
    discount = domains.POSITIVE.check("discount", discount)
    if np.shape(discount) != valued[1].shape[:1] or training[0].shape[:2] != valued[0].shape[:2]:
        raise InputError(
            f"paths has {len(valued[1])} dates. discount needs one factor for each, "
            "and training_paths the same dates and variables."
        )
    basis = fingerprinted(basis, valued[0].shape[1]) if callable(basis) else basis
    return _value(training, valued, discount, basis, degree)


def _checked(name: str, paths: Numeric, payoff: Callable[[Array], Array] | Numeric) -> tuple[Array, Array]:
    """The states as (dates, variables, paths), and the payoffs as (dates, paths)."""
    paths = jnp.asarray(domains.REAL.check(name, paths))
    if paths.ndim not in (2, 3) or len(paths) < 2 or not paths.size:
        raise InputError(
            f"{name} must have shape (paths, dates) or (paths, dates, variables), "
            f"with at least 2 paths, not {paths.shape}."
        )
    payoffs = jnp.asarray(domains.REAL.check("payoff", payoff(paths) if callable(payoff) else payoff))
    if payoffs.shape != paths.shape[:2]:
        raise InputError(f"payoff must have shape {paths.shape[:2]}, one for each path and date, not {payoffs.shape}.")
    return jnp.moveaxis(jnp.atleast_3d(paths), 0, -1), payoffs.T


@functools.partial(jax.jit, static_argnums=(3, 4))
def _value(
    training: tuple[Array, Array],
    valued: tuple[Array, Array],
    discount: Array,
    basis: str | Callable[[Array], Array],
    degree: int,
) -> PathValuation:
    def features(states: Array, scale: Scale) -> list[Array]:
        return user_features(basis, states.T) if callable(basis) else polynomials(basis, degree, scale(list(states)))

    def collected(sample: tuple[Array, Array], rules: tuple[Scale, Array] | None) -> tuple[Any, Any]:
        """Each path's cash and its date, under the `rules`, or under those that are fitted as it goes."""

        def choose(inputs: tuple[Array, Array, Array, Any], later: tuple[Array, Array]) -> Choice:
            date, states, payoff, rule = inputs
            if rule is None:
                scale = Scale.of(list(states), payoff > 0)
                rule = scale, least_squares(features(states, scale), later[0], 1.0 * (payoff > 0))
            stops = (payoff > 0) & (payoff > combine(rule[1], features(states, rule[0])))
            return Choice(stops, (payoff, date), later, rule)

        never = jnp.zeros(sample[1].shape[1]), jnp.full(sample[1].shape[1], -1)
        return backward_induction(
            choose, never, (jnp.arange(len(discount)), sample[0], sample[1] * discount[:, None], rules)
        )

    cash, dates = collected(valued, lax.stop_gradient(collected(lax.stop_gradient(training), None)[1]))[0]
    finite = jnp.array([jnp.isfinite(part).all() for part in (*training, *valued)]).all()
    mean = Mean.of(jnp.where(finite, cash, jnp.nan))
    return PathValuation(mean.value, mean.stderr + 0 * mean.value, cash, dates)
