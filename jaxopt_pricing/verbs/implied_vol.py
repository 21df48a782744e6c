"""Implied vols."""

import enum
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import Option
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.refinement import refine
from jaxopt_pricing.engine.rows import UNSHARED
from jaxopt_pricing.engine.solution import PRICE, Solution, Status
from jaxopt_pricing.engine.today import living, payoff
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.execution.compiling import Program
from jaxopt_pricing.execution.grouping import row_labels
from jaxopt_pricing.execution.tiling import Tiles, standardised
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.black_scholes import BlackScholes
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.pytrees import Numeric, is_concrete
from jaxopt_pricing.verbs.evaluation import checked_problem, solve
from jaxopt_pricing.volatility.search import (
    Quotes,
    european_start,
    highest_vol,
    infinite_vol_price,
    search_vol,
    zero_vol_price,
)
from jaxopt_pricing.volatility.shared_nodes import Quoted, search_rows


class VolStatus(enum.IntEnum):
    """Why an implied vol exists or does not.

    >>> import jaxopt_pricing as jp
    >>> jp.VolStatus(int(jp.implied_vol(120.0, jp.Option(100, 1, "call"), jp.Market(100, 0.05)).status)).name
    'ABOVE_BOUND'
    """

    OK = 0
    BELOW_INTRINSIC = 1  # below the price at zero vol
    AT_INTRINSIC = 2  # equal to it up to rounding, which fixes no vol
    ABOVE_BOUND = 3  # at or above what any vol gives
    EXPIRED = 4
    INVALID = 5  # a missing price, a bad traced input, or a method that failed


class ImpliedVol(NamedTuple):
    """What `implied_vol` returns, in the shape of its inputs.

    >>> import jaxopt_pricing as jp
    >>> print(jp.implied_vol(0.0, jp.Option(200, 1, "call"), jp.Market(100, 0.05)).reason)
    at intrinsic
    """

    vol: Array  # NaN unless the status is OK
    status: Array  # `VolStatus` codes

    @property
    def reason(self) -> np.ndarray:
        """The statuses in words, such as "ok" or "below intrinsic"."""
        return np.array([status.name.lower().replace("_", " ") for status in VolStatus])[np.asarray(self.status)]


def implied_vol(price: Numeric, option: Option, market: Market, method: Method | None = None) -> ImpliedVol:
    """The Black-Scholes vol at which each option is worth `price`. It is differentiable in every input.

    Args:
        price: broadcasts against the options and the market.
        option: its own exercise style applies.
        method: the pricer to invert where there is no formula.

    >>> import jaxopt_pricing as jp
    >>> found = jp.implied_vol([10.4506, 1.0], jp.Option(100, 1, "call"), jp.Market(100, 0.05))
    >>> print(found.vol.round(4), found.reason)
    [0.2 nan] ['ok' 'below intrinsic']
    """
    problem = checked_problem(option, market, BlackScholes(0.2))
    price = domains.as_float("price", price)
    shape = domains.broadcast_shape({"price": np.shape(price), "the options": problem.shape})
    if getattr(method, "needs_key", False):
        raise InputError("implied_vol takes a deterministic method, such as AndersenLake(), or none.")
    levels = choose(problem, method)
    if not math.prod(shape):
        return ImpliedVol(jnp.zeros(shape), jnp.zeros(shape, jnp.int32))
    if option.style == "european" and market.dividends is None:
        return _run(_european, problem, price)
    sharing = levels[0].sharing(problem)
    if sharing and sharing.is_costly and is_concrete(price, problem):  # so the options of a row search together
        return _by_rows(np.asarray(price), standardised(problem), levels)

    def search(level: Method, pending: Numeric) -> Solution:
        where = np.where if is_concrete(price, pending) else jnp.where
        return _run(_by_search, problem, price if pending is None else where(pending, price, np.nan), level)

    return jax.device_put(refine(levels, search).values)


def _run(program: Program, problem: Problem, price: Numeric, *rest: Any) -> Any:
    if not is_concrete(problem, price) or jax.default_backend() != "cpu":
        return program(problem, price, *rest)
    shape = np.broadcast_shapes(np.shape(price), problem.shape)
    problem = standardised(problem).with_columns({"strike": np.broadcast_to(problem.option.strike, shape)})
    return jax.device_put(Tiles(problem, UNSHARED, price).map(lambda tile, price: program(tile, price, *rest)))


@functools.partial(Program, runs_long=True)
def _european(problem: Problem, price: Array) -> ImpliedVol:
    (option, market, _), valid, _ = problem.sanitized()
    valid &= ~jnp.isnan(price)
    forward, strike = market.forward(option.expiry), option.strike
    undiscounted = jnp.where(jnp.isnan(price), 0.0, jnp.clip(price, -1e30, 1e30)) / market.discount(option.expiry)
    intrinsic = option.payoff(forward)
    value = (undiscounted - intrinsic) / jnp.where(option.sign == 0, 2.0, 1.0)
    rounding = jnp.where(intrinsic > 0, 4 * epsilon() * jnp.maximum(forward, strike), 0.0)
    upper_bound = jnp.minimum(forward, strike)
    status = _classify(valid, option.expiry, value, rounding, value >= upper_bound * (1 - 4 * epsilon()) - rounding)
    found = status == VolStatus.OK
    std = black.implied_std(*jnp.broadcast_arrays(jnp.where(found, value, upper_bound / 2), forward, strike))
    return ImpliedVol(jnp.where(found, std / jnp.sqrt(jnp.where(found, option.expiry, 1.0)), jnp.nan), status)


@Program
def _by_search(problem: Problem, price: Array, method: Method) -> Solution:
    problem, floor, status = _screened(problem, price)
    wanted = status == VolStatus.OK
    vol = search_vol(method, jnp.where(wanted, price, floor), floor, wanted, problem)
    failed = wanted & jnp.isnan(vol)
    found = ImpliedVol(jnp.where(wanted, vol, jnp.nan), jnp.where(failed, VolStatus.INVALID, status).astype(jnp.int32))
    return Solution(found, None, jnp.where(failed, jnp.int8(Status.INACCURATE), jnp.int8(Status.OK)))


def _by_rows(price: np.ndarray, problem: Problem, levels: tuple[Method, ...]) -> ImpliedVol:
    shape = np.broadcast_shapes(price.shape, problem.shape)
    problem, price = (
        problem.map(lambda column: np.broadcast_to(column, shape).ravel()),
        np.broadcast_to(price, shape).ravel(),
    )
    floor, status = Tiles(problem, UNSHARED, price).map(_floor_and_status)
    vol, wanted = np.full(len(price), np.nan), status == VolStatus.OK
    if wanted.any():
        problem, price, floor = problem.map(lambda column: column[wanted]), price[wanted], floor[wanted]

        def levels_at(vols: np.ndarray, chosen: np.ndarray) -> np.ndarray:
            trial = problem.map(lambda column: column[chosen]).with_columns({"model.vol": vols})
            return Tiles(trial, UNSHARED, solve(trial, levels, PRICE).price, floor[chosen]).map(_level_and_vega)[0]

        row = row_labels(problem, levels[0].sharing(problem).columns)  # type: ignore[union-attr]
        level, vega = Tiles(problem, UNSHARED, price, floor).map(_level_and_vega)
        quoted = Quoted(np.arange(len(price)) if row is None else row, level, vega, np.asarray(highest_vol(problem)))
        vol[wanted] = search_rows(quoted, levels_at)
    failed = wanted & np.isnan(vol)
    status = np.where(failed, np.int32(VolStatus.INVALID), status)
    return ImpliedVol(*jax.device_put((vol.reshape(shape), status.reshape(shape))))


@Program
def _floor_and_status(problem: Problem, price: Array) -> tuple[Array, Array]:
    return _screened(problem, price)[1:]


@Program
def _level_and_vega(problem: Problem, price: Array, floor: Array) -> tuple[Array, Array]:
    """See `Quoted`."""
    option, market, _ = problem = living(problem)
    level = european_start(problem, Quotes(price, floor, jnp.array(True)))[0]
    root_time, scale = jnp.sqrt(option.expiry), jnp.maximum(market.spot, option.strike)
    vega = black.vega(market.spot, option.strike, level * root_time) * root_time / scale
    return jnp.where(price <= floor + (floor > 0) * 1e-9 * scale, 0.0, level + 0 * price), vega


def _screened(problem: Problem, price: Array) -> tuple[Problem, Array, Array]:
    """The problem as a method sees it, its price at zero vol, and each quote's status before any search."""
    problem, valid, _ = problem.sanitized()
    fixed, shape = jax.lax.stop_gradient(problem), jnp.broadcast_shapes(jnp.shape(price), problem.shape)
    floor, noise = zero_vol_price(living(fixed))
    floor, too_high = (
        jnp.maximum(floor, payoff(fixed) * (fixed.option.style == "american")),
        price >= infinite_vol_price(fixed),
    )
    status = _classify(valid & ~jnp.isnan(price), fixed.option.expiry, price - floor, noise, too_high)
    return living(problem), jnp.broadcast_to(floor, shape), jnp.broadcast_to(status, shape)


def _classify(valid: Array, expiry: Array, time_value: Array, rounding: Array, too_high: Array) -> Array:
    return jnp.select(
        jnp.broadcast_arrays(~valid, expiry <= 0, time_value < -rounding, time_value <= rounding, too_high),
        [
            VolStatus.INVALID,
            VolStatus.EXPIRED,
            VolStatus.BELOW_INTRINSIC,
            VolStatus.AT_INTRINSIC,
            VolStatus.ABOVE_BOUND,
        ],
        VolStatus.OK,
    ).astype(jnp.int32)
