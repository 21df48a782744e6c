"""The geometric mean of Black-Scholes assets is itself a Black-Scholes asset, so any method for one prices it."""

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.contracts.options import Option
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import differentiate
from jaxopt_pricing.engine.solution import PRICE, Solution, Wanted
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.market import Curve
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.models.black_scholes import BlackScholes
from jaxopt_pricing.models.multi_black_scholes import MultiBlackScholes
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import pytree, replace


def geometric_law(model: MultiBlackScholes) -> tuple[Array, Array]:
    """The geometric mean's vol, and the yield that averaging costs it."""
    vols = jnp.asarray(model.vols)
    variance = jnp.einsum("...i,ij,...j->...", vols, model.correlation, vols) / model.assets**2
    return safe_sqrt(variance), (jnp.mean(vols**2, axis=-1) - variance) / 2


@promoting
def on_one_asset(problem: Problem) -> Problem:
    option, market, model = problem
    vol, drag = geometric_law(model)
    income: Curve | Array
    if isinstance(market.dividend_yield, Curve):
        if jnp.ndim(drag):
            raise InputError("A geometric basket with a yield curve takes one list of vols. Use jax.vmap for a batch.")
        income = replace(market.dividend_yield, rates=market.dividend_yield.rates + drag)
    else:
        income = jnp.mean(market.dividend_yield, axis=-1) + drag
    terms = {name: getattr(option, name) for name in Option.__match_args__}
    return Problem(
        replace(Option(1.0, 1.0, "put"), **terms),
        replace(market, spot=option.level(market.spot), dividend_yield=income),
        replace(BlackScholes(0.0), vol=vol),
    )


@pytree
class OnGeometricMean(Method):
    method: Method

    @property
    def name(self) -> str:
        return self.method.name

    def layout(self, problem: Problem) -> Layout:
        inner = self.method.layout(problem._replace(model=BlackScholes(0.0)))
        shapes = inner.shapes if inner.shared else ((1, 1), (8, 1), (8, 8))
        return inner._replace(shared=set(problem.columns()) - {"strike"}, shapes=shapes, takes="row")

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        return differentiate(lambda at: self.method.solve_block(on_one_asset(at), PRICE), problem, wanted)
