"""Greeks."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import Contract
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import (
    Greeks,
    as_model,
    by_parameter,
    has_many_parameters,
    moved,
    parameter_shifts,
)
from jaxopt_pricing.engine.solution import DERIVATIVES, PRICE, Wanted, per_option
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.execution.books import solve_book
from jaxopt_pricing.execution.running import compile_ahead
from jaxopt_pricing.execution.tiling import standardised
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.pytrees import Numeric, is_concrete
from jaxopt_pricing.verbs.evaluation import checked_problem, evaluate, reported, solve


def greeks(
    option: Contract,
    market: Market,
    model: Model,
    method: Method | None = None,
    *,
    key: Array | None = None,
    shard: bool = False,
    only: str | Iterable[str] | None = None,
    quantities: Numeric = None,
) -> Greeks:
    """The price, the Greeks and the sensitivity to every model parameter, for each option or for a book.

    A basket's Greeks to its spots and vols have the assets on a last axis. Under `Joint`, gamma has them on two,
    with the cross-gammas, and `model` holds only the sensitivity to each pair's `correlation`. A simulation also fills
    in `stderr`.

    Args:
        option, market, model, method, key, shard: as for `price`.
        only: the fields to compute besides the price, where "model" names the sensitivities to the parameters. The
            others are None, and cost nothing.
        quantities: how many of each option are held. Each field is then the sum over the book.

    >>> import jaxopt_pricing as jp
    >>> calls = jp.Option([100, 110], 1, "call"), jp.Market(100, 0.05), jp.BlackScholes(0.2)
    >>> print(jp.greeks(*calls).delta.round(4))
    [0.6368 0.4496]
    >>> print(f"{jp.greeks(*calls, only='delta', quantities=[10, -10]).delta:.2f}")
    1.87
    """
    problem = checked_problem(option, market, model, exotics=True)
    if quantities is not None:
        quantities = checked_quantities(quantities, problem.shape)
        found = _of_book(problem, method, _fields(only), quantities, key, shard)
    else:
        found = evaluate(problem, method, Wanted(_fields(only)), key, shard)

    def with_model(each: Any) -> Any:
        return (
            each._replace(model=as_model(model, each.model, found.price.ndim))
            if each and each.model is not None
            else each
        )

    return with_model(found)._replace(stderr=with_model(found.stderr))


def prepare_greeks(option: Contract, market: Market, model: Model, only: Iterable[str] | None = None) -> None:
    """Start on another core to compile what `greeks` will need for vanillas like these."""
    problem = checked_problem(option, market, model)
    compile_ahead(choose(problem, None)[0], problem, Wanted(_fields(only)))


def _of_book(
    problem: Problem,
    method: Method | None,
    fields: tuple[str, ...],
    quantities: Numeric,
    key: Array | None,
    shard: bool,
) -> Greeks:
    def summed(fields: tuple[str, ...]) -> Greeks:
        found = total(evaluate(problem, method, Wanted(fields, replicates=key is not None), key, shard), quantities)
        return found._replace(stderr=jax.tree.map(lambda errors: jnp.linalg.norm(errors, axis=-1), found.stderr))

    levels = choose(problem, method, key, shard)
    if not ("model" in fields and levels[0].has_adjoint and has_many_parameters(problem.model) and quantities.size):
        return summed(fields)
    found, others = _by_adjoint(problem, levels, quantities, shard), tuple(name for name in fields if name != "model")
    return summed(others)._replace(model=found.model) if others else found


def _by_adjoint(problem: Problem, levels: Sequence[Method], quantities: Numeric, shard: bool) -> Greeks:
    """A book's price and its sensitivities to the parameters."""
    if is_concrete(problem, quantities) and not shard:
        problem = standardised(problem)
        solution, to_parameters = solve_book(levels, problem, quantities)
        price = total(reported(solution, levels[0]), quantities)
    else:

        def value(shifts: Array) -> Array:
            return total(
                reported(solve(moved(problem, {"model": shifts}), levels, PRICE, shard), levels[0]), quantities
            )

        price, to_parameters = jax.value_and_grad(value)(jnp.zeros(len(parameter_shifts(problem.model))))
    return Greeks(price, model=by_parameter(problem.model, to_parameters + 0 * price))  # NaN if the price is


def checked_quantities(quantities: Numeric, shape: tuple[int, ...]) -> Numeric:
    quantities = domains.REAL.check("quantities", quantities)
    if domains.broadcast_shape({"quantities": np.shape(quantities), "the options": shape}) != shape:
        raise InputError(
            f"quantities has shape {np.shape(quantities)}, but the options have {shape}: give one for each."
        )
    return (np if is_concrete(quantities) else jnp).broadcast_to(quantities, shape)


def total(values: Any, quantities: Numeric) -> Any:
    """Each array summed over a book. What is not held counts for nothing, even if it has no price."""
    numbers = np if is_concrete(values, quantities) else jnp  # NumPy compiles nothing for a new size of book

    def summed(each: Numeric) -> Array:
        each, held = numbers.asarray(each), per_option(quantities, each)
        terms = held.astype(each.dtype) * numbers.where((held == 0) & numbers.isnan(each), 0, each)
        return jax.device_put(terms.sum(axis=tuple(range(quantities.ndim))))

    return jax.tree.map(summed, values)


def _fields(only: str | Iterable[str] | None) -> tuple[str, ...]:
    names = list(
        DERIVATIVES if only is None else only if isinstance(only, Iterable) and type(only) is not str else [only]
    )
    for name in names:
        domains.check_choice("only", name, ("price", *DERIVATIVES))
    return tuple(name for name in DERIVATIVES if name in names)
