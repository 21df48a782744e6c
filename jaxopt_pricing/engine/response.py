"""A market in which a model's parameters respond to each move, as they would if it were fitted again."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import moved
from jaxopt_pricing.market import Curve, Driftless, Market
from jaxopt_pricing.models.base import flat_parameters, with_parameters
from jaxopt_pricing.pytrees import Numeric, pytree, replace

INPUTS = "spot", "vol", "time", "rate", "yield"  # the spot's move is in its logarithm


class Response(NamedTuple):
    """Each parameter's derivatives in the `INPUTS`. A contract takes those for the nearest of the `expiries`."""

    expiries: Float[Array, " expiries"]
    first: dict[str, Float[Array, "expiries inputs *periods"]]
    second: dict[str, Float[Array, "expiries inputs inputs *periods"]]
    longest_time: Numeric  # for which they hold

    def after(self, problem: Problem, shifts: dict[str, Numeric]) -> Problem:
        """The problem after these shifts. The vol moves only through the parameters, and each date keeps its rates."""
        plain = {name: shift for name, shift in shifts.items() if name != "vol"}
        option, market, model = moved(problem, plain | {"spot": shifts["spot"] * problem.market.spot})
        curves = {
            name: replace(curve, times=curve.times - shifts.get("time", 0.0))
            for name in ("rate", "dividend_yield")
            if isinstance(curve := getattr(market, name), Curve)
        }
        x = jnp.stack([jnp.log1p(shifts["spot"]), *(jnp.asarray(shifts.get(name, 0.0), float) for name in INPUTS[1:])])
        own, values = jnp.argmin(jnp.abs(self.expiries - problem.option.expiry)), flat_parameters(model)
        for name, first in self.first.items():
            change = jnp.tensordot(x, first[own] + jnp.tensordot(x, self.second[name][own], 1) / 2, 1)
            values[name] += change[: len(values[name])] if change.ndim else change  # the model may not be padded
        return Problem(option, replace(market, **curves), with_parameters(model, values))


@pytree
class Responsive(Market):
    """Greeks by differences follow its `response`, and so are market Greeks. No other method looks at it."""

    response: Any = None

    @staticmethod
    def of(market: Market, response: Response) -> "Responsive":
        kind = _ResponsiveFuture if isinstance(market, Driftless) else Responsive
        return replace(object.__new__(kind), **vars(market), response=response)


@pytree
class _ResponsiveFuture(Responsive, Driftless):
    pass
