"""Implied vols where the price has no formula: early exercise and cash dividends."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.batches.rows import Layout, each_option
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.exercise import certain_values
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.solution import PRICE
from jaxopt_pricing.engine.timeline import timeline
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.boundary import put_boundary
from jaxopt_pricing.methods.boundary.andersen_lake import SCHEMES, OneBoundary, needs_grid, put_price, unit_put
from jaxopt_pricing.methods.boundary.put_boundary import Scheme
from jaxopt_pricing.methods.boundary.symmetry import PutTerms, as_put, unless_plain_american
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.roots import secant
from jaxopt_pricing.volatility.shared_nodes import search_row

# The search gives up at this vol times the root of the time, where a price is all but at its upper bound.
_WIDEST = 300.0
_CERTAIN_STEPS = 64
# On the last relative step. The secant method's error after it is far smaller.
_TOLERANCE = 1e-4


class Quotes(NamedTuple):
    price: Array
    floor: Array
    wanted: Array

    def mismatch(self, price: Array, depth_inside: Array | float = 0.0) -> Array:
        """How far `price` is above the quote, on a scale that is nearly linear in the vol.

        Near the exercise boundary the excess over the floor is quadratic, and out of the money it is exponential.
        """
        excess, target = jnp.maximum(price - self.floor, jnp.finfo(price.dtype).tiny), self.price - self.floor
        by_root = jnp.sqrt(excess) - depth_inside - jnp.sqrt(target)
        return jnp.where(self.floor > 0, by_root, jnp.log(excess) - jnp.log(target))


def highest_vol(problem: Problem) -> Array:
    return _WIDEST / problem.option.expiry**0.5


def infinite_vol_price(problem: Problem) -> Array:
    """The price that no vol reaches: the spot for a call and the strike for a put, each taken at its best time."""
    option, market, _ = problem
    if option.style == "american":
        shares = np.linspace(0.0, 1.0, 9)
    else:
        shares = np.linspace(0.0 if option.style == "bermudan" else 1.0, 1.0, 2)
    times = shares.reshape(-1, *[1] * len(problem.shape)) * option.expiry
    spot = market.discount(times) * market.spot * jnp.exp(market.log_growth(times))
    return (option.sign >= 0) * spot.max(axis=0) + (option.sign <= 0) * option.strike * market.discount(times).max(
        axis=0
    )


def zero_vol_price(problem: Problem) -> tuple[Array, Array]:
    """The least price that any vol gives, and how far rounding or the grid may put it off."""
    option, market, _ = problem
    scale = jnp.maximum(market.spot, option.strike)
    if unless_plain_american(problem) is not None:
        floor = each_option(lambda one: certain_values(one, timeline(one, _CERTAIN_STEPS)).max(), problem)
        floor = jnp.maximum(floor, option.payoff(market.spot) * (option.style == "american"))
        return floor, jnp.where(floor > 0, max(1e-9, 30 * epsilon()) * scale, 0.0)
    spot, strike, rate, q, _, expiry = as_put(problem)
    turning = jnp.clip(jnp.nan_to_num(jnp.log(rate * strike / (q * spot)) / (rate - q)), 0.0, expiry)
    gains = [strike * jnp.exp(-rate * t) - spot * jnp.exp(-q * t) for t in (0.0, turning, expiry)]
    floor = functools.reduce(jnp.maximum, gains, jnp.zeros(()))
    return floor, jnp.where(floor > 0, 8 * epsilon() * scale, 0.0)


def search_layout(method: Method, problem: Problem) -> Layout:
    """Options that would share a solve at one vol search together. Any others search alone."""
    layout = method.layout(problem)
    return layout if layout.takes == "row" else layout.unshared()._replace(takes="block")


def search_vol(method: Method, problem: Problem, *quotes: Array) -> Array:
    """For a block, the vols that give the `Quotes` that are wanted, or NaN where the search fails."""
    layout = search_layout(method, problem)
    vol = layout.apply(
        functools.partial(_search_row if layout.takes == "row" else _search_each, method), problem, *quotes
    )
    return jnp.where(vol < highest_vol(problem), vol, jnp.nan)


def _search_each(method: Method, block: Problem, *columns: Array) -> Array:
    shape = block.shape
    flat, quotes = block.map(lambda column: jnp.broadcast_to(column, shape).ravel()), Quotes(*map(jnp.ravel, columns))
    start, derivative = european_start(flat, quotes)
    if isinstance(method, OneBoundary):
        vol = _search_by_boundary(SCHEMES[method.accuracy], flat, quotes, start, derivative)
        return jnp.where(method.suits(as_put(flat)._replace(vol=vol)) & ~needs_grid(flat), vol, jnp.nan).reshape(shape)

    def mismatch(vol: Array, _: None) -> tuple[Array, None]:
        rows = flat.with_columns({"model.vol": vol}).map(lambda column: column[:, None])
        return quotes.mismatch(method.solve_block(rows, PRICE).accurate_price[:, 0]), None

    return secant(mismatch, start, derivative, highest_vol(flat), quotes.wanted, None, _TOLERANCE / 100)[0].reshape(
        shape
    )


def _search_row(method: Method, row: Problem, price: Array, floor: Array, wanted: Array) -> Array:
    # A strike that has no vol to find must not stretch the range that the row's solves cover.
    row = row.map(lambda column: jnp.where(wanted, column, column[jnp.argmax(wanted)]) if column.ndim else column)
    option, market, _ = row
    root_time, scale = jnp.sqrt(option.expiry), jnp.maximum(market.spot, option.strike)

    def level_of(price: Array) -> Array:
        level = european_start(row, Quotes(price, floor, wanted))[0]
        return jnp.where(price <= floor + (floor > 0) * 1e-9 * scale, 0.0, level + 0 * price)

    def levels_at(vol: Array) -> Array:
        return level_of(method.solve(row.with_columns({"model.vol": vol}), PRICE).accurate_price)

    target = level_of(price)
    vega = black.vega(market.spot, option.strike, target * root_time) * root_time / scale
    return search_row(levels_at, target, vega, highest_vol(row), wanted)


def european_start(problem: Problem, quotes: Quotes) -> tuple[Array, Array]:
    """The European vol for the same excess over the floor, and the derivative there of `Quotes.mismatch`."""
    option, market, _ = problem
    price, floor, wanted = quotes
    forward, discount = jnp.maximum(market.forward(option.expiry), 0.01 * market.spot), market.discount(option.expiry)
    legs, upper_bound = jnp.where(option.sign == 0, 2.0, 1.0), jnp.minimum(forward, option.strike)
    lost_carry = jnp.maximum(floor - discount * option.payoff(forward), 0.0)
    value = jnp.clip(
        (price - floor + 0.3 * lost_carry) / (legs * discount),
        jnp.finfo(upper_bound.dtype).tiny * 1e10,
        0.99 * upper_bound,
    )
    value = jnp.where(wanted, value, 0.1 * upper_bound)
    std = black.implied_std(value, forward, option.strike)
    relative_vega = black.vega(forward, option.strike, std) * jnp.sqrt(option.expiry) / value
    derivative = relative_vega * jnp.where(floor > 0, jnp.sqrt(value * legs * discount) / 2, 1.0)
    return jnp.where(wanted, std / jnp.sqrt(option.expiry), 0.3), derivative


def _search_by_boundary(scheme: Scheme, problem: Problem, quotes: Quotes, start: Array, derivative: Array) -> Array:
    """Each step reuses the last boundary, and all but the last few use the cheapest scheme."""
    terms = PutTerms(*(jnp.broadcast_to(term, start.shape)[None] for term in as_put(problem)))
    carry = jnp.sqrt(jnp.abs(terms.rate * terms.strike - terms.dividend_yield * terms.spot))

    def mismatch(scheme: Scheme, vol: Array, nudge: Array) -> tuple[Array, Array]:
        trial = terms._replace(vol=vol[None])
        put = unit_put(trial)
        guess = put_boundary.first_guess(put, scheme)
        depth = put_boundary.solve(scheme, put, guess * nudge)
        price, clearance = put_price(scheme, trial, depth)
        # In the exercise region the price is flat, so carry the line on through the distance to the boundary.
        inside = jnp.where(terms.has_one_boundary, jnp.maximum(-clearance, 0.0) * carry / vol, 0.0)
        return quotes.mismatch(price[0], inside[0]), depth / guess

    rough = SCHEMES["fast"]
    stages = {rough: [(rough, _TOLERANCE)], SCHEMES["fine"]: [(scheme, 5e-6)]}.get(
        scheme, [(rough, 3e-3), (scheme, 5e-6)]
    )
    nudge = jnp.ones((stages[0][0].nodes, len(start)))
    for stage, tolerance in stages:
        nudge = nudge[np.linspace(0, len(nudge) - 1, stage.nodes).round().astype(int)]
        function = functools.partial(mismatch, stage)
        start, derivative, nudge = secant(
            function, start, derivative, highest_vol(problem), quotes.wanted, nudge, tolerance
        )
    return start
