"""A risk job in the style of STAC-A2, from its public description. It is not a result of that benchmark.

An early-exercise call on the best of five Heston assets, by least squares. First derivatives hold each path's exercise
date, and come from one reverse pass. Gammas are central differences of the deltas, with the policy fitted again.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxopt_pricing as jp
from benchmarks.timing import duration, measure, report
from jaxopt_pricing.toolkit import has_wide_blocks, map_each

STRIKE, BUMP = 100.0, 0.03
MARKET = jp.Market(np.full(5, 100.0), 0.04, 0.05)
HESTONS = [jp.Heston(0.04 + 0.005 * asset, 2.0, 0.05, 0.5, -0.6) for asset in range(5)]


def spots_of(size: tuple[int, int], market: jp.Market, model: jp.Joint, expiry: Array, key: Array) -> Array:
    times = expiry * np.arange(1.0, size[1] + 1) / size[1]
    return jp.simulate(market, model, times, size[0], key=key, steps=1, antithetic=True).spot


def stopped(spots: Array, market: jp.Market, expiry: Array) -> jp.PathValuation:
    """The policy sees the best two spots."""
    best, dates = spots.max(axis=-1), spots.shape[1]
    second = jnp.where(spots < best[..., None], spots, 0.0).max(axis=-1)
    discount = market.discount(expiry * np.arange(1.0, dates + 1) / dates)
    return jp.least_squares_monte_carlo(jnp.stack([best, second], -1), best - STRIKE, discount)


def cash(spots: Array, dates: Array, market: jp.Market, expiry: Array, ratios: Any = 1.0) -> Array:
    best = (spots[jnp.arange(len(spots)), dates] * jnp.reshape(ratios, (1, -1))).max(axis=-1)
    discount = market.discount(expiry * (dates + 1).astype(float) / spots.shape[1])
    return jnp.mean(jnp.where(dates >= 0, discount * (best - STRIKE), 0.0))


def all_spots(size: tuple[int, int], inputs: tuple[Any, ...], keys: Array) -> Array:
    return jnp.concatenate(lax.map(functools.partial(spots_of, size, *inputs), keys))


@functools.partial(jax.jit, static_argnums=0)
def price(size: tuple[int, int], inputs: tuple[Any, ...], keys: Array) -> Array:
    """`size` is the paths of each of the `keys`, and the dates. The `inputs` are the market, model and expiry."""
    return stopped(all_spots(size, inputs, keys), inputs[0], inputs[2]).price


@functools.partial(jax.jit, static_argnums=0)
def risks(size: tuple[int, int], inputs: tuple[Any, ...], keys: Array) -> dict[str, Any]:
    (market, _, expiry), spots = inputs, all_spots(size, inputs, keys)
    found = stopped(spots, market, expiry)

    def gradient(part: tuple[Array, Array]) -> Any:
        return jax.grad(lambda x: cash(spots_of(size, *x, part[0]), part[1], x[0], x[2]))(inputs)

    def deltas(ratios: Array) -> Array:
        dates = stopped(spots * ratios[None, None], market, expiry).exercise_date
        return jax.grad(cash, 4)(spots, dates, market, expiry, ratios) / market.spot

    each = lax.map(gradient, (keys, found.exercise_date.reshape(len(keys), -1)))
    of_market, of_model, of_expiry = jax.tree.map(lambda part: part.mean(axis=0), each)
    bumped = 1 + BUMP * np.vstack([np.eye(5), -np.eye(5)])
    up, down = map_each(deltas, bumped, len(bumped) if has_wide_blocks() else 1).reshape(2, 5, 5)
    gamma, pairs = (up - down) / (2 * BUMP * market.spot[:, None]), of_model.correlation
    return {
        "price": found.price,
        "delta": of_market.spot,
        "gamma": (gamma + gamma.T) / 2,
        "theta": -of_expiry,
        "rho": of_market.rate,
        "models": of_model.models,
        "correlation": (pairs + pairs.T) * (1 - np.eye(5)),
    }


def inputs_for_device() -> tuple[Any, ...]:
    """A CPU takes the paths in parts that suit its cache."""
    keys = jax.random.split(jax.random.key(0), 1 if has_wide_blocks() else 50)
    return (25_000 // len(keys), 252), (MARKET, jp.Joint(HESTONS, 0.5), 1.0), keys


def run() -> None:
    job = inputs_for_device()
    alone, found = measure(lambda: price(*job)), measure(lambda: risks(*job))
    report(
        f"A best-of call on five Heston assets, on 25,000 paths of 252 steps, worth {alone.result:.2f}",
        price=duration(alone.seconds),
        every_greek=f"{duration(found.seconds)}, or {found.seconds / alone.seconds:.1f} prices",
        compiling=duration(found.compiling),
    )
