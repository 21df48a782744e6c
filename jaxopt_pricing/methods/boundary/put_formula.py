"""What the analytic approximations share. Each is written for a put struck at 1; calls follow by symmetry."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.boundary.symmetry import PutTerms, as_put, unless_plain_american
from jaxopt_pricing.pytrees import is_concrete, replace

# Critical spots are sought down to this log of their share of the strike.
LOWEST_LOG = -18.0


class PutFormula(Method):
    def put(self, put: PutTerms) -> Array:
        """The price of puts with one boundary and a strike of 1. Each term is a vector."""
        raise NotImplementedError

    def critical_spot(self, put: PutTerms) -> Array | None:
        """Where the formula says to exercise today, if it says."""
        return None

    def refusal(self, problem: Problem) -> str | None:
        option, market, _ = problem
        if reason := unless_plain_american(problem):
            return reason
        if is_concrete(market.rate, market.dividend_yield, option.sign):
            rate, income, sign = map(np.asarray, (market.rate, market.dividend_yield, option.sign))
            if np.any((np.maximum(rate, income) < 0) & (sign * (income - rate) > 0)):
                return "it assumes one exercise boundary, and these negative rates give two"
        return None

    def layout(self, problem: Problem) -> Layout:
        return Layout(option_bytes=20_000 + 40 * getattr(self, "steps", 0) ** 2, shapes=((1, 1), (64, 1)))

    def price(self, problem: Problem) -> Array:
        terms, shape = as_put(problem), problem.shape
        found = terms.strike * self.put(_unit_puts(terms, shape)).reshape(shape)
        floor = jnp.maximum(terms.european, terms.strike - terms.spot)
        found = jnp.where(terms.has_one_boundary, jnp.clip(found, floor, terms.strike), terms.european)
        return found * jnp.where(terms.has_two_boundaries, jnp.nan, 1.0)

    def boundary(self, problem: Problem, times: Array, variances: Array | None) -> tuple[Array, Array]:
        option = replace(problem.option, expiry=jnp.maximum(problem.option.expiry - times, 1e-12))
        terms = as_put(problem._replace(option=option))
        level = self.critical_spot(_unit_puts(terms, times.shape))
        if level is None:
            return Method.boundary(self, problem, times, variances)
        level = jnp.where(terms.has_one_boundary, level, jnp.where(terms.has_two_boundaries, jnp.nan, 0.0))
        near = option.strike * jnp.where(option.sign > 0, 1 / level, level)
        return near, jnp.full_like(near, jnp.where(option.sign > 0, jnp.inf, 0.0))


def _unit_puts(terms: PutTerms, shape: tuple[int, ...]) -> PutTerms:
    terms = terms.solvable()._replace(spot=terms.spot / terms.strike, strike=jnp.ones(()))
    return jax.tree.map(lambda term: jnp.broadcast_to(term, shape).ravel(), terms)
