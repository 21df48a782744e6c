"""Derivatives of a simulation.

A vanilla's first derivatives are pathwise, with likelihood ratios for the jumps and with exercise times held fixed.
Pathwise second derivatives miss the kinks, so these are differences of first derivatives on the same random numbers.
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

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks, collect, derivatives, moved, terms_of
from jaxopt_pricing.engine.solution import Wanted
from jaxopt_pricing.methods.bumps import SIMULATED, bumps_of, leaf_bumps
from jaxopt_pricing.methods.differences import PriceNear
from jaxopt_pricing.models.multi_black_scholes import loosened, shortfall
from jaxopt_pricing.numerics.branching import where_needed
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.numerics.stencils import Stencil

_INSIDE = 1e-3  # the least eigenvalue of a correlation matrix whose paths still show its derivatives


def pathwise_greeks(replicates: PriceNear, problem: Problem, wanted: Wanted) -> Greeks:
    """Replicates of one option's Greeks, from those of its price."""
    terms = terms_of(problem, wanted)[1:]
    names, stencil = list(dict.fromkeys(term[0] for term in terms)), Stencil(term[1:] for term in terms)
    bumps, of_pairs = bumps_of(problem, stencil.inputs, SIMULATED), [n for n in names if n.startswith("correlation")]

    @jax.jit
    def in_scenario(scenario: Array, pull: Array) -> tuple[Array, dict[str, Array]]:
        shifts = dict(zip(stencil.inputs, scenario, strict=True))
        base = problem._replace(model=loosened(problem.model, pull)) if of_pairs else problem
        # The best policy depends on the vol, but not on today's spot.
        anchor = moved(base, {name: shift for name, shift in shifts.items() if name.startswith("vol")})
        return derivatives(lambda at: replicates(at, anchor), moved(base, shifts), names)

    def unless_repeated(first: Any, scenario: tuple[Any, Array, Array]) -> tuple[Any, Any]:
        found = where_needed(scenario[0] | (scenario[2] > 0), lambda: in_scenario(*scenario[1:]), first)
        return jax.tree.map(functools.partial(jnp.where, scenario[1].any()), first, found), found

    # One more scenario steps inside the correlation matrices, if the problem is on their edge.
    count, shifts = len(stencil.nodes), jnp.pad(stencil.shifts(bumps), ((0, 1), (0, 0)))
    pull = shortfall(problem.model.correlation, _INSIDE) if of_pairs else 0.0
    nothing, is_own = jax.eval_shape(in_scenario, shifts[0], bumps.sum()), np.arange(count + 1) < count
    scenarios = is_own, shifts, jnp.where(is_own, 0.0, pull)
    prices, first = lax.scan(unless_repeated, jax.tree.map(jnp.zeros_like, nothing), scenarios)[1]

    def derivative(name: str, *along: str) -> Array:
        if not along:
            return first[name][-1 if name in of_pairs else 0]
        return stencil.derivatives(first[name][:count], bumps)[stencil.terms.index(along)]

    return collect(problem, wanted, prices[0], derivative)


def bumped(function: Callable[[Problem, Problem, Any], Any]) -> Callable[[Problem, Any], Any]:
    """`differentiable`, with differences for derivatives of every order."""

    def wrapped(problem: Problem, rest: Any) -> Any:
        leaves, structure = jax.tree.flatten(problem := jax.tree.map(lambda leaf: jnp.asarray(leaf, float), problem))
        value = _differenced(lambda leaves, fixed: function(jax.tree.unflatten(structure, leaves), *fixed), structure)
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
            moving, direction = _moving(structure, tangents[0])

            def with_derivatives(leaves: list[Array], rest: Any) -> tuple[Any, Any]:
                def at(shifts: Array) -> tuple[Any, Any]:
                    return (function(rebuilt(_shifted(structure, leaves, moving, shifts)), rebuilt(leaves), rest),) * 2

                return jax.jacfwd(at, has_aux=True)(jnp.zeros(len(direction)))

            derivative, found = _differenced(with_derivatives, structure)(*primals)
            return found, jax.tree.map(lambda part: part @ direction, derivative)

        return value(leaves, lax.stop_gradient(rest))

    return wrapped


def _differenced(function: Callable[..., Any], structure: Any) -> Callable[..., Any]:
    """`function(leaves, rest)`, with differences for its derivative. The leaves are those of a problem."""
    wrapped = jax.custom_jvp(jax.jit(function))

    @promoting
    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (leaves, rest), (moving, direction) = primals, _moving(structure, tangents[0])
        every = leaf_bumps(jax.tree.unflatten(structure, leaves), SIMULATED)
        bumps = jnp.hstack([every[index].reshape(2, -1) for index in moving])
        stencil = Stencil((place,) for place in range(len(direction)))
        found = lax.map(
            lambda shifts: wrapped(_shifted(structure, leaves, moving, shifts), rest), stencil.shifts(bumps)
        )
        changes = jax.tree.map(lambda part: jnp.tensordot(direction, stencil.derivatives(part, bumps)[1:], 1), found)
        return jax.tree.map(lambda part: part[0], found), changes

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _names(structure: Any) -> list[str]:
    places = jax.tree.unflatten(structure, range(structure.num_leaves))
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(places)]


def _moving(structure: Any, tangents: list[Any]) -> tuple[list[int], Array]:
    """What a model has fitted is no input of its own, since it follows from the others."""
    is_free = ["_fitted" not in name for name in _names(structure)]
    moving = [at for at, tangent in enumerate(tangents) if is_free[at] and not isinstance(tangent, SymbolicZero)]
    return moving, ravel_pytree([tangents[index] for index in moving])[0]


def _shifted(structure: Any, leaves: list[Array], moving: list[int], shifts: Array) -> list[Array]:
    pieces = dict(zip(moving, jnp.split(shifts, np.cumsum([leaves[index].size for index in moving])[:-1]), strict=True))
    leaves = [leaf + pieces[i].reshape(leaf.shape) if i in pieces else leaf for i, leaf in enumerate(leaves)]
    names, problem = _names(structure), jax.tree.unflatten(structure, leaves)
    if not any(".source." in names[at] or names[at].endswith(".mixing") for at in moving):
        return leaves
    return jax.tree.leaves(problem._replace(model=problem.model.refitted()))
