"""Simulated paths."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.contracts import BasketOption, Bermudan, Option
from jaxopt_pricing.market import Market
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.models.heston import SquareRootVariance
from jaxopt_pricing.models.multi_black_scholes import MultiBlackScholes
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.devices import spread
from jaxopt_pricing.numerics.memory import check_memory
from jaxopt_pricing.numerics.sobol import bridged_noise
from jaxopt_pricing.paths import State, start, step_count, take_step
from jaxopt_pricing.problem import Problem
from jaxopt_pricing.pytrees import Numeric, replace
from jaxopt_pricing.timeline import timeline
from jaxopt_pricing.verbs.evaluation import checked_problem

_BLOCK = 2048  # paths at a time, so that a step's arrays stay in the cache


class Paths(NamedTuple):
    spot: Array  # (paths, times), and then the assets under `MultiBlackScholes`
    variance: Array | None  # (paths, times), where the model has one


def simulate(
    market: Market,
    model: Model,
    times: Numeric,
    paths: int,
    *,
    key: Array | None = None,
    antithetic: bool = False,
    sobol: bool = False,
    steps: int | None = None,
    shard: bool = False,
) -> Paths:
    """Risk-neutral paths at `times`. On a dividend's date, the spot is the one after the drop.

    Heston and Bates take at least `steps` steps (64 by default) up to the last time; the other models step exactly.
    With `antithetic`, the second half of the paths mirrors the first. `sobol` uses scrambled Sobol points on a Brownian
    bridge, which suit a power of two of paths. `shard` spreads the paths over all devices, and does not change them.

    >>> import jax, jaxopt_pricing as jp
    >>> jp.simulate(jp.Market(100, 0.05), jp.BlackScholes(0.2), [0.5, 1], 1000, key=jax.random.key(0)).spot.shape
    (1000, 2)
    """
    times = domains.check_times("times", times)
    domains.check_count("paths", paths)
    domains.check_count("steps", 1 if steps is None else steps)
    if not times.size:
        raise ValueError("times is empty: give at least one time.")
    if antithetic and (sobol or paths % 2):
        raise ValueError("antithetic=True needs an even number of paths, and cannot be combined with sobol=True.")
    option = BasketOption(1.0, 1.0, "put", "max") if isinstance(model, MultiBlackScholes) else Option(1.0, 1.0, "put")
    problem = checked_problem(option, market, model)
    if problem.shape:
        raise ValueError(
            f"simulate takes one market and one model, not a batch of shape {problem.shape}. Use jax.vmap."
        )
    if reason := model.without_paths():
        raise ValueError(f"simulate cannot run: {reason}.")
    job = f"{paths:,} paths at {times.size:,} times"
    check_memory(16.0 * paths * times.size * (model.factors if problem.assets else 2), job, "Simulate them in batches.")
    return _simulate(problem, times, random.seed_from(key), paths, antithetic, sobol, step_count(model, steps), shard)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6, 7))
def _simulate(
    problem: Problem, times: Array, seed: Array, paths: int, antithetic: bool, sobol: bool, count: int, shard: bool
) -> Paths:
    problem, _, poison = problem.sanitized()
    poison += jnp.where(domains.are_times(times), 0.0, jnp.nan)
    halves = 1 + antithetic
    blocks = -(-paths // _BLOCK)
    width = -(-paths // (blocks * halves))

    def walk_blocks(numbers: Array, shared: tuple[Problem, Array, Array]) -> tuple[Array, Array]:
        (option, market, model), times, seed = shared
        horizon = jnp.maximum(times[-1], 1e-30)
        option = replace(option, expiry=horizon, exercise=replace(Bermudan(1), dates=None, times=times))
        steps = timeline(Problem(option, market, model), count)
        slots = jnp.minimum(jnp.cumsum(steps.exercisable) - steps.exercisable, len(times) - 1)

        def walk(block: Array) -> tuple[Array, Array]:
            noise = functools.partial(
                random.draw,
                seed,
                factors=model.factors,
                paths=width * halves,
                antithetic=antithetic,
                first=block * width,
            )
            if sobol:
                points = block * width + jnp.arange(width)
                noise = bridged_noise(seed, len(slots), model.factors, points, jnp.zeros(1), blocks * width)  # type: ignore[assignment]

            def step(carry: tuple[State, Array, Array], index: Array) -> tuple[tuple[State, Array, Array], None]:
                state, spots, variances = carry
                state = take_step(market, model, state, steps, index, noise)
                state = state._replace(log_likelihood=jnp.zeros_like(state.variance))
                return (
                    state,
                    spots.at[slots[index]].set(state.spot),
                    variances.at[slots[index]].set(state.variance),
                ), None

            first = start(market, model, width * halves)
            empty = (jnp.zeros((len(times), *part.shape)) for part in (first.spot, first.variance))
            _, spots, variances = lax.scan(step, (first, *empty), jnp.arange(len(slots)))[0]
            return jnp.moveaxis(spots, -1, 0), variances.T

        return lax.map(walk, numbers)

    def in_order(found: Array) -> Array:
        mirrored = jnp.moveaxis(found.reshape(blocks, halves, width, *found.shape[2:]), 1, 0)
        kept = mirrored.reshape(halves, blocks * width, *found.shape[2:])[:, : paths // halves]
        return kept.reshape(paths, *found.shape[2:]) + poison

    arguments = np.arange(blocks), (problem, times, seed)
    spots, variances = map(in_order, spread(walk_blocks, *arguments) if shard else walk_blocks(*arguments))
    return Paths(
        spots if problem.assets else spots[..., 0], variances if isinstance(problem.model, SquareRootVariance) else None
    )
