"""Greeks by finite differences, for a pricer that is too large to differentiate, or whose payoff jumps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.batches.blocks import map_each
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks, collect, moved, terms_of
from jaxopt_pricing.engine.solution import Wanted
from jaxopt_pricing.methods.bumps import bumps_of
from jaxopt_pricing.numerics.branching import where_needed
from jaxopt_pricing.numerics.stencils import Stencil, Term

_SCENARIOS_AT_ONCE = 15

# The prices of a bumped problem. Grids and random numbers come from the second problem, which is the anchor.
PriceNear = Callable[[Problem, Problem], Array]


def differenced_greeks(
    price_near: PriceNear, problem: Problem, wanted: Wanted, size: float, is_lean: bool = False
) -> Greeks:
    """For options with one expiry and model. `size` is as for `bumps_of`, and `is_lean` as for a `Stencil`."""
    groups: dict[int, list[Term]] = {}
    for term in terms_of(problem, wanted):
        # Several assets have many bumps. They go in groups, so that each shares all that it leaves alone.
        leaves_paths = all(name.startswith(("spot", "rate", "yield")) for name in term)
        groups.setdefault(0 if leaves_paths or not problem.assets else 1 + ("time" in term), []).append(term)
    found: dict[Term, Array] = {}
    for terms in [terms for terms in groups.values() if terms != [()]] or [[()]]:
        found |= _derivatives(price_near, problem, terms, size, is_lean)
    return collect(problem, wanted, found[()], lambda *term: found[term])


def _derivatives(
    price_near: PriceNear, problem: Problem, terms: list[Term], size: float, is_lean: bool
) -> dict[Term, Array]:
    """The inner inputs change neither a grid's solve nor a model's paths, so all their bumps share one."""

    def parts(term: Term) -> tuple[Term, Term]:
        inner = ("spot", "rate", "yield") if problem.assets else "spot"
        return tuple(n for n in term if not n.startswith(inner)), tuple(n for n in term if n.startswith(inner))

    outer, inner = (Stencil((parts(term)[side] for term in terms), is_lean and not side) for side in (0, 1))
    outer_bumps, inner_bumps = (bumps_of(problem, each.inputs, size) for each in (outer, inner))

    @jax.jit
    def prices(shifts: Array) -> Array:
        at = _moved(problem, outer.inputs, shifts)
        return jax.vmap(lambda own: price_near(_moved(at, inner.inputs, own), problem))(inner.shifts(inner_bumps))

    def unless_unfelt(base: Array, shifts: Array) -> tuple[Array, Array]:
        found = where_needed(_is_felt(problem, outer.inputs, shifts), lambda: prices(shifts), base)
        return jnp.where(shifts.any(), base, found), found

    scenarios = outer.shifts(outer_bumps)
    if problem.assets and "time" not in outer.inputs:  # which moves the steps, so that nothing is shared
        values = map_each(prices, scenarios, max(_SCENARIOS_AT_ONCE // len(inner.nodes), 1))
    else:
        values = lax.scan(unless_unfelt, jnp.zeros_like(jax.eval_shape(prices, scenarios[0])), scenarios)[1]
    table = inner.derivatives(outer.derivatives(values, outer_bumps).swapaxes(0, 1), inner_bumps)
    return {term: table[inner.terms.index(parts(term)[1]), outer.terms.index(parts(term)[0])] for term in [(), *terms]}


def _moved(problem: Problem, names: list[Any], shifts: Array) -> Problem:
    """A model's parameters come last, and move as one vector."""
    plain = [name for name in names if not name.startswith("model.")]
    of_model = {"model": shifts[len(plain) :]} if len(plain) < len(names) else {}
    return moved(problem, dict(zip(plain, shifts, strict=False)) | of_model)


def _is_felt(problem: Problem, names: list[Any], shifts: Array) -> Array:
    """A period that starts after the expiry moves nothing."""
    (option, _, model), count = problem, sum(not name.startswith("model.") for name in names)
    if count == len(names) or not (len(model.period_ends) and model.has_exponent):
        return jnp.array(True)
    models = model, _moved(problem, names, shifts).model
    before, after = (each.characteristic_exponent(jnp.array(1 - 0.5j), option.expiry) for each in models)
    return (before != after) | ~shifts[count:].any()
