"""Prices."""

from jax import Array

from jaxopt_pricing.contracts.options import Contract
from jaxopt_pricing.engine.solution import PRICE
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.verbs.evaluation import checked_problem, evaluate


def price(
    option: Contract,
    market: Market,
    model: Model,
    method: Method | None = None,
    *,
    key: Array | None = None,
    shard: bool = False,
) -> Array:
    """The price of each option, in the shape to which the numeric fields of the three inputs broadcast.

    Args:
        option, market, model: what is priced, where, and under which dynamics.
        method: by default, the fastest deterministic one that applies, or for an exotic that has none, `MonteCarlo`.
        key: a JAX random key, which only a simulation needs.
        shard: spread the options, or a simulation's paths, over all devices.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.price(jp.Option(100, 1, 'call'), jp.Market(100, 0.05), jp.BlackScholes(0.2)):.4f}")
    10.4506
    """
    return evaluate(checked_problem(option, market, model, exotics=True), method, PRICE, key, shard)
