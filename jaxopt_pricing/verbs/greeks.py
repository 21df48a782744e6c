"""Greeks."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.batches import route
from jaxopt_pricing.batches.rows import Layout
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
from jaxopt_pricing.engine.solution import DERIVATIVES, PRICE, Solution, Status, Wanted, per_option
from jaxopt_pricing.engine.today import solve_today
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree
from jaxopt_pricing.verbs.price import Pricing, evaluate, reported
from jaxopt_pricing.verbs.problems import checked_problem

_ADJOINT_MEMORY = 10  # times a price's: reverse mode keeps each step's values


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
        found = _of_book(problem, method, checked_fields(only), quantities, key, shard)
    else:
        found = evaluate(problem, method, Wanted(checked_fields(only)), key, shard)
    return with_models(found, model)


def with_models(found: Greeks, model: Model) -> Greeks:
    """With each dict of sensitivities to the parameters as a model."""

    def with_model(each: Any) -> Any:
        return (
            each._replace(model=as_model(model, each.model, found.price.ndim))
            if each and each.model is not None
            else each
        )

    return with_model(found)._replace(stderr=with_model(found.stderr))


def prepare(option: Contract, market: Market, model: Model, method: Method | None = None) -> None:
    """Start on another core to compile the price of vanillas like these."""
    problem = checked_problem(option, market, model)
    route.compile_ahead(Pricing(choose(problem, method)[0], PRICE), problem)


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
    kernels, others = list(map(_Adjoint, levels)), tuple(name for name in fields if name != "model")
    prices, shares = reported(route.refine(kernels, problem, quantities, shard=shard), levels[0])
    price, model = total(prices, quantities), total(shares, quantities)
    model = jax.tree.map(lambda each: each + 0 * price, model)  # NaN if the price is
    return summed(others)._replace(model=model) if others else Greeks(price, model=model)


@pytree
class _Adjoint:
    """The kernel for a book's sensitivities to every parameter, by one reverse pass through each row.

    A row's total is shared among the options that it counts, so that one which needs a finer level counts only there.
    """

    needs_key = False
    method: Method

    def layout(self, problem: Problem) -> Layout:
        return self.method.layout(problem).times(_ADJOINT_MEMORY)

    def __call__(self, block: Problem, quantities: Array) -> Solution:
        return self.layout(block).apply(self._on_row, block, quantities)

    def _on_row(self, row: Problem, quantities: Array) -> Solution:
        def prices(shifts: Array) -> tuple[Array, Array]:
            return solve_today(self.method.solve, moved(row, {"model": shifts}), PRICE)[::2]

        values, pull, status = jax.vjp(prices, jnp.zeros(len(parameter_shifts(row.model))), has_aux=True)
        held = jnp.where(status == Status.OK, quantities, 0.0)
        per_unit = jnp.where(held != 0, pull(held)[0][:, None] * jnp.sign(held) / jnp.abs(held).sum(), 0.0)
        return Solution((values, by_parameter(row.model, per_unit)), None, status)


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


def checked_fields(only: str | Iterable[str] | None) -> tuple[str, ...]:
    names = list(
        DERIVATIVES if only is None else only if isinstance(only, Iterable) and type(only) is not str else [only]
    )
    for name in names:
        domains.check_choice("only", name, ("price", *DERIVATIVES))
    return tuple(name for name in DERIVATIVES if name in names)
