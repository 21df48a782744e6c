"""Barriers under any model that gives its dynamics, and digitals with cash dividends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.differences import differenced_greeks
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Sharing, Tile, each_row
from jaxopt_pricing.engine.solution import Solution, Wanted
from jaxopt_pricing.engine.timeline import timeline
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.exotic.barrier_sweep import Mesh, sweep
from jaxopt_pricing.methods.fourier.lewis import Fourier
from jaxopt_pricing.methods.fourier_grid.plan import dividends_paid, std_of
from jaxopt_pricing.methods.fourier_grid.variance_axis import variance_nodes
from jaxopt_pricing.models.base import square_root_of
from jaxopt_pricing.numerics.elementary import is_double
from jaxopt_pricing.numerics.interpolation import interpolate
from jaxopt_pricing.pytrees import Numeric, pytree, static


class Size(NamedTuple):
    """Of the coarser of the two solves."""

    cells: int
    variances: int
    steps: int


# As shares of the larger of spot and strike, or of a digital's payment.
TOLERANCES = {"fast": 5e-4, "standard": 1e-4, "accurate": 2e-5}
_WITH_VARIANCE = Size(40, 11, 14), Size(80, 17, 32), Size(160, 25, 80), Size(320, 25, 96)
_WITHOUT = Size(96, 1, 32), Size(192, 1, 96), Size(384, 1, 256), Size(768, 1, 512)
# What is left after extrapolating, as a share of the change between the two solves. Past this correlation it grows.
_ERROR_SHARE, _STRONG_CORRELATION, _MOST_SHARE = 0.13, 0.85, 2.0
_NEIGHBOURS = 0.0, -0.5, -0.25, 0.25, 0.5  # in standard deviations: a change passes through 0 where the error does not
# The nodes crowd at the barrier, the spot and the strike: with these weights, and over these many standard deviations.
# They crowd at the spot again, on the scale of the first event.
_WEIGHTS, _WIDTHS = (1.0, 0.7, 0.6, 0.3), (0.2, 0.7, 0.5, 0.7)
_BEFORE_FIRST_EVENT = 0.3, 0.55, 0.75, 0.88, 0.96  # steps end at these shares of the time to it


class _Terms(NamedTuple):
    """Knock-out options, each (options,). Every other contract is made of them."""

    side: Array
    barrier: Array
    is_watched: Array
    rebate: Array
    fee: Array  # taken from the payoff


@pytree
class BarrierGrid(Method):
    """What `FourierGrid` means for a barrier. A knock-in is the European option less a knock-out."""

    name = "FourierGrid"
    accuracy: str = static("standard")
    level: int = static(0)

    def refusal(self, problem: Problem) -> str | None:
        return problem.model.without_dynamics()

    def sharing(self, problem: Problem) -> Sharing:
        own = {"strike", "kind", "barrier", "knock", "rebate", "spot"}
        return Sharing(set(problem.columns()) - own, row_cost=2, tiles=(Tile(1, 1), Tile(1, 10)), call_cost=0)

    def levels(self, problem: Problem) -> tuple[Method, ...]:
        return tuple(BarrierGrid(self.accuracy, level) for level in range(self.level, len(_WITHOUT)))

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        def on_row(row: Problem) -> Solution:
            if wanted.greeks is None:
                price, error = self._price_and_error(row, lax.stop_gradient(row))
                values: Any = _not_negative(price)
            else:
                both = differenced_greeks(self._price_and_error, row, wanted, 2e-3 if is_double(1.0) else 5e-2)
                values, error = jax.tree.map(lambda each: each[0], both), both.price[1]
                values = values._replace(price=_not_negative(values.price))
            option, market, _ = row
            scale = (
                2.0
                if option.style == "digital"
                else jnp.maximum(jnp.maximum(market.spot, option.strike), 2 * option.rebate)
            )
            return Solution.of(values, error, TOLERANCES[self.accuracy] * scale)

        return each_row(on_row, problem, self.sharing(problem).columns)

    def _price_and_error(self, row: Problem, anchor: Problem) -> Array:
        option, market, model = row
        size = (_WITHOUT if square_root_of(model) is None else _WITH_VARIANCE)[self.level]

        def value(terms: _Terms) -> tuple[Array, Array]:
            coarse, fine = (_solved(row, anchor, terms, size, parts) for parts in (1, 2))
            return fine[0] + (fine[0] - coarse[0]) / 3, _error_share(anchor) * jnp.abs(fine - coarse).max(axis=0)

        zeros = jnp.zeros_like(option.strike)
        plain = _Terms(zeros + 1, anchor.market.spot, zeros > 0, zeros, zeros)
        if option.style == "digital":
            found, error = value(plain)
        else:
            rebate, fee = option.rebate * ~option.is_in, option.rebate * option.is_in
            terms = _Terms(option.side, option.barrier, zeros == 0, rebate, fee)
            if market.dividends is None:
                (out, error), european = value(terms), Fourier().price(row._replace(option=option.vanilla))
            else:
                (out, european), errors = lax.map(value, jax.tree.map(lambda *pair: jnp.stack(pair), terms, plain))
                error = errors[0] + option.is_in * errors[1]
            is_crossed = anchor.option.is_beyond(anchor.market.spot) & (option.dates is None)
            out, error = jnp.where(is_crossed, rebate, out), jnp.where(is_crossed & ~option.is_in, 0.0, error)
            found = jnp.where(option.is_in, european - out, out)
        return jnp.stack([found, error])


def _error_share(problem: Problem) -> Numeric:
    """As the correlation nears 1 in size, the value grows ridges that nothing smooths, and converges unevenly."""
    option, _, model = problem
    if square_root_of(model) is None:
        return _ERROR_SHARE
    least = _ERROR_SHARE * (2 if getattr(option, "dates", None) else 1)  # few steps fall between two dates
    spans = jnp.diff(jnp.clip(jnp.append(model.period_ends, option.expiry), 0.0, option.expiry), prepend=0.0)
    rho = jax.vmap(lambda period: model.dynamics(period).variance.rho)(jnp.arange(len(spans)))
    growth = jnp.sqrt((1 - _STRONG_CORRELATION**2) / (1 - spans @ rho**2 / option.expiry + 1e-6))
    return jnp.clip(_ERROR_SHARE * growth, least, _MOST_SHARE)


def _not_negative(price: Array) -> Array:
    return price + lax.stop_gradient(jnp.maximum(-price, 0.0))


def _first_shock(problem: Problem) -> Array:
    """The time of the next date, dividend or move, each of which leaves a kink or a step. Or else of the expiry."""
    option, market, model = problem
    times = [
        option.schedule(),
        *(getattr(each, "times", jnp.zeros(0)) for each in (market.dividends, model.scheduled_moves)),
    ]
    return jnp.min(every := jnp.concatenate(times), where=every > 0, initial=option.expiry)


def _solved(row: Problem, anchor: Problem, terms: _Terms, size: Size, parts: int) -> Array:
    """The values at the spot and at its `_NEIGHBOURS`, on a first axis."""
    (option, market, model), dates = row, getattr(row.option, "dates", None)
    mesh = _mesh(anchor, terms, size, parts, dates)
    # After each date the value has a new step at the barrier, which takes a few time steps to smooth.
    count = max(size.steps, dates * max(size.steps // (7 if dates <= 100 else 14), 2) if dates else 0)
    has_shocks = bool(dates) or market.dividends is not None or model.scheduled_moves is not None
    breaks = _first_shock(anchor) * np.array(_BEFORE_FIRST_EVENT) if has_shocks else None
    steps = timeline(row, count, parts, graded=not dates, anchor=anchor, breaks=breaks)

    # The mean over a cell does not depend on where in it the strike falls.
    half, gain = jnp.abs(jnp.asarray(jnp.gradient(mesh.spots, axis=0))) / 2, mesh.spots - option.strike
    above = jnp.clip((gain + half) / (2 * half), 0.0, 1.0)
    call = jnp.where(gain > half, gain, half * above**2)
    if option.style == "digital":
        payoff = jnp.where(option.sign > 0, above, 1 - above)
    else:
        payoff = (option.sign >= 0) * call + (option.sign <= 0) * (call - gain)
    values = sweep(row, mesh, steps, payoff - terms.fee, terms.rebate)

    def read(nodes: Array, values: Array, at: Array, near: Array) -> Array:
        """One polynomial serves every bump around `near`, even one across the barrier."""
        return interpolate(nodes, values, at, 5, jnp.sum(nodes < near[..., None], axis=-1) - 1, True)

    if len(mesh.variances) > 1:
        today = jnp.asarray(anchor.model.initial_variance)
        values = read(mesh.variances, values, model.initial_variance, today)[..., None]
    nodes, values = terms.side * mesh.spots[int(mesh.is_continuous) :], values[int(mesh.is_continuous) :, :, 0]
    around = terms.side * anchor.market.spot * jnp.exp(std_of(anchor) * np.array(_NEIGHBOURS)[:, None])
    around = jnp.clip(around, *lax.stop_gradient((nodes[0], nodes[-1])))
    return jax.vmap(read, 1, 1)(nodes, values, around + terms.side * (market.spot - anchor.market.spot), around)


def _mesh(anchor: Problem, terms: _Terms, size: Size, parts: int, dates: int | None) -> Mesh:
    """Heights are log distances from the barrier, which has a node. A barrier out of reach is left out."""
    (option, market, model), fixed = anchor, lax.stop_gradient(terms)
    std = std_of(anchor)
    carry = jnp.abs(jnp.log(jnp.maximum(market.forward(option.expiry) / market.spot, 0.05)))
    spread = jnp.sqrt(model.cumulants(option.expiry)[3].clip(0.0) ** 0.5 + std**2)
    tails = jnp.where(spread > 1.5 * std, 1.5, 0.0)
    reach = carry + jnp.fmin(jnp.maximum(6 * spread, tails), 4 + 4 * std)
    height = fixed.side * jnp.log(market.spot / fixed.barrier)
    # Dividends can take a spot that is far above a barrier clean through it.
    paid = jnp.where(fixed.side > 0, dividends_paid(anchor), 0.0)
    is_watched = fixed.is_watched & (fixed.side * jnp.log(market.spot / (fixed.barrier + paid)) < reach)
    origin = jnp.where(is_watched, terms.barrier, market.spot * jnp.exp(-fixed.side * reach))
    height = jnp.where(is_watched, height if dates else jnp.maximum(height, 0.0), reach)

    centres = jnp.stack([0 * height, height, fixed.side * jnp.log(option.strike / lax.stop_gradient(origin)), height])
    first = jnp.sqrt(jnp.maximum(_first_shock(anchor) / option.expiry, 1e-4))
    widths = std * (np.array(_WIDTHS) * jnp.array([min(1.0, 3 / np.sqrt(dates or 1)), 1, 1, first]))[:, None]
    weights = np.array(_WEIGHTS)[:, None] * jnp.stack([1.0 * is_watched, *[1 + 0 * height] * 3])

    def rank(heights: Array) -> Array:
        return jnp.sum(
            weights * (jnp.arcsinh((heights[..., None, :] - centres) / widths) + jnp.arcsinh(centres / widths)), axis=-2
        )

    top, bottom = jnp.maximum(height, 0.0) + reach, (jnp.minimum(height, 0.0) - reach / 2) * is_watched * bool(dates)
    pitch = (rank(top) - rank(bottom)) / (size.cells - 1)
    places = jnp.arange(parts * size.cells + 1)[:, None] - (parts * jnp.ceil(-rank(bottom) / pitch) if dates else 1.0)

    def bisect(count: Array, heights: Array) -> Array:
        return heights - 3 * (top - bottom) * 0.5**count * jnp.sign(rank(heights) - places * pitch / parts)

    heights = lax.fori_loop(1, 36, bisect, jnp.zeros((len(places), len(height))))
    dead = is_watched * jnp.where(places == 0, 0.5 if dates else 1.0, places < 0)
    variances = (
        variance_nodes(model, option.expiry, size.variances, parts=parts) if size.variances > 1 else jnp.zeros(1)
    )
    return Mesh(origin * jnp.exp(fixed.side * heights), dead, variances, not dates)
