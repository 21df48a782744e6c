"""American and Bermudan options, and cash dividends, under stochastic variance and jumps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.engine.exercise import boundary_at, near_and_far
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Sharing, Tile, each_row, map_options
from jaxopt_pricing.engine.sensitivities import Greeks, by_parameter
from jaxopt_pricing.engine.timeline import timeline
from jaxopt_pricing.methods.base import Method, unmet
from jaxopt_pricing.methods.fallback import mended
from jaxopt_pricing.methods.fourier.lewis import Fourier
from jaxopt_pricing.methods.fourier_grid.greeks import off_axes, on_axes
from jaxopt_pricing.methods.fourier_grid.plan import Size, choose_grid
from jaxopt_pricing.methods.fourier_grid.row import Row, extrapolated, leg_of, price_legs
from jaxopt_pricing.methods.fourier_grid.sweep import sweep
from jaxopt_pricing.models.base import square_root_of, vol_of
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.pytrees import pytree, replace, static

# As shares of the larger of spot and strike. Each preset starts on the size in the same place below.
TOLERANCES = {"fast": 2e-4, "standard": 2e-5, "accurate": 5e-6}
_WITH_VARIANCE = (
    Size(64, 13, 12, 4, 2e-4),
    Size(128, 25, 32, 5, 5e-5),
    Size(256, 41, 64, 9, 1.25e-5),
    Size(512, 65, 160, 13, 5e-6),
)
_WITHOUT = (
    Size(96, 1, 24, 6, 5e-5),
    Size(192, 1, 64, 16, 5e-6),
    Size(384, 1, 160, 24, 2e-6),
    Size(512, 1, 640, 48, 5e-7),
)
_TILES = Tile(1, 1), Tile(1, 256), Tile(1, 4096, least=2**14)
_NOISE = 1e-7  # of the strike: the grid cannot tell a smaller premium from none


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

    @property
    def rungs(self) -> tuple[int, ...]:
        """The sizes to try in turn."""
        return tuple(range(list(TOLERANCES).index(self.accuracy), len(_WITHOUT)))[:3]

    def refusal(self, problem: Problem) -> str | None:
        return problem.model.without_dynamics() or unmet(problem, styles=("european", "american", "bermudan"))

    def sharing(self, problem: Problem) -> Sharing:
        # A cash dividend does not scale, so then the solves are for a range of strikes. Spots that are far apart
        # stretch that range, so they share only a first attempt.
        is_first = self.rungs == (list(TOLERANCES).index(self.accuracy),)
        free = {"spot", "strike"} if problem.market.dividends is None or is_first else {"strike"}
        tiles = _TILES if problem.market.dividends is not None else _TILES[1:]
        return Sharing(set(problem.columns()) - free, row_cost=10_000, tiles=tiles)

    def attempts(self) -> tuple[Method, ...]:
        return tuple(OneSize(self.accuracy, rung) for rung in range(self.rungs[0], len(_WITHOUT)))

    def price(self, problem: Problem) -> Array:
        def price_row(options: Problem) -> Array:
            european = Fourier().price(_without_dividends(options))

            def on(rung: int) -> Array:
                row = Row.of(options, _sizes(options)[rung])
                grids, solved = row.solve(price_legs())
                grid = leg_of((grids, solved), 0)[0]
                value, doubt = row.prices(grid, extrapolated(solved), european)
                value = _above_noise(options, value, european)
                return row.judged(value, doubt, grid.spot.x, row.errors(grids, solved), self.tolerance)

            return self._first_accurate(on)

        return self._map_rows(price_row, problem)

    def greeks(self, problem: Problem) -> Greeks:
        def greeks_of_row(options: Problem) -> Greeks:
            as_rows = _without_dividends(options).map(lambda column: jnp.reshape(column, (1, -1)))
            european, slopes = Fourier().greeks_and_slopes(as_rows)
            european, slopes, sizes = jax.tree.map(lambda greek: greek[0], european), slopes[:, 0], _sizes(options)

            def on(rung: int) -> Greeks:
                # Second derivatives need finer nodes than prices do.
                return on_axes(Row.of(options, sizes[min(rung + 1, len(sizes) - 1)]), european, self.tolerance)

            found = self._first_accurate(on)
            has_premium = ~(jnp.abs(found.price - european.price) < _NOISE * options.option.strike).all()
            slopes = off_axes(Row.of(options, sizes[self.rungs[0]]), european, slopes, has_premium)
            is_exercised = (found.price == options.option.payoff(options.market.spot)) & (found.gamma == 0)
            slopes = jnp.where(is_exercised, 0.0, slopes)
            found = found._replace(rho=slopes[0], dividend_rho=slopes[1], model=by_parameter(options.model, slopes[2:]))
            return found._replace(price=_above_noise(options, found.price, european.price))

        return self._map_rows(greeks_of_row, problem)

    def boundary(self, problem: Problem, times: Array, variances: Array | None) -> tuple[Array, Array]:
        size, stochastic = _sizes(problem)[self.rungs[0] + 1], square_root_of(problem.model) is not None

        def boundary_of(one: Problem) -> tuple[Array, Array]:
            option, _, model = one
            wanted = jnp.atleast_1d(model.initial_variance if variances is None else variances)
            grid = choose_grid(one, size, jnp.atleast_1d(option.strike), highest=wanted.max())
            steps = timeline(one, 5 * size.steps)
            low, high = (side[..., 0] for side in sweep(one, grid, steps, boundaries=True)[1])
            variance = grid.variances if stochastic else vol_of(model) ** 2
            deviation = jnp.sqrt(variance * (steps.end - steps.start)[:, None]) * (option.style == "american")
            sides = boundary_at(one, steps, *near_and_far(low, high, option.sign, deviation), times)
            near, far = (option.strike * _at_variances(side, grid.variances, wanted) for side in sides)
            return (near[:, 0], far[:, 0]) if variances is None else (near, far)

        return map_options(boundary_of, problem, chunk=1)

    @property
    def tolerance(self) -> float:
        return max(TOLERANCES[self.accuracy], 200 * epsilon())

    def _first_accurate(self, on: Callable[[int], Any]) -> Any:
        """Each option's result on the first size that gives it a price."""
        found = on(self.rungs[0])
        for rung in self.rungs[1:]:
            found = mended(found, functools.partial(on, rung))
        return found

    def _map_rows(self, function: Callable[[Problem], Any], problem: Problem) -> Any:
        def on_row(row: Problem) -> Any:
            return function(row.with_columns({"spot": jnp.broadcast_to(row.market.spot, row.option.strike.shape)}))

        return each_row(on_row, problem, self.sharing(problem).columns)


@pytree
class OneSize(FourierGrid):
    """`FourierGrid` on one of its sizes, so that the finer ones are compiled only if they are needed."""

    name = "FourierGrid"
    rung: int = static(1)

    @property
    def rungs(self) -> tuple[int, ...]:
        return (self.rung,)

    def attempts(self) -> tuple[Method, ...]:
        return (self,)


def _sizes(problem: Problem) -> tuple[Size, ...]:
    return _WITHOUT if square_root_of(problem.model) is None else _WITH_VARIANCE


def _without_dividends(problem: Problem) -> Problem:
    return problem._replace(market=replace(problem.market, dividends=None))


def _above_noise(options: Problem, value: Array, european: Array) -> Array:
    """The price, unless the grid's noise would give it a false vol or take it below its European twin.

    Where it is lost in the noise, it is the twin's; or 0, if a cash dividend means that there is no twin.
    """
    option, market, _ = options
    if market.dividends is not None:
        is_paid = (market.dividends.amounts * (market.dividends.times <= option.expiry * (1 + 1e-6))).sum() > 0
        european = jnp.where(is_paid, 0.0, european)
    is_lost = (value < max(_NOISE, 10 * epsilon()) * option.strike) & (option.payoff(market.spot) == 0)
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
