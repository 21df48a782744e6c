"""Greeks."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import Contract
from jaxopt_pricing.engine.sensitivities import Greeks, as_model
from jaxopt_pricing.engine.solution import DERIVATIVES, Wanted, per_option
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.pytrees import Numeric, is_concrete
from jaxopt_pricing.verbs.evaluation import checked_problem, evaluate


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
    problem, is_book = checked_problem(option, market, model, exotics=True), quantities is not None
    if is_book:
        quantities = checked_quantities(quantities, problem.shape)
    found = evaluate(problem, method, Wanted(_fields(only), replicates=is_book and key is not None), key, shard)
    if is_book:
        found = total(found, quantities)
        found = found._replace(stderr=jax.tree.map(lambda errors: jnp.linalg.norm(errors, axis=-1), found.stderr))

    def with_model(each: Any) -> Any:
        return (
            each._replace(model=as_model(model, each.model, found.price.ndim))
            if each and each.model is not None
            else each
        )

    return with_model(found)._replace(stderr=with_model(found.stderr))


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
