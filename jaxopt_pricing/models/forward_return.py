"""The law of a return that starts in the future."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.numerics.branching import where_needed
from jaxopt_pricing.pytrees import Numeric, pytree, replace, static


@pytree
class ForwardReturn(Model):
    """X(start + t) - X(start), under a `model` that gives its dynamics. The variance at the start is averaged over.

    If it is `in_shares`, each path weighs as much as its spot at the start.
    """

    model: Any
    start: Numeric = domains.within(domains.NON_NEGATIVE)
    in_shares: bool = static(False)

    def padded(self, periods: int = 0) -> Self:
        return replace(self, model=self.model.padded(periods))

    def characteristic_exponent(self, u: Array, t: Array) -> Array:
        model, start, end = self.model, self.start, self.start + t
        edges = jnp.concatenate([jnp.zeros(1), jnp.maximum(model.period_ends, 0.0), jnp.array([jnp.inf])])
        zeros = jnp.zeros(jnp.broadcast_shapes(u.shape, jnp.shape(end)), complex)

        def through(later: tuple[Array, Array], period: Array) -> tuple[Array, Array]:
            (constant, loading), (variance, jump_exponent) = later, model.dynamics(period)
            low, middle, high = (jnp.clip(time, edges[period], edges[period + 1]) for time in (0.0, start, end))
            if variance is not None:
                within, loading = variance.riccati(u, high - middle, loading)
                before, loading = variance.riccati(zeros - 1j * self.in_shares, middle - low, loading)
                constant += within + before
            return constant + (high - middle) * jump_exponent(u), loading

        def step_back(later: tuple[Array, Array], period: Array) -> tuple[Any, None]:
            return where_needed(jnp.any(end > edges[period]), lambda: through(later, period), later), None

        constant, loading = lax.scan(step_back, (zeros, zeros), jnp.arange(len(edges) - 1), reverse=True)[0]
        if (moves := model.scheduled_moves) is not None:

            def add(total: Array, move: tuple[Array, Array]) -> tuple[Array, None]:
                return total + jnp.where(move[1], moves.exponent(u, move[0]), 0), None

            constant = lax.scan(add, constant, (jnp.arange(len(moves.times)), moves.are_between(start, end)))[0]
        return constant + loading * model.initial_variance
