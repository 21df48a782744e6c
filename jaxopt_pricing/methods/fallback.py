"""Two methods as one: the second prices what the first withholds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Sharing
from jaxopt_pricing.engine.sensitivities import Greeks
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.numerics.batching import where_needed
from jaxopt_pricing.pytrees import pytree


@pytree
class WithFallback(Method):
    first: Method
    second: Method

    @property
    def name(self) -> str:
        return self.first.name

    def sharing(self, problem: Problem) -> Sharing | None:
        return self.first.sharing(problem)

    def attempts(self) -> tuple[Method, ...]:
        return *self.first.attempts(), *self.second.attempts()

    def price(self, problem: Problem) -> Array:
        return mended(self.first.price(problem), lambda: self.second.price(problem))

    def greeks(self, problem: Problem) -> Greeks:
        return mended(self.first.greeks(problem), lambda: self.second.greeks(problem))

    def boundary(self, problem: Problem, times: Array, variances: Array | None) -> tuple[Array, Array]:
        return self.second.boundary(problem, times, variances)


def mended(found: Any, again: Callable[[], Any]) -> Any:
    """Prices or Greeks, with those from `again` where the price is NaN. If none is, it is not run."""
    failed = jnp.isnan(jax.tree.leaves(found)[0])

    def chosen(new: Array, old: Array) -> Array:
        return jnp.where(failed.reshape(failed.shape + (1,) * (old.ndim - failed.ndim)), new, old)

    return jax.tree.map(chosen, where_needed(failed.any(), again, found), found)
