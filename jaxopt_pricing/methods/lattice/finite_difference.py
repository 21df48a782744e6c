"""The Black-Scholes equation on a grid.

    dV/dt + vol^2 y^2 V_yy / 2 = 0,    with V at least the discounted payoff wherever exercise is allowed.

Each step is the two-stage L-stable SDIRK scheme (Alexander 1977), on central differences.
The coordinate y is the spot over its forward, which has no drift. So the scheme is exact for linear payoffs, takes
curves at no cost, and stays monotone as the vol falls to zero.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.engine.exercise import boundary_at, exercise_range, extrapolated, kinked_max, near_and_far, pasted
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import differentiate
from jaxopt_pricing.engine.solution import Solution, Wanted
from jaxopt_pricing.engine.timeline import Timeline, event_count, timeline
from jaxopt_pricing.methods.base import Method, unmet, upper_bound
from jaxopt_pricing.methods.closed_form import ClosedForm
from jaxopt_pricing.numerics.elementary import is_double
from jaxopt_pricing.numerics.interpolation import interpolate
from jaxopt_pricing.pytrees import pytree, replace, static

# The implicit share of a step in the two-stage L-stable scheme. Unlike Crank-Nicolson, it damps a kink at once.
STAGE = 1 - math.sqrt(0.5)

_TOLERANCE, _USUAL_SIZE = 2e-4, 400  # of the spot or the strike, with that many steps and nodes
_ERROR_SHARE = 2 / 3  # of the change between the two solves: the most that extrapolating leaves
_PASTING_SLACK, _LAYER_WIDTH = (
    2e-5,
    2.5,
)  # of the strike, and in standard deviations of the first step. Both were found by trial.


class Grid(NamedTuple):
    """Nodes whose logs are `scale` sinh(`pitch` j), for j from -`half` to `half`: they crowd around 1."""

    scale: Array
    pitch: Array
    half: int

    @property
    def nodes(self) -> Array:
        return jnp.exp(self.scale * jnp.sinh(self.pitch * jnp.arange(-self.half, self.half + 1)))

    def cell(self, points: Array) -> Array:
        logs = jnp.log(jnp.maximum(lax.stop_gradient(points), 1e-30))
        return jnp.floor(jnp.arcsinh(logs / self.scale) / self.pitch).astype(int) + self.half


@pytree
class FiniteDifference(Method):
    """Second-order finite differences for any exercise style, with curves and cash dividends.

    Args:
        steps, nodes: about how many times and spots.
        extrapolate: cancel the leading error with a coarser solve. Where the two disagree too far for that, as they may
            over decades, the price is NaN: take more steps and nodes.

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", jp.Bermudan(3))
    >>> print(f"{jp.price(put, jp.Market(40, 0.07), jp.BlackScholes(0.3), jp.FiniteDifference()):.3f}")
    7.469
    """

    steps: int = static(400)
    nodes: int = static(400)
    extrapolate: bool = static(True)

    def __post_init__(self) -> None:
        domains.check_count("steps", self.steps, least=4)
        domains.check_count("nodes", self.nodes, least=16)

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=("european", "american", "bermudan"), lognormal=True)

    def layout(self, problem: Problem) -> Layout:
        return Layout(option_bytes=250 * (self.nodes + self.steps), shapes=((1, 1), (8, 1)), takes="option")

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        return differentiate(self._solve_one, problem, wanted)

    def boundary(self, problem: Problem, times: Array, variances: Array | None) -> tuple[Array, Array]:
        option, market, model = problem
        steps = timeline(problem, 4 * self.steps)
        centred = problem._replace(market=replace(market, spot=option.strike))
        drift = jnp.abs(market.log_growth(option.expiry))
        _, (low, high) = _sweep(centred, _grid(centred, 2 * self.nodes, margin=3 + drift), steps)
        std = model.vol * jnp.sqrt(steps.end - steps.start) * (option.style == "american")
        return boundary_at(problem, steps, *near_and_far(low, high, option.sign, std), times)

    def _solve_one(self, problem: Problem) -> Solution:
        option, market, _ = problem
        american = option.style == "american"
        # Both errors must shrink fourfold: exercise on dates is first order in the step, and the rest is second order.
        refine = 4 if american else 2
        holds, solves = [], []
        for parts, half in [(refine, self.nodes // 4 * 2), (1, self.nodes // 4)][: 1 + self.extrapolate]:
            grid = _grid(problem, half)
            steps = timeline(problem, max(self.steps // 4, 2 * event_count(problem)), parts, graded=american)
            solves.append(_sweep(problem, grid, steps)[0])
            # The grid stays put while the spot moves, so delta and gamma come from the interpolant.
            around, place = slice(half - 2, half + 3), market.spot / lax.stop_gradient(market.spot)
            holds.append(interpolate(grid.nodes[around], solves[-1][around], place, 5))
        payoff = option.payoff(market.spot)
        value = extrapolated(holds, payoff, american)
        if american:
            value = _near_boundary(problem, grid, solves, steps, value)
        value -= lax.stop_gradient(jnp.maximum(value - upper_bound(problem), 0.0))
        if option.style != "european" and market.dividends is None:
            # Where early exercise is worthless, the grid's error must not take the price below the European one.
            value += lax.stop_gradient(jnp.maximum(ClosedForm().price(problem) - value, 0.0))
        if not self.extrapolate:
            return Solution.of(value)
        fine, coarse = (jnp.maximum(hold, payoff * american) for hold in holds)
        coarseness = max(1.0, _USUAL_SIZE / self.steps, (_USUAL_SIZE / self.nodes) ** 2)
        tolerance = _TOLERANCE * coarseness * jnp.maximum(market.spot, option.strike)
        return Solution.of(value, _ERROR_SHARE * jnp.abs(fine - coarse), tolerance)


def _near_boundary(problem: Problem, grid: Grid, solves: list[Array], steps: Timeline, value: Array) -> Array:
    """`value`, or near the boundary a reading of the `solves` on the last one's grid that keeps gamma sharp."""
    option, market, model = problem
    spots = lax.stop_gradient(market.spot) * grid.nodes
    x, payoff = jnp.log(spots / option.strike), option.exercise_value(spots)
    excess = (solves[0][:: len(solves)] - payoff) / option.strike
    if len(solves) > 1:
        excess = jnp.where(excess > 0, (4 * excess - jnp.maximum(solves[1] - payoff, 0.0) / option.strike) / 3, excess)
    layer_width, at = (
        lax.stop_gradient(_LAYER_WIDTH * model.vol * jnp.sqrt(steps.end[0])),
        jnp.log(market.spot / option.strike),
    )
    side = jnp.where(option.sign == 0, jnp.where(at > 0, 1.0, -1.0), option.sign)
    over, applies = pasted(x, excess, side, layer_width, _PASTING_SLACK, at)
    return jnp.where(applies, option.exercise_value(market.spot) + option.strike * over, value)


def _remaining(problem: Problem, t: Array) -> Array:
    """The share of the forward to `t` that cash dividends leave. The grid follows it down."""
    market = problem.market
    return jnp.maximum(market.forward(t) / (market.spot * jnp.exp(market.log_growth(t))), 0.05)


def _grid(problem: Problem, half: int, margin: Array | float = 0.0) -> Grid:
    option, _, model = problem = lax.stop_gradient(problem)
    std = jnp.maximum(model.vol * jnp.sqrt(option.expiry), 1e-4 if is_double(model.vol) else 1e-2)
    reach = jnp.minimum(5.5 * std, 25.0) - 1.5 * jnp.log(_remaining(problem, option.expiry)) + margin
    scale = 0.5 * jnp.minimum(std, 2.0)
    return Grid(scale, jnp.arcsinh(reach / scale) / half, half)


def _sweep(problem: Problem, grid: Grid, steps: Timeline) -> tuple[Array, tuple[Array, Array]]:
    """Today's holding values on the grid, and the lowest and highest exercised spots at the end of each step."""
    option, market, model = problem
    nodes = grid.nodes
    widths = jnp.diff(nodes) / nodes[1:], jnp.diff(nodes) / nodes[:-1]
    below, above = widths[0][:-1], widths[1][1:]
    # The end rows are zero: far out the value is linear in the spot, and so does not diffuse.
    down, up = (model.vol**2 * jnp.pad(1 / (width * (below + above)), 1) for width in (below, above))
    frozen = lax.stop_gradient(problem)
    left = _remaining(frozen, lax.stop_gradient(option.expiry))
    paid = jnp.cumsum(lax.stop_gradient(steps.dividend * jnp.exp(-market.log_growth(steps.end))))
    after = jnp.maximum(1 - paid / frozen.market.spot, left)
    growth = frozen.market.spot * jnp.exp(market.log_growth(steps.end))
    centres = growth * jnp.concatenate([jnp.ones(1), after[:-1]]), growth * after
    trusted = jnp.pad(jnp.ones(len(nodes) - 8, bool), 4)

    @jax.checkpoint
    def step_back(values: Array, inputs: tuple[Timeline, Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        step, discount, centre, centre_after = inputs
        spots = centre * nodes
        if market.dividends is not None:
            points = jnp.maximum(spots - step.dividend, 0.0) / centre_after
            values = interpolate(nodes, values, points, 4, grid.cell(points))
        exercise = discount * option.exercise_value(spots)
        region = exercise_range(spots, values - exercise + 1e-11 * option.strike, trusted & (exercise > 0))
        if option.style != "european":
            values = jnp.where(step.exercisable, kinked_max(values, exercise), values)

        implicit = STAGE * (step.end - step.start)

        def solve(right: Array) -> Array:
            bands = -implicit * down, 1 + implicit * (down + up), -implicit * up
            return lax.linalg.tridiagonal_solve(*bands, right[:, None])[:, 0]

        return solve(values + (1 / STAGE - 1) * (solve(values) - values)), region

    gain = centres[1][-1] * nodes - option.strike
    payoff = kinked_max(jnp.zeros_like(gain), gain) * jnp.where(option.sign == 0, 2, 1) - gain * (option.sign <= 0)
    inputs = steps, market.discount(steps.end), *centres
    return lax.scan(step_back, market.discount(option.expiry) * payoff, inputs, reverse=True)
