"""American options under Black-Scholes, from the integral equation for the exercise boundary."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.batches.rows import Layout, on_block
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks, differentiate_singly
from jaxopt_pricing.engine.solution import Solution, Status, Wanted
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.boundary import put_boundary
from jaxopt_pricing.methods.boundary.put_boundary import Put, Scheme
from jaxopt_pricing.methods.boundary.put_premium import premium
from jaxopt_pricing.methods.boundary.symmetry import PutTerms, as_put, unless_plain_american
from jaxopt_pricing.methods.lattice.finite_difference import FiniteDifference
from jaxopt_pricing.pytrees import is_concrete, pytree, replace, static

SCHEMES = {
    "fast": Scheme(nodes=5, points=4, premium_points=14, tolerance=0.02, normal_degree=10),
    "accurate": Scheme(nodes=8, points=10, premium_points=28, tolerance=0.006, normal_degree=13),
    "fine": Scheme(nodes=14, points=24, premium_points=80, tolerance=0.001, normal_degree=13),
}
# Past these, a scheme can miss its accuracy: the variance and the carry over the life, and the drift in standard
# deviations.
_LIMITS = {"fast": (2.0, 0.6, 2.0), "accurate": (4.0, 1.0, np.inf)}
_TOLERANCES = {"fast": 3e-5, "accurate": 2e-6, "fine": 1e-6}  # of the spot or the strike
_LEAST_CARRY = 0.03  # below which the premium is too small for the drift to matter
BOUNDARY_COLUMNS = frozenset({"expiry", "kind", "rate", "dividend_yield", "model.vol"})
_SHAPES = (1, 1), (128, 1), (1024, 1), (16, 32), (8, 1024)


@pytree
class AndersenLake(Method):
    """The boundary by spectral collocation, then the premium by quadrature (Andersen, Lake and Offengenden 2016).

    Straddles, and options whose negative rates give two boundaries, go one by one to `FiniteDifference`.

    Args:
        accuracy: "fast", "accurate" or "fine", for errors under 3e-5, 2e-6 and 1e-6 of the spot or the strike. They are
            usually a hundredth of that. An option too long or too volatile for the first two is given the third.

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", "american")
    >>> print(f"{jp.price(put, jp.Market(40, 0.07), jp.BlackScholes(0.3), jp.AndersenLake('fast')):.3f}")
    7.976
    """

    accuracy: str = static("accurate")

    def __post_init__(self) -> None:
        domains.check_choice("accuracy", self.accuracy, SCHEMES)

    def refusal(self, problem: Problem) -> str | None:
        return unless_plain_american(problem, straddles=True)

    def levels(self, problem: Problem) -> tuple[Method, ...]:
        option, market, _ = problem
        first = (OneBoundary(self.accuracy, has_finer=True),) * (self.accuracy in _LIMITS)
        # Two boundaries need both rates negative. Without them there is no grid to compile.
        has_one = any(
            is_concrete(rate) and (np.asarray(rate) >= 0).all() for rate in (market.rate, market.dividend_yield)
        )
        return *first, OneBoundary("fine"), *(TwoBoundaries(),) * (option.has_straddles or not has_one)


@pytree
class TwoBoundaries(Method):
    """The last level of `AndersenLake`, for the few options that need a grid."""

    name = "AndersenLake"

    def layout(self, problem: Problem) -> Layout:
        return FiniteDifference().layout(problem)

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        found = FiniteDifference().solve(problem, wanted)
        return found._replace(status=jnp.where(needs_grid(problem), found.status, jnp.int8(Status.INACCURATE)))

    def boundary(self, problem: Problem, times: Array, variances: Array | None) -> tuple[Array, Array]:
        rare = needs_grid(problem)
        usual, on_grid = (
            each.boundary(problem, times, variances) for each in (OneBoundary("fine"), FiniteDifference())
        )
        return jnp.where(rare, on_grid[0], usual[0]), jnp.where(rare, on_grid[1], usual[1])


@pytree
class OneBoundary(Method):
    """A level of `AndersenLake`: one scheme, for calls and puts that have at most one exercise boundary."""

    name = "AndersenLake"
    accuracy: str = static()
    has_finer: bool = static(False)  # which takes the options beyond this scheme's limits

    def refusal(self, problem: Problem) -> str | None:
        return unless_plain_american(problem)

    def layout(self, problem: Problem) -> Layout:
        nodes, points, premium_points, _, _ = SCHEMES[self.accuracy]
        return Layout(BOUNDARY_COLUMNS, 64 * nodes * points, 20 * premium_points, _SHAPES)

    def suits(self, terms: PutTerms) -> Array:
        """Whether the scheme keeps its stated error."""
        if not self.has_finer:
            return jnp.array(True)
        (variance, carry, drift), (_, _, rate, q, vol, expiry) = _LIMITS[self.accuracy], terms
        paid = jnp.maximum(rate, jnp.abs(q)) * expiry
        is_swept = ((rate - q) ** 2 * expiry > (drift * vol) ** 2) & (paid > _LEAST_CARRY)
        return ~terms.has_one_boundary | ((vol**2 * expiry <= variance) & (paid <= carry) & ~is_swept)

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        scheme = SCHEMES[self.accuracy]

        def prices_of(rows: Problem) -> Array:
            terms = _by_column(rows)
            return put_price(scheme, terms, put_boundary.depths(scheme, unit_put(terms)))[0].T

        def greeks_of(rows: Problem) -> Greeks:
            depth_near = put_boundary.expansion(scheme, unit_put(_by_column(rows)))

            def price_near(moved: Problem, for_greeks: bool = True) -> Array:
                terms = _by_column(moved)
                return put_price(scheme, terms, depth_near(unit_put(terms)), for_greeks)[0].T

            return differentiate_singly(price_near, rows, wanted)._replace(price=price_near(rows, for_greeks=False))

        values = on_block(prices_of if wanted.greeks is None else greeks_of, problem, BOUNDARY_COLUMNS)
        bound = _TOLERANCES[self.accuracy] * jnp.maximum(problem.market.spot, problem.option.strike)
        return Solution.of(values, jnp.where(self.suits(as_put(problem)) & ~needs_grid(problem), bound, jnp.inf))

    def boundary(self, problem: Problem, times: Array, variances: Array | None) -> tuple[Array, Array]:
        left = problem.option.expiry - times
        terms = as_put(problem._replace(option=replace(problem.option, expiry=jnp.maximum(left, 1e-12))))
        put = unit_put(terms)
        depth = put_boundary.depths(SCHEMES[self.accuracy], put)[-1]
        level = jnp.where(terms.has_one_boundary, jnp.exp(put.log_limit - jnp.where(left > 0, depth, 0.0)), 0.0)
        is_call, strike = problem.option.sign > 0, problem.option.strike
        near = jnp.where(is_call, strike / level, strike * level)
        return near, jnp.full_like(near, jnp.where(is_call, jnp.inf, 0.0))


def needs_grid(problem: Problem) -> Array:
    return as_put(problem).has_two_boundaries | (problem.option.sign == 0)


def unit_put(terms: PutTerms) -> Put:
    terms = terms.solvable()
    return Put(*map(jnp.ravel, jnp.broadcast_arrays(terms.rate, terms.dividend_yield, terms.vol, terms.expiry)))


def put_price(scheme: Scheme, terms: PutTerms, depth: Array, for_greeks: bool = False) -> tuple[Array, Array]:
    """The prices of (members, puts) with this boundary, and how far each log spot lies above it."""
    put, log_spot = unit_put(terms), jnp.log(terms.spot / terms.strike)
    clearance = log_spot - put.log_limit + depth[-1]
    added = terms.strike * premium(scheme, put, depth, log_spot, for_greeks)
    held = terms.european + jnp.where(terms.has_one_boundary & ~(added < 0), added, 0.0)
    payoff = terms.strike - terms.spot
    return jnp.where((terms.has_one_boundary & (clearance <= 0)) | (held < payoff), payoff, held), clearance


def _by_column(rows: Problem) -> PutTerms:
    return PutTerms(*map(jnp.transpose, as_put(rows)))
