"""Prices, and what every pricing verb does: run a method's levels, and say where they fell short."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.core import Tracer

from jaxopt_pricing.batches import route
from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.contracts.options import Contract
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.solution import PRICE, Solution, Status, Wanted
from jaxopt_pricing.engine.today import solve_today
from jaxopt_pricing.errors import AccuracyWarning, warn
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.pytrees import pytree, static
from jaxopt_pricing.verbs.problems import checked_problem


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


@pytree
class Pricing:
    """The kernel for one level of a method. Its status stands in for the error."""

    method: Method
    wanted: Wanted = static(PRICE)

    @property
    def needs_key(self) -> bool:
        return self.method.needs_key

    def layout(self, problem: Problem) -> Layout:
        layout = self.method.layout(problem)
        layout = layout._replace(periods=0) if self.wanted.moves("model") else layout  # each spare one would cost
        return layout.times(1 + len(self.wanted.greeks)) if self.wanted.greeks else layout

    def __call__(self, block: Problem) -> Solution:
        return solve_today(self.method.solve_block, block, self.wanted)._replace(error=None)


def evaluate(
    problem: Problem, method: Method | None, wanted: Wanted, key: Array | None = None, shard: bool = False
) -> Any:
    """What is wanted of each option, or NaN with a warning where no level of the method is accurate."""
    levels = choose(problem, method, key, shard)
    return route.delivered(reported(solve(problem, levels, wanted, shard), levels[0]), problem)


def solve(problem: Problem, levels: Sequence[Method], wanted: Wanted, shard: bool = False) -> Solution:
    return route.refine([Pricing(level, wanted) for level in levels], problem, shard=shard)


def reported(solution: Solution, method: Method) -> Any:
    if isinstance(status := solution.status, Tracer) or not status.any():
        return solution.values
    if failed := np.count_nonzero(status == int(Status.INACCURATE)):
        warn(
            f"{method.name} could not reach its accuracy for {failed} of {status.size} options, "
            "so their results are NaN. Check the inputs, or try another method.",
            AccuracyWarning,
        )
    if rough := np.count_nonzero(status == int(Status.ROUGH)):
        warn(
            f"Gamma, vanna, volga or charm is NaN for {rough} of {status.size} options: "
            "today's variance is so low beside xi that no grid can resolve their exercise boundary.",
            AccuracyWarning,
        )
    return solution.values
