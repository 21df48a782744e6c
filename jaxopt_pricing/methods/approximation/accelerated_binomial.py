"""The accelerated binomial method (Breen 1991)."""

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import Bermudan
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.approximation.geske_johnson import from_three
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.boundary.symmetry import unless_plain_american
from jaxopt_pricing.methods.lattice.binomial import Binomial
from jaxopt_pricing.pytrees import pytree, replace, static


@pytree
class AcceleratedBinomial(Method):
    """Extrapolation from trees with one, two and three exercise dates. `steps` is rounded up to a multiple of 12.

    With `extrapolation="chang-chung-stapleton"` they have one, two and four, so that their dates are nested.

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", "american"), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.AcceleratedBinomial()):.1f}")
    8.1
    """

    steps: int = static(240)
    extrapolation: str = static("geske-johnson")

    def __post_init__(self) -> None:
        domains.check_count("steps", self.steps)
        domains.check_choice("extrapolation", self.extrapolation, ("geske-johnson", "chang-chung-stapleton"))

    @property
    def tree(self) -> Binomial:
        return Binomial(self.steps + -self.steps % 12)

    def refusal(self, problem: Problem) -> str | None:
        return unless_plain_american(problem, straddles=True)

    def levels(self, problem: Problem) -> tuple[Method, ...]:
        self.tree.levels(problem)  # which raises if the vol is too low
        return (self,)

    def price(self, problem: Problem) -> Array:
        nested = self.extrapolation == "chang-chung-stapleton"
        one, two, more = (
            self.tree.price(problem._replace(option=replace(problem.option, exercise=Bermudan(dates))))
            for dates in (1, 2, 3 + nested)
        )
        value = more + (5 * (more - two) - (two - one)) / 3 if nested else from_three(one, two, more)
        return jnp.maximum(jnp.maximum(value, more), problem.option.payoff(problem.market.spot))
