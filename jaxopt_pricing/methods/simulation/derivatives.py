"""Derivatives of a simulation.

First derivatives are pathwise, with likelihood ratios for the jumps and with exercise times held fixed. Pathwise second
derivatives miss the kinks, so these are central differences of first derivatives on the same random numbers.
An exotic's payoff may jump, which even first derivatives would miss, so all of its derivatives are such differences.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxopt_pricing.engine.differences import differenced_greeks
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks, collect, derivatives, first_order_inputs, moved, shift_names
from jaxopt_pricing.engine.solution import Wanted
from jaxopt_pricing.methods.simulation.joint_differences import joint_greeks
from jaxopt_pricing.models.base import declaration, flat_parameters, vol_of, with_parameters
from jaxopt_pricing.numerics.promotion import promoting

_BUMP = 0.05  # relative: it biases a Greek by about 0.2%


def sampled_greeks(replicates: Callable[[Problem, Problem], Array], problem: Problem, wanted: Wanted) -> Greeks:
    """Replicates of one option's Greeks, from `replicates(problem, anchor)` of its price."""
    names = shift_names(problem, *first_order_inputs(wanted), *(pair[0] for pair in wanted.pairs))
    inputs = list(dict.fromkeys(pair[1] for pair in wanted.pairs))
    bumps = {"spot": _spot_bump(problem), "vol": 0.05 * _vols(problem) + 1e-4}
    bumped, sizes = shift_names(problem, *inputs), jnp.concatenate([jnp.zeros(0), *(bumps[name] for name in inputs)])

    def in_scenario(scenario: Array) -> tuple[Array, dict[str, Array]]:
        shifts = dict(zip(bumped, scenario, strict=True))
        # The best policy depends on the vol, but not on today's spot.
        anchor = moved(problem, {name: shift for name, shift in shifts.items() if name.startswith("vol")})
        return derivatives(lambda at: replicates(at, anchor), moved(problem, shifts), names)

    prices, first = lax.map(in_scenario, _scenarios(sizes))

    def derivative(name: str, along: str | None = None) -> Array:
        if along is None:
            return first[name][0]
        index = bumped.index(along)
        return (first[name][1 + index] - first[name][1 + len(bumped) + index]) / (2 * sizes[index])

    return collect(problem, wanted, prices[0], derivative)


def bumped_greeks(replicates: Callable[[Problem, Problem], Array], problem: Problem, wanted: Wanted) -> Greeks:
    return (joint_greeks if problem.assets else differenced_greeks)(replicates, problem, wanted, _BUMP)


def bumped(function: Callable[[Problem, Problem, Any], Any]) -> Callable[[Problem, Any], Any]:
    """`differentiable`, with differences for derivatives of every order."""

    def wrapped(problem: Problem, rest: Any) -> Any:
        problem = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), problem)
        leaves, structure = jax.tree.flatten(problem)
        rebuilt = functools.partial(jax.tree.unflatten, structure)
        value = _differenced(lambda leaves, fixed: function(rebuilt(leaves), *fixed), lambda at: _bumps(rebuilt(at)))
        return value(leaves, lax.stop_gradient((problem, rest)))

    return wrapped


def differentiable(function: Callable[[Problem, Problem, Any], Any]) -> Callable[[Problem, Any], Any]:
    """`function(problem, anchor, rest)` at its own anchor, differentiable twice in either mode, in bounded memory."""

    def wrapped(problem: Problem, rest: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), problem))
        rebuilt = functools.partial(jax.tree.unflatten, structure)

        @jax.custom_jvp
        def value(leaves: list[Array], rest: Any) -> Any:
            return function(rebuilt(leaves), rebuilt(leaves), rest)

        @functools.partial(value.defjvp, symbolic_zeros=True)
        @promoting
        def value_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
            moving, direction = _moving(tangents[0])

            def with_derivatives(leaves: list[Array], rest: Any) -> tuple[Any, Any]:
                def at(shifts: Array) -> tuple[Any, Any]:
                    return (function(rebuilt(_shifted(leaves, moving, shifts)), rebuilt(leaves), rest),) * 2

                return jax.jacfwd(at, has_aux=True)(jnp.zeros(len(direction)))

            derivative, found = _differenced(with_derivatives, lambda leaves: _bumps(rebuilt(leaves)))(*primals)
            return found, jax.tree.map(lambda part: part @ direction, derivative)

        return value(leaves, lax.stop_gradient(rest))

    return wrapped


def _differenced(function: Callable[..., Any], bumps: Callable[[list[Array]], list[Array]]) -> Callable[..., Any]:
    """`function(leaves, rest)`, with central differences for its derivative."""
    function = jax.jit(function)
    wrapped = jax.custom_jvp(function)

    @promoting
    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (leaves, rest), (moving, direction) = primals, _moving(tangents[0])
        sizes = lax.stop_gradient(ravel_pytree([bumps(leaves)[index] for index in moving])[0])
        found = lax.map(lambda shifts: wrapped(_shifted(leaves, moving, shifts), rest), _scenarios(sizes))

        def change(part: Array) -> Array:
            up, down = jnp.split(part[1:], 2)
            return jnp.tensordot(direction / (2 * sizes), jnp.where(up == down, 0.0, up - down), 1)

        return jax.tree.map(lambda part: part[0], found), jax.tree.map(change, found)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _scenarios(sizes: Array) -> Array:
    """No bump, then each bump up, then each bump down."""
    return jnp.concatenate([jnp.zeros((1, len(sizes))), jnp.diag(sizes), -jnp.diag(sizes)])


def _moving(tangents: list[Any]) -> tuple[list[int], Array]:
    moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    return moving, ravel_pytree([tangents[index] for index in moving])[0]


def _shifted(leaves: list[Array], moving: list[int], shifts: Array) -> list[Array]:
    pieces = dict(zip(moving, jnp.split(shifts, np.cumsum([leaves[index].size for index in moving])[:-1]), strict=True))
    return [leaf + pieces[i].reshape(leaf.shape) if i in pieces else leaf for i, leaf in enumerate(leaves)]


def _bumps(problem: Problem) -> list[Array]:
    sizes = jax.tree.map(lambda leaf: 0.03 * jnp.abs(leaf) + 1e-4, problem)
    spot = _spot_bump(problem)
    for name, value in flat_parameters(problem.model).items():
        if domain := declaration(problem.model, name).get("domain"):
            room = jnp.maximum(0.9 * jnp.fmin(value - domain.lower, domain.upper - value), 1e-6)
            sizes = sizes._replace(
                model=with_parameters(sizes.model, {name: jnp.minimum(flat_parameters(sizes.model)[name], room)})
            )
    strike = problem.option.strike * jnp.mean(spot / problem.market.spot)
    return jax.tree.leaves(sizes.with_columns({"spot": spot.reshape(jnp.shape(problem.market.spot)), "strike": strike}))


def _vols(problem: Problem) -> Array:
    return jnp.ravel(problem.model.vols if problem.assets else vol_of(problem.model))


def _spot_bump(problem: Problem) -> Array:
    """A tenth of a standard deviation: small enough to bias gamma by about 0.2%, and large enough to be quiet."""
    std = jnp.maximum(_vols(problem), 0.05) * jnp.sqrt(problem.option.expiry)
    return jnp.minimum(0.1 * std, 0.03) * problem.market.spot
