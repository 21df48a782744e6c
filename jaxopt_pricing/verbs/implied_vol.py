"""Implied vols."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.batches import route
from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.contracts.options import Option
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.solution import PRICE, Solution, Status
from jaxopt_pricing.engine.today import living, payoff
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.black_scholes import BlackScholes
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.numerics.tangents import frozen, jvp_of_moving
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree
from jaxopt_pricing.verbs.price import solve
from jaxopt_pricing.verbs.problems import checked_problem
from jaxopt_pricing.volatility.search import infinite_vol_price, search_layout, search_vol, zero_vol_price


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
    domains.broadcast_shape({"price": np.shape(price), "the options": problem.shape})
    if getattr(method, "needs_key", False):
        raise InputError("implied_vol takes a deterministic method, such as AndersenLake(), or none.")
    levels = choose(problem, method)
    if option.style == "european" and market.dividends is None:
        return route.delivered(route.run(_European(), problem, price), problem)
    found = route.refine(list(map(_Search, levels)), *frozen((problem, price))).values
    if is_concrete(problem, price):
        return route.delivered(found, problem)
    return ImpliedVol(_implicit(levels, found.vol, price, problem), jnp.asarray(found.status))


@pytree
class _European:
    """The kernel that inverts Black's formula."""

    needs_key = False

    def layout(self, problem: Problem) -> Layout:
        return Layout()

    def __call__(self, block: Problem, price: Array) -> ImpliedVol:
        (option, market, _), valid, _ = block.sanitized()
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


@pytree
class _Search:
    """The kernel that inverts one level of a method. It has no derivative."""

    needs_key = False
    method: Method

    def layout(self, problem: Problem) -> Layout:
        return search_layout(self.method, problem)

    def __call__(self, block: Problem, price: Array) -> Solution:
        block, valid, _ = block.sanitized()
        floor, noise = zero_vol_price(living(block))
        floor = jnp.broadcast_to(jnp.maximum(floor, payoff(block) * (block.option.style == "american")), block.shape)
        is_too_high = price >= infinite_vol_price(block)
        status = _classify(valid & ~jnp.isnan(price), block.option.expiry, price - floor, noise, is_too_high)
        wanted = status == VolStatus.OK
        vol = search_vol(self.method, living(block), jnp.where(wanted, price, floor), floor, wanted)
        failed = wanted & jnp.isnan(vol)
        found = ImpliedVol(jnp.where(wanted, vol, jnp.nan), jnp.where(failed, jnp.int32(VolStatus.INVALID), status))
        return Solution(found, None, jnp.where(failed, jnp.int8(Status.INACCURATE), jnp.int8(Status.OK)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(levels: tuple[Method, ...], vol: Array, price: Array, problem: Problem) -> Array:
    """`vol`, with the derivatives that keep the method's price equal to `price`."""
    return vol


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
@promoting
def _implicit_jvp(levels: tuple[Method, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    vol = _implicit(levels, *primals)
    found = ~jnp.isnan(vol)

    def excess(price: Array, problem: Problem, shift: Numeric = 0.0) -> Array:
        solved = problem.sanitized()[0].with_columns({"model.vol": jnp.where(found, vol, 0.3) + shift})
        return solve(solved, levels, PRICE).price - price

    vega = jax.jvp(lambda shift: excess(primals[1], primals[2], shift), (jnp.zeros(()),), (jnp.ones(()),))[1]
    change = jvp_of_moving(excess, primals[1:], tangents[1:])[1]
    return vol, -change * jnp.where(found, 1 / jnp.where(found, vega, 1.0), 0.0)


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
