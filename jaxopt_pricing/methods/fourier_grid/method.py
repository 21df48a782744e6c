"""American and Bermudan options under stochastic variance and jumps."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.engine.exercise import boundary_at, extrapolated, near_and_far
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Sharing, map_options, map_rows
from jaxopt_pricing.engine.timeline import Timeline, event_count, timeline
from jaxopt_pricing.methods.base import Method, unmet
from jaxopt_pricing.methods.fourier.lewis import Fourier
from jaxopt_pricing.methods.fourier_grid.plan import choose_grid, premium_ceiling, spacing_error, span
from jaxopt_pricing.methods.fourier_grid.sweep import sweep
from jaxopt_pricing.models.heston import SquareRootVariance
from jaxopt_pricing.pytrees import known_values, pytree, replace, static


class Size(NamedTuple):
    nodes: int
    variances: int
    steps: int


class Preset(NamedTuple):
    tolerance: float  # as a share of the larger of spot and strike
    ladder: tuple[Size, ...]  # each expiry takes the first size that resolves its distribution
    one_factor: Size


PRESETS = {
    "fast": Preset(2e-4, (Size(160, 15, 20), Size(640, 21, 32), Size(2560, 25, 40)), Size(2048, 1, 32)),
    "standard": Preset(2e-5, (Size(432, 33, 48), Size(1280, 41, 80), Size(5120, 49, 112)), Size(8192, 1, 160)),
    "accurate": Preset(5e-6, (Size(1024, 57, 128), Size(4096, 65, 192), Size(10240, 73, 256)), Size(32768, 1, 400)),
}
# The error estimates are good to a small factor, so a price is withheld only when they are clearly too large.
_MARGIN = 5.0


@pytree
class FourierGrid(Method):
    """A backward solve on a grid of log-moneyness and variance. One solve serves every strike of an expiry.

    `accuracy` is "fast", "standard" or "accurate", for errors of about 2e-4, 2e-5 and 5e-6 of the spot. The grid grows
    for sharply peaked distributions. Where the estimated error is still five times too large, the price is NaN.
    """

    accuracy: str = static("standard")

    def __post_init__(self) -> None:
        domains.check_choice("accuracy", self.accuracy, PRESETS)

    def refusal(self, problem: Problem) -> str | None:
        if not (isinstance(problem.model, SquareRootVariance) or problem.model.independent_increments):
            return "it needs Heston's variance, or a model with independent increments"
        return unmet(problem, styles=("european", "american", "bermudan"))

    def sharing(self, problem: Problem) -> Sharing:
        # A cash dividend does not scale with the strike, so then each option needs its own solve.
        free = {"spot", "strike"} if problem.market.dividends is None else set()
        return Sharing(set(problem.columns()) - free, row_cost=10_000)

    def specialized(self, problem: Problem) -> Method:
        known = known_values(_per_unit(problem))
        if known is None or not isinstance(problem.model, SquareRootVariance) or not math.prod(problem.shape):
            return self
        with jax.ensure_compile_time_eval():
            rungs = np.asarray(_rungs(self, known))
        return PrunedGrid(self.accuracy, tuple(range(rungs.min(), rungs.max() + 1)))

    def sizes(self, problem: Problem) -> tuple[Size, ...]:
        preset = PRESETS[self.accuracy]
        return preset.ladder if isinstance(problem.model, SquareRootVariance) else (preset.one_factor,)

    def plan(self, row: Problem) -> tuple[Array, Array, Array]:
        """The ends of one row's grid, the first of the sizes that is fine enough, and its likely error."""
        limits, sizes = span(row), self.sizes(row)
        errors = spacing_error(row, limits, np.array([size.nodes for size in sizes]))
        # A large premium also needs more time steps.
        steps = np.array([size.steps for size in sizes]) / PRESETS[self.accuracy].ladder[0].steps
        few_steps = (premium_ceiling(row) > 0.15 * steps**2) & (row.option.style == "american")
        rung = jnp.sum(((errors > 0.75 * PRESETS[self.accuracy].tolerance) | few_steps)[:-1])
        return limits, rung, errors[rung]

    def price(self, problem: Problem) -> Array:
        preset, shared = PRESETS[self.accuracy], self.sharing(problem).columns
        solvers = [functools.partial(_solve, size) for size in self.sizes(problem)]

        def holding_premiums(row: Problem) -> tuple[Array, ...]:
            row = row.with_columns({name: c[0, 0] if name in shared else c[0] for name, c in row.columns().items()})
            option, market, _ = row
            y = jnp.log(market.spot / option.strike) + market.log_growth(option.expiry)
            limits, rung, error = self.plan(_per_unit(row))
            fine, coarse = lax.switch(rung, solvers, _per_unit(row), limits, y)
            return fine[None], coarse[None], jnp.full_like(y, error)[None]

        option, market, _ = problem
        *premiums, error = map_rows(holding_premiums, problem, shared, chunk=1)
        european = Fourier().price(problem._replace(market=replace(market, dividends=None)))
        holds = [european + option.strike * market.discount(option.expiry) * premium for premium in premiums]
        payoff, american = option.payoff(market.spot), option.style == "american"
        value = extrapolated(holds, [4 / 3, -1 / 3], payoff, american)
        if market.dividends is None:
            value += lax.stop_gradient(jnp.maximum(european - value, 0.0))
        fine, coarse = (jnp.maximum(hold, payoff * american) for hold in holds)
        error += jnp.abs(fine - coarse) / (6 * jnp.maximum(market.spot, option.strike))
        return value * jnp.where(error < _MARGIN * preset.tolerance, 1.0, jnp.nan)

    def boundary(self, problem: Problem, times: Array, variances: Array | None) -> tuple[Array, Array]:
        preset, stochastic = PRESETS[self.accuracy], isinstance(problem.model, SquareRootVariance)
        size = preset.ladder[1] if stochastic else preset.one_factor

        def boundary_of(one: Problem) -> tuple[Array, Array]:
            option, _, model = one
            wanted = jnp.zeros(1) if not stochastic else jnp.atleast_1d(model.v0) if variances is None else variances
            grid = choose_grid(one, span(one), size.nodes, size.variances, wanted.max())
            steps = timeline(one, 5 * size.steps)
            _, low, high = sweep(one, grid, steps, plain_dates=True)
            variance = grid.variances if stochastic else getattr(model, "vol", 0.0) ** 2
            deviation = jnp.sqrt(variance * (steps.end - steps.start)[:, None]) * (option.style == "american")
            sides = boundary_at(one, steps, *near_and_far(low, high, option.sign, deviation), times)
            near, far = (option.strike * _at_variances(side, grid.variances, wanted) for side in sides)
            return (near[:, 0], far[:, 0]) if variances is None else (near, far)

        return map_options(boundary_of, problem, chunk=1)


@pytree
class PrunedGrid(FourierGrid):
    """`FourierGrid` for a batch that is known to need only some sizes, so that the others are not compiled."""

    name = "FourierGrid"
    rungs: tuple[int, ...] = static(())

    def specialized(self, problem: Problem) -> Method:
        return self

    def sizes(self, problem: Problem) -> tuple[Size, ...]:
        return tuple(PRESETS[self.accuracy].ladder[rung] for rung in self.rungs)


def _per_unit(problem: Problem) -> Problem:
    """The problem without the spot and the strike, unless cash dividends make the solve depend on them."""
    return problem if problem.market.dividends is not None else problem.with_columns({"spot": 1.0, "strike": 1.0})


@jax.jit
def _rungs(method: FourierGrid, problem: Problem) -> Array:
    return map_options(lambda one: method.plan(one)[1], problem.sanitized()[0], chunk=256)


@functools.partial(jax.checkpoint, static_argnums=0)
def _solve(size: Size, problem: Problem, limits: Array, y: Array) -> tuple[Array, Array]:
    """Today's premium at `y` before exercise, from the size's steps and from half as many."""
    grid = choose_grid(problem, limits, size.nodes, size.variances)
    count, graded = max(size.steps // 2, event_count(problem)), problem.option.style == "american"
    fine, coarse = (timeline(problem, count, refine, graded) for refine in (2, 1))
    premiums = sweep(problem, grid, jax.tree.map(jnp.append, fine, coarse)).premium
    found = grid.read(premiums[np.array([0, len(fine.end)])], y, 6)
    if problem.market.dividends is None:
        found = jnp.where((y < limits[0]) | (y > limits[1]), _certain_premium(problem, fine, y), found)
    return found[0], found[1]


def _certain_premium(problem: Problem, steps: Timeline, y: Array) -> Array:
    """The premium beyond the grid, where the spot is too far from the strike for chance to matter."""
    option, market, _ = problem
    to_spot = jnp.exp(market.log_growth(steps.end) - market.log_growth(option.expiry))[:, None]
    to_expiry = (steps.exercisable * market.discount(steps.end) / market.discount(option.expiry))[:, None]
    best = jnp.max(to_expiry * option.payoff(jnp.exp(y) * to_spot), axis=0)
    return jnp.maximum(best - option.payoff(jnp.exp(y)), 0.0)


def _at_variances(boundary: Array, nodes: Array, wanted: Array) -> Array:
    if len(nodes) == 1:
        return boundary
    above = jnp.clip(jnp.searchsorted(nodes, wanted), 1, len(nodes) - 1)
    share = (wanted - nodes[above - 1]) / (nodes[above] - nodes[above - 1])
    low, high = boundary[:, above - 1], boundary[:, above]
    exists = (low * high > 0) & jnp.isfinite(low * high)
    return jnp.where(exists, low + share * (high - low), jnp.where(share < 0.5, low, high))
