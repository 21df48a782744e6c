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
from jaxopt_pricing.engine.compiling import Program
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import UNSHARED, row_labels
from jaxopt_pricing.engine.tiling import over_tiles, standardised
from jaxopt_pricing.engine.today import living, payoff, price_or_payoff
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.black_scholes import BlackScholes
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import Numeric, is_concrete
from jaxopt_pricing.verbs.evaluation import attempted, checked_problem
from jaxopt_pricing.volatility.search import (
    Quotes,
    european_start,
    highest_vol,
    infinite_vol_price,
    search_vol,
    zero_vol_price,
)
from jaxopt_pricing.volatility.shared_nodes import Quoted, search_rows

# In options. Where a row costs more than this, its options search together.
_COSTLY_ROW = 1000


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


@promoting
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
    method = choose(problem, method)
    if not math.prod(shape):
        return ImpliedVol(jnp.zeros(shape), jnp.zeros(shape, jnp.int32))
    if option.style == "european" and market.dividends is None:
        return _run(_european, problem, price)
    sharing = method.sharing(problem)
    if sharing and sharing.row_cost > _COSTLY_ROW and is_concrete(price, problem):
        return _by_rows(np.asarray(price), standardised(problem), method)
    if not is_concrete(price, problem):
        return _by_search(problem, price, method)
    first, *others = method.attempts()
    found = _run(_by_search, problem, price, first)
    for attempt in others:
        if (failed := (np.asarray(found.status) == VolStatus.INVALID) & ~np.isnan(price)).any():
            again = _run(_by_search, problem, np.where(failed, price, np.nan), attempt)
            found = jax.device_put(ImpliedVol(*(np.where(failed, *pair) for pair in zip(again, found, strict=True))))
    return found


def _run(program: Program, problem: Problem, price: Numeric, *rest: Any) -> Any:
    if not is_concrete(problem, price) or jax.default_backend() != "cpu":
        return program(problem, price, *rest)
    shape = np.broadcast_shapes(np.shape(price), problem.shape)
    problem = standardised(problem).with_columns({"strike": np.broadcast_to(problem.option.strike, shape)})
    return jax.device_put(over_tiles(lambda tile, price: program(tile, price, *rest), problem, UNSHARED, price))


@functools.partial(Program, runs_long=True)
def _european(problem: Problem, price: Array) -> ImpliedVol:
    (option, market, _), valid, _ = problem.sanitized()
    valid &= ~jnp.isnan(price)
    forward, strike = market.forward(option.expiry), option.strike
    undiscounted = jnp.where(jnp.isnan(price), 0.0, jnp.clip(price, -1e30, 1e30)) / market.discount(option.expiry)
    intrinsic = option.payoff(forward)
    value = (undiscounted - intrinsic) / jnp.where(option.sign == 0, 2.0, 1.0)
    rounding = jnp.where(intrinsic > 0, 4 * epsilon() * jnp.maximum(forward, strike), 0.0)
    ceiling = jnp.minimum(forward, strike)
    status = _classify(valid, option.expiry, value, rounding, value >= ceiling * (1 - 4 * epsilon()) - rounding)
    found = status == VolStatus.OK
    deviation = black.implied_deviation(*jnp.broadcast_arrays(jnp.where(found, value, ceiling / 2), forward, strike))
    return ImpliedVol(jnp.where(found, deviation / jnp.sqrt(jnp.where(found, option.expiry, 1.0)), jnp.nan), status)


@Program
def _by_search(problem: Problem, price: Array, method: Method) -> ImpliedVol:
    problem, floor, status = _screened(problem, price)
    wanted = status == VolStatus.OK
    return _searched(search_vol(method, jnp.where(wanted, price, floor), floor, wanted, problem), status)


def _by_rows(price: np.ndarray, problem: Problem, method: Method) -> ImpliedVol:
    shape = np.broadcast_shapes(price.shape, problem.shape)
    problem, price = (
        problem.map(lambda column: np.broadcast_to(column, shape).ravel()),
        np.broadcast_to(price, shape).ravel(),
    )
    floor, status = over_tiles(_floor_and_status, problem, UNSHARED, price)
    vol, wanted = np.full(len(price), np.nan), status == VolStatus.OK
    if wanted.any():
        problem, price, floor = problem.map(lambda column: column[wanted]), price[wanted], floor[wanted]

        def levels_at(vols: np.ndarray, chosen: np.ndarray) -> np.ndarray:
            trial = problem.map(lambda column: column[chosen]).with_columns({"model.vol": vols})
            return over_tiles(
                _level_and_vega, trial, UNSHARED, attempted(price_or_payoff, trial, method), floor[chosen]
            )[0]

        row = row_labels(problem, method.sharing(problem).columns)  # type: ignore[union-attr]
        level, vega = over_tiles(_level_and_vega, problem, UNSHARED, price, floor)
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


def _searched(vol: Array, status: Array) -> ImpliedVol:
    status = jnp.where((status == VolStatus.OK) & jnp.isnan(vol), VolStatus.INVALID, status).astype(jnp.int32)
    return ImpliedVol(jnp.where(status == VolStatus.OK, vol, jnp.nan), status)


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
