"""Barriers under any model that gives its dynamics, digitals with cash dividends, and all that is under local vol."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.engine.marching import richardson
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.solution import Solution, Wanted
from jaxopt_pricing.engine.timeline import first_shock, timeline
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.bumps import SIMULATED
from jaxopt_pricing.methods.differences import differenced_greeks
from jaxopt_pricing.methods.exotic.barrier_sweep import Mesh, sweep
from jaxopt_pricing.methods.fourier.lewis import Fourier
from jaxopt_pricing.methods.fourier_grid.plan import dividends_paid, std_of
from jaxopt_pricing.methods.fourier_grid.variance_axis import variance_nodes
from jaxopt_pricing.models.base import square_root_of, without_grid
from jaxopt_pricing.models.term_bates import MANY_PERIODS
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
# They crowd at the spot again, on the scale of the first event, and at any second barrier.
_WEIGHTS, _WIDTHS = (1.0, 0.7, 0.6, 0.3, 1.0), (0.2, 0.7, 0.5, 0.7, 0.2)
_BEFORE_FIRST_EVENT = 0.3, 0.55, 0.75, 0.88, 0.96  # steps end at these shares of the time to it

_OWN = {"strike", "kind", "barrier", "lower", "upper", "knock", "rebate", "spot"}  # to each option of a row


class _Terms(NamedTuple):
    """Knock-out options, each (options,). Every other contract is made of them."""

    side: Array
    barrier: Array
    is_watched: Array
    rebate: Array
    fee: Array  # taken from the payoff
    far: Array | None = None  # a second barrier, further from the spot


@pytree
class BarrierGrid(Method):
    """What `FourierGrid` means for a barrier. A knock-in is the European option less a knock-out."""

    name = "FourierGrid"
    has_adjoint = True
    accuracy: str = static("standard")
    level: int = static(0)

    def refusal(self, problem: Problem) -> str | None:
        if problem.assets or problem.option.style not in ("barrier", "digital", "european", "american", "bermudan"):
            return "it prices only vanillas, digitals and barriers on one asset"
        return without_grid(problem.model)

    def layout(self, problem: Problem) -> Layout:
        cells, variances, _ = self._size(problem)
        each = 8.0 * (2 * cells) * (4 * 2 * cells + 40 * 2 * variances)  # the jumps' matrices, and the scheme's arrays
        return Layout(set(problem.columns()) - _OWN, 1e6 + each, each, ((1, 1), (1, 10)), "row", MANY_PERIODS)

    def _size(self, problem: Problem) -> Size:
        return (_WITHOUT if square_root_of(problem.model) is None else _WITH_VARIANCE)[self.level]

    def levels(self, problem: Problem) -> tuple[Method, ...]:
        # On a term structure the coarsest seldom passes, and then its Greeks are poor. It is not worth compiling.
        first = max(self.level, int(len(problem.model.period_ends) > 0 and self.accuracy != "fast"))
        return tuple(BarrierGrid(self.accuracy, level) for level in range(first, len(_WITHOUT)))

    def solve(self, row: Problem, wanted: Wanted) -> Solution:
        if wanted.greeks is None:
            price, error = self._price_and_error(row, lax.stop_gradient(row))
            values: Any = _not_negative(price)
        else:
            both = differenced_greeks(self._price_and_error, row, wanted, *self.bump(row))
            values, error = jax.tree.map(lambda each: each[0], both), both.price[1]
            values = values._replace(price=_not_negative(values.price))
        option, market, _ = row
        scale = jnp.maximum(jnp.maximum(market.spot, option.strike), 2 * getattr(option, "rebate", 0.0))
        return Solution.of(values, error, TOLERANCES[self.accuracy] * (2.0 if _pays_one(option) else scale))

    def bump(self, problem: Problem) -> tuple[float, bool]:
        if problem.model.has_local_vol or not is_double(1.0):  # a table of vols has kinks
            return SIMULATED, False
        return (1e-3, True) if problem.option.exercise == "european" else (4e-3, False)

    def price_near(self, problem: Problem, anchor: Problem) -> Array:
        row, fixed = (each.with_columns(_as_vectors(each)) for each in (problem, anchor))
        return self._price_and_error(row, fixed)[0]

    def _price_and_error(self, row: Problem, anchor: Problem) -> Array:
        (option, market, model), size = row, self._size(row)

        def value(terms: _Terms) -> tuple[Array, Array]:
            coarse, fine = (_solved(row, anchor, terms, size, parts) for parts in (1, 2))
            return richardson(fine[0], coarse[0]), _error_share(anchor) * jnp.abs(fine - coarse).max(axis=0)

        zeros = jnp.zeros_like(option.strike)
        plain = _Terms(zeros + 1, anchor.market.spot, zeros > 0, zeros, zeros)
        if option.style != "barrier":
            found, error = value(plain)
        else:
            terms = _knock_out(row, anchor)
            plain = plain._replace(far=terms.far)
            if _pays_one(option):
                (out, error), european = value(terms), market.discount(option.expiry)
            elif market.dividends is None and model.has_exponent:
                (out, error), european = value(terms), Fourier().price(row._replace(option=option.vanilla))
            else:
                (out, european), errors = lax.map(value, jax.tree.map(lambda *pair: jnp.stack(pair), terms, plain))
                error = errors[0] + option.is_in * errors[1]
            is_crossed = anchor.option.is_beyond(anchor.market.spot) & (option.dates is None)
            out = jnp.maximum(out, option.alive(market.spot)) if option.exercise == "american" else out
            out, error = jnp.where(is_crossed, terms.rebate, out), jnp.where(is_crossed & ~option.is_in, 0.0, error)
            found = jnp.where(option.is_in, european - out, out)
        if option.style == "american":
            found = jnp.maximum(found, option.payoff(market.spot))
        return jnp.stack([found, error])


def _as_vectors(one: Problem) -> dict[str, Array]:
    return {name: jnp.reshape(column, 1) for name, column in one.columns().items() if name in _OWN}


def _pays_one(option: Any) -> bool:
    return option.style == "digital" or hasattr(option, "pay")


def _knock_out(row: Problem, anchor: Problem) -> _Terms:
    """Of two barriers, the one that is nearer to the spot comes first."""
    option, zeros = row.option, jnp.zeros_like(row.option.strike)
    (side, barrier), far = option.walls[0], None
    if len(option.walls) == 2:
        is_lower = anchor.market.spot**2 < anchor.option.lower * anchor.option.upper
        side, barrier, far = (
            jnp.where(is_lower, *pair) for pair in [(1.0, -1.0), (barrier, option.upper), (option.upper, barrier)]
        )
    return _Terms(side + zeros, barrier, zeros == 0, option.rebate * ~option.is_in, option.rebate * option.is_in, far)


def _lognormal_if_local(problem: Problem) -> Problem:
    option, _, model = problem
    return problem._replace(model=model.lognormal(option.expiry)) if model.has_local_vol else problem


def _error_share(problem: Problem) -> Numeric:
    """As the correlation nears 1 in size, the value grows ridges that nothing smooths, and converges unevenly."""
    option, _, model = problem
    if square_root_of(model) is None:
        return _ERROR_SHARE * (1 if option.exercise == "european" else 3)
    # Few steps fall between two dates, and exercise converges more slowly.
    least = _ERROR_SHARE * (3 if option.exercise != "european" else 2 if getattr(option, "dates", None) else 1)
    spans = jnp.diff(jnp.clip(jnp.append(model.period_ends, option.expiry), 0.0, option.expiry), prepend=0.0)
    rho = jax.vmap(lambda period: model.dynamics(period).variance.rho)(jnp.arange(len(spans)))
    growth = jnp.sqrt((1 - _STRONG_CORRELATION**2) / (1 - spans @ rho**2 / option.expiry + 1e-6))
    return jnp.clip(_ERROR_SHARE * growth, least, _MOST_SHARE)


def _not_negative(price: Array) -> Array:
    return price + lax.stop_gradient(jnp.maximum(-price, 0.0))


def _solved(row: Problem, anchor: Problem, terms: _Terms, size: Size, parts: int) -> Array:
    """The values at the spot and at its `_NEIGHBOURS`, on a first axis."""
    (option, market, model), dates = row, getattr(row.option, "dates", None)
    mesh = _mesh(anchor, terms, size, parts, dates)
    # After each date the value has a new step at the barrier, which takes a few time steps to smooth.
    count = max(size.steps, dates * max(size.steps // (7 if dates <= 100 else 14), 2) if dates else 0)
    has_shocks = (
        bool(dates) or option.style == "bermudan" or market.dividends is not None or model.scheduled_moves is not None
    )
    breaks = first_shock(anchor) * np.array(_BEFORE_FIRST_EVENT) if has_shocks else None
    steps = timeline(row, count, parts, graded=not dates, anchor=anchor, breaks=breaks)

    # The mean over a cell does not depend on where in it the strike falls.
    half, gain = jnp.abs(jnp.asarray(jnp.gradient(mesh.spots, axis=0))) / 2, mesh.spots - option.strike
    above = jnp.clip((gain + half) / (2 * half), 0.0, 1.0)
    call = jnp.where(gain > half, gain, half * above**2)
    if option.style == "digital":
        payoff = jnp.where(option.sign > 0, above, 1 - above)
    elif _pays_one(option):
        payoff = option.alive(mesh.spots)
    else:
        payoff = (option.sign >= 0) * call + (option.sign <= 0) * (call - gain)
    values = sweep(row, mesh, steps, payoff - terms.fee, terms.rebate)

    def read(nodes: Array, values: Array, at: Array, near: Array) -> Array:
        """One polynomial serves every bump around `near`, even one across the barrier."""
        return interpolate(nodes, values, at, 5, jnp.sum(nodes < near[..., None], axis=-1) - 1, True)

    if len(mesh.variances) > 1:
        today = jnp.asarray(anchor.model.initial_variance)
        values = read(mesh.variances, values, model.initial_variance, today)[..., None]
    nodes, values = terms.side * mesh.spots[mesh.ghosts :], values[mesh.ghosts :, :, 0]
    around = (
        terms.side * anchor.market.spot * jnp.exp(std_of(_lognormal_if_local(anchor)) * np.array(_NEIGHBOURS)[:, None])
    )
    around = jnp.clip(around, *lax.stop_gradient((nodes[0], nodes[-1])))
    return jax.vmap(read, 1, 1)(nodes, values, around + terms.side * (market.spot - anchor.market.spot), around)


def _mesh(anchor: Problem, terms: _Terms, size: Size, parts: int, dates: int | None) -> Mesh:
    """Heights are log distances from the barrier, which has a node. A barrier out of reach is left out."""
    (option, market, model), fixed = _lognormal_if_local(anchor), lax.stop_gradient(terms)
    std = std_of(_lognormal_if_local(anchor))
    carry = jnp.abs(jnp.log(jnp.maximum(market.forward(option.expiry) / market.spot, 0.05)))
    spread = jnp.sqrt(model.cumulants(option.expiry)[3].clip(0.0) ** 0.5 + std**2)
    tails = jnp.where(
        (spread > 1.5 * std) | anchor.model.has_local_vol, 1.5 + 2 * std * anchor.model.has_local_vol, 0.0
    )
    reach = carry + jnp.fmin(jnp.maximum(6 * spread, tails), 4 + 4 * std)
    height = fixed.side * jnp.log(market.spot / fixed.barrier)
    # Dividends can take a spot that is far above a barrier clean through it.
    paid = jnp.where(fixed.side > 0, dividends_paid(anchor), 0.0)
    is_watched = fixed.is_watched & (fixed.side * jnp.log(market.spot / (fixed.barrier + paid)) < reach)
    origin = jnp.where(is_watched, terms.barrier, market.spot * jnp.exp(-fixed.side * reach))
    height = jnp.where(is_watched, height if dates else jnp.maximum(height, 0.0), reach)

    strike = fixed.side * jnp.log(option.strike / lax.stop_gradient(origin))
    width = None if terms.far is None else fixed.side * jnp.log(terms.far / terms.barrier)
    has_far = jnp.asarray(False) if width is None else is_watched & (width < jnp.maximum(height, 0.0) + reach)
    far = jnp.where(has_far, lax.stop_gradient(0.0 if width is None else width), 1.0 + 0 * height)
    centres = jnp.stack([0 * height, height, height if hasattr(option, "pay") else strike, height, far])
    first = jnp.sqrt(jnp.maximum(first_shock(anchor) / option.expiry, 1e-4))
    widths = (
        std
        * (np.array(_WIDTHS) * jnp.array([(sharp := min(1.0, 3 / np.sqrt(dates or 1))), 1, 1, first, sharp]))[:, None]
    )
    weights = np.array(_WEIGHTS)[:, None] * jnp.stack([1.0 * is_watched, *[1 + 0 * height] * 3, has_far + 0 * height])

    def rank(heights: Array) -> Array:
        return jnp.sum(
            weights * (jnp.arcsinh((heights[..., None, :] - centres) / widths) + jnp.arcsinh(centres / widths)), axis=-2
        )

    top, bottom = jnp.maximum(height, 0.0) + reach, (jnp.minimum(height, 0.0) - reach / 2) * is_watched * bool(dates)
    top = jnp.where(has_far, far + reach / 2 * bool(dates), top)
    # Beyond a barrier that is always watched, nodes only give jumps a flat value to land on.
    ghosts = 0 if dates else 1 + (option.exercise == "american")
    pitch = (rank(top) - rank(bottom)) / (size.cells - 1)
    between = jnp.maximum(jnp.floor(rank(far) / pitch), 1.0) if dates else size.cells - 2.0 * ghosts
    pitch = jnp.where(has_far, rank(far) / between, pitch)
    places = jnp.arange(parts * size.cells + 1)[:, None] - (
        parts * jnp.ceil(-rank(bottom) / pitch) if dates else 1.0 * ghosts
    )

    def bisect(count: Array, heights: Array) -> Array:
        return heights - 3 * (top - bottom) * 0.5**count * jnp.sign(rank(heights) - places * pitch / parts)

    heights = lax.fori_loop(1, 36, bisect, jnp.zeros((len(places), len(height))))
    dead = is_watched * jnp.where(places == 0, 0.5 if dates else 1.0, places < 0)
    if width is not None:
        beyond = places - parts * between
        dead += has_far * jnp.where(beyond == 0, 0.5 if dates else 1.0, beyond > 0)
        heights *= jnp.where(has_far, width / far, 1.0)  # which is 1, and gives the derivative in that barrier
    variances = (
        variance_nodes(model, option.expiry, size.variances, parts=parts) if size.variances > 1 else jnp.zeros(1)
    )
    return Mesh(
        origin * jnp.exp(fixed.side * heights),
        dead,
        variances,
        ghosts,
        None if terms.far is None else jnp.where(has_far, terms.far, jnp.nan),
    )
