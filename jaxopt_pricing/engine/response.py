"""A market in which a model's parameters respond to each move, as they would if it were fitted again."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import moved
from jaxopt_pricing.market import Curve, Driftless, JointMarket, Market
from jaxopt_pricing.models.base import Model, flat_parameters, with_parameters
from jaxopt_pricing.pytrees import Numeric, pytree, replace

INPUTS = "spot", "vol", "time", "rate", "yield"  # the spot's move is in its logarithm


class Response(NamedTuple):
    """Each parameter's derivatives in the `INPUTS`. A contract takes those for the nearest of the `expiries`."""

    expiries: Float[Array, " expiries"]
    first: dict[str, Float[Array, "expiries inputs *periods"]]
    second: dict[str, Float[Array, "expiries inputs inputs *periods"]]
    longest_time: Numeric  # for which they hold

    def after(self, problem: Problem, shifts: dict[str, Numeric]) -> Problem:
        """The problem after these shifts, of which the spot's is a share. The vol moves only through the parameters."""
        plain = {name: shift for name, shift in shifts.items() if name != "vol"}
        option, market, model = moved(problem, plain | {"spot": shifts["spot"] * problem.market.spot})
        return Problem(option, on_same_dates(market, shifts), self.applied(model, problem.option.expiry, shifts))

    def applied(self, model: Model, expiry: Numeric, shifts: dict[str, Numeric]) -> Model:
        x = jnp.stack([jnp.log1p(shifts["spot"]), *(jnp.asarray(shifts.get(name, 0.0), float) for name in INPUTS[1:])])
        own, values = jnp.argmin(jnp.abs(self.expiries - expiry)), flat_parameters(model)
        for name, first in self.first.items():
            change = jnp.tensordot(x, first[own] + jnp.tensordot(x, self.second[name][own], 1) / 2, 1)
            values[name] += change[: len(values[name])] if change.ndim else change  # the model may not be padded
        return with_parameters(model, values)


def on_same_dates(market: Market, shifts: dict[str, Numeric]) -> Market:
    """As time passes, each date keeps its rate and yield."""
    curves = {
        name: replace(curve, times=curve.times - shifts.get("time", 0.0))
        for name in ("rate", "dividend_yield")
        if isinstance(curve := getattr(market, name), Curve)
    }
    return replace(market, **curves)


@pytree
class Responsive(Market):
    """Greeks by differences follow its `response`, and so are market Greeks. No other method looks at it."""

    response: Any = None

    @staticmethod
    def of(market: Market, response: Any) -> "Responsive":
        """A joint market takes a response, or None, for each asset."""
        kinds: dict[type, Any] = {Driftless: _ResponsiveFuture, JointMarket: _ResponsiveJoint}
        kind = kinds.get(type(market), Responsive)
        return replace(object.__new__(kind), **vars(market), response=response)


@pytree
class _ResponsiveFuture(Responsive, Driftless):
    pass


@pytree
class _ResponsiveJoint(Responsive, JointMarket):
    pass
