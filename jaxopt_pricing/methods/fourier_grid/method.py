"""American and Bermudan options, and cash dividends, under stochastic variance and jumps."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.engine.exercise import boundary_at, near_and_far
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks
from jaxopt_pricing.engine.solution import Solution, Wanted
from jaxopt_pricing.engine.timeline import timeline
from jaxopt_pricing.methods.base import Method, unmet
from jaxopt_pricing.methods.fourier.lewis import Fourier
from jaxopt_pricing.methods.fourier_grid.adjoint import differentiable, european_prices
from jaxopt_pricing.methods.fourier_grid.focusing import rough_greeks
from jaxopt_pricing.methods.fourier_grid.greeks import refined, surveyed
from jaxopt_pricing.methods.fourier_grid.plan import Outline, Size, choose_grid
from jaxopt_pricing.methods.fourier_grid.row import NOISE, Row, Scenarios, extrapolated, pick
from jaxopt_pricing.methods.fourier_grid.sweep import sweep
from jaxopt_pricing.models.base import square_root_of, vol_of
from jaxopt_pricing.models.term_bates import MANY_PERIODS
from jaxopt_pricing.numerics.branching import optimisation_barrier
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.tangents import frozen
from jaxopt_pricing.pytrees import Numeric, pytree, replace, static

# As shares of the larger of spot and strike. Each preset starts on the size in the same place below.
TOLERANCES = {"fast": 2e-4, "standard": 2e-5, "accurate": 5e-6}
_WITH_VARIANCE = (
    Size(64, 13, 12, 4, 2e-4, fewest=4),
    Size(128, 25, 32, 5, 5e-5),
    Size(256, 41, 64, 9, 1.25e-5),
    Size(512, 65, 160, 13, 5e-6),
)
_WITHOUT = (
    Size(96, 1, 24, 6, 5e-5, fewest=8),
    Size(192, 1, 64, 16, 5e-6),
    Size(384, 1, 160, 24, 2e-6),
    Size(512, 1, 640, 48, 5e-7),
)
# For the Greeks on the axes, beside each of those.
_FOCUSED_WITH_VARIANCE = (
    Size(128, 25, 32, 5, 5e-5, fewest=12),
    Size(256, 41, 64, 9, 1.25e-5, fewest=24, span=2.0, leniency=4.0),
    Size(384, 65, 160, 13, 5e-6, fewest=40, span=2.0, leniency=4.0),
    Size(512, 65, 160, 13, 5e-6, fewest=40, span=2.0, leniency=4.0),
)
_FOCUSED_WITHOUT = (
    Size(192, 1, 64, 16, 5e-6, fewest=16),
    Size(384, 1, 160, 24, 2e-6, fewest=32, span=2.0),
    *[Size(512, 1, 640, 48, 5e-7, span=2.0)] * 2,
)
_FIRST_CHECKED = 2  # from this level on, second-order Greeks that are in doubt are set against a coarser grid's
_SHAPES = (1, 1), (1, 256), (1, 4096)


@pytree
class FourierGrid(Method):
    """A backward solve on a grid of log-moneyness and variance. One solve serves every strike of an expiry.

    It measures its own error against two coarser solves. Where that is too large it takes a finer grid, and where the
    finest is not enough, the price is NaN.

    Args:
        accuracy: "fast", "standard" or "accurate", for errors under 2e-4, 2e-5 and 5e-6 of the spot or the strike.

    >>> import jaxopt_pricing as jp
    >>> put, merton = jp.Option(101, 7 / 365, "put", "american"), jp.Merton(0.1, 1.0, -0.05, 0.1)
    >>> print(f"{jp.price(put, jp.Market(100, 0.05), merton, jp.FourierGrid()):.3f}")
    1.186
    """

    accuracy: str = static("standard")

    def __post_init__(self) -> None:
        domains.check_choice("accuracy", self.accuracy, TOLERANCES)

    def refusal(self, problem: Problem) -> str | None:
        return problem.model.without_dynamics() or unmet(problem, styles=("european", "american", "bermudan"))

    def levels(self, problem: Problem) -> tuple[Method, ...]:
        first, tolerance = list(TOLERANCES).index(self.accuracy), self._tolerance
        levels = tuple(GridLevel(tolerance, first, level) for level in range(first, len(_WITHOUT)))
        if problem.market.dividends is None or math.prod(problem.shape) == 1:
            return levels
        # Most failures are of interpolating across strikes, and the same grid mends those on their narrower range.
        return levels[0], *levels, replace(levels[-1], is_alone=True)

    @property
    def _tolerance(self) -> float:
        return TOLERANCES[self.accuracy]


@pytree
class LenientGrid(FourierGrid):
    """It turns to a finer grid only for a gross error. That suits a fit, whose longest and deepest quotes are wide."""

    name = "FourierGrid"
    gross_error: float = static(TOLERANCES["fast"])

    @property
    def _tolerance(self) -> float:
        return self.gross_error


@pytree
class GridLevel(Method):
    """`FourierGrid` on one of its sizes."""

    name = "FourierGrid"
    has_adjoint = True
    tolerance: Numeric
    first: int = static()
    level: int = static()
    is_alone: bool = static(False)  # whether each strike has its own solves, so that no neighbour can fail it

    def layout(self, problem: Problem) -> Layout:
        # A cash dividend does not scale, so then the solves are for a range of strikes. Spots that are far apart
        # stretch that range, so they share only the first level.
        is_cash, is_first = problem.market.dividends is not None, self.level == self.first
        own = {"spot", "strike"} if is_first or not is_cash else {"strike"}
        size, periods = _sizes(problem)[self.level], len(problem.model.period_ends) + 1
        values = 8.0 * size.nodes * size.variances
        row = 1e6 + values * (40 * (size.solves if is_cash else 1) + 8 * periods) + 24.0 * size.nodes**2
        shapes = _SHAPES[:1] if self.is_alone else _SHAPES if is_cash else _SHAPES[1:]
        return Layout(set(problem.columns()) - own, row, row / 2000, shapes, "row", MANY_PERIODS * (periods > 1))

    def solve(self, options: Problem, wanted: Wanted) -> Solution:
        spots, strikes = jnp.broadcast_arrays(options.market.spot, options.option.strike)
        row = Row.of(options.with_columns({"spot": spots, "strike": strikes}), _sizes(options)[self.level])
        values, error, is_rough = (*self._price(row), {}) if wanted.greeks is None else self._greeks(row, wanted)
        scale = jnp.maximum(spots, strikes)
        found = Solution.of(values, error * scale, jnp.maximum(self.tolerance, 200 * epsilon()) * scale)
        return found.without(is_rough) if is_rough else found

    def _price(self, row: Row) -> tuple[Array, Array]:
        grids, solved, _ = frozen(row).solve(Scenarios.for_price())
        grid = pick(grids, 0)
        european = optimisation_barrier(european_prices(_without_dividends(row.options), grid.spot))
        value, across_strikes = row.prices(grid, differentiable(row, grid, extrapolated(solved)), european)
        return _above_noise(row.options, value, european), row.error(grids, solved, across_strikes)

    def _greeks(self, row: Row, wanted: Wanted) -> tuple[Greeks, Array, dict[str, Array]]:
        """With their error, and for each second-order Greek, where it cannot be trusted."""
        names = wanted.greeks or ()
        if wanted.moves("rate", "yield", "model") and "gamma" not in names:  # which tells where an option is exercised
            wanted = Wanted((*names, "gamma"))
        as_rows = _without_dividends(row.options).map(lambda column: jnp.reshape(column, (1, -1)))
        european, to_parameters = optimisation_barrier(Fourier().greeks_of_rows(as_rows, wanted))
        european = jax.tree.map(lambda greek: greek[0], european)
        survey = surveyed(row, wanted, european, to_parameters[:, 0])
        sizes = _sizes(row.one, focused=True)
        found, error = refined(row._replace(size=sizes[self.level]), wanted, european, survey)
        price = _above_noise(row.options, found.price, european.price)
        greeks = Greeks(price, **{name: getattr(found, name) for name in names})
        other = None
        if (
            wanted.pairs
            and self.level >= _FIRST_CHECKED
            and square_root_of(row.one.model)
            and row.one.model.vol_is_state
        ):
            coarser = sizes[_FIRST_CHECKED - 1]._replace(nodes=sizes[self.level - 1].nodes)
            other = refined(row._replace(size=coarser), wanted, european, survey)[0]
        is_rough = rough_greeks(row.options, row.outline.std, survey.boundary, greeks, other)
        return greeks._replace(gamma=greeks.gamma if greeks.gamma is None else greeks.gamma.clip(0)), error, is_rough

    def boundary(self, problem: Problem, times: Array, variances: Array | None) -> tuple[Array, Array]:
        size, stochastic = _sizes(problem)[self.first + 1], square_root_of(problem.model) is not None

        option, _, model = problem
        wanted = jnp.atleast_1d(model.initial_variance if variances is None else variances)
        grid = choose_grid(problem, Outline.of(problem), size, jnp.atleast_1d(option.strike), highest=wanted.max())
        steps = timeline(problem, 5 * size.steps)
        low, high = (side[..., 0] for side in sweep(problem, grid, steps, boundaries=True)[1])
        variance = grid.variances if stochastic else vol_of(model) ** 2
        std = jnp.sqrt(variance * (steps.end - steps.start)[:, None]) * (option.style == "american")
        sides = boundary_at(problem, steps, *near_and_far(low, high, option.sign, std), times)
        near, far = (option.strike * _at_variances(side, grid.variances, wanted) for side in sides)
        return (near[:, 0], far[:, 0]) if variances is None else (near, far)


def _sizes(problem: Problem, focused: bool = False) -> tuple[Size, ...]:
    sizes: tuple[Size, ...] = _FOCUSED_WITH_VARIANCE if focused else _WITH_VARIANCE
    if square_root_of(problem.model) is None:
        sizes = _FOCUSED_WITHOUT if focused else _WITHOUT
    if problem.option.style != "bermudan":
        return sizes
    # Whether to wait for a dividend turns on the strike more sharply when the next chance to exercise is far off.
    return tuple(size._replace(solves=max(size.solves, 9)) for size in sizes)


def _without_dividends(problem: Problem) -> Problem:
    return problem._replace(market=replace(problem.market, dividends=None))


def _above_noise(options: Problem, value: Array, european: Array) -> Array:
    """The price, unless the grid's noise would give it a false vol or take it below its European equivalent.

    Where it is lost in the noise, it is the European's; or 0, if a cash dividend means that there is no European price.
    """
    option, market, _ = options
    if market.dividends is not None:
        is_paid = (market.dividends.amounts * (market.dividends.times <= option.expiry * (1 + 1e-6))).sum() > 0
        european = jnp.where(is_paid, 0.0, european)
    is_lost = (value < max(NOISE, 10 * epsilon()) * option.strike) & (option.payoff(market.spot) == 0)
    value = jnp.where(is_lost, european, value)
    return value + lax.stop_gradient(jnp.maximum(european - value, 0.0))


def _at_variances(boundary: Array, nodes: Array, wanted: Array) -> Array:
    if len(nodes) == 1:
        return boundary
    above = jnp.clip(jnp.searchsorted(nodes, wanted), 1, len(nodes) - 1)
    share = (wanted - nodes[above - 1]) / (nodes[above] - nodes[above - 1])
    low, high = boundary[:, above - 1], boundary[:, above]
    exists = (low * high > 0) & jnp.isfinite(low * high)
    return jnp.where(exists, low + share * (high - low), jnp.where(share < 0.5, low, high))
