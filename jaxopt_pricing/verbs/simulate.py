"""Simulated paths."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import BasketOption, Bermudan, Option
from jaxopt_pricing.engine.paths import State, start, step_count, take_step
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import timeline
from jaxopt_pricing.market import Market
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.models.heston import SquareRootVariance
from jaxopt_pricing.models.multi_black_scholes import MultiBlackScholes
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.devices import spread
from jaxopt_pricing.numerics.memory import check_memory
from jaxopt_pricing.numerics.sobol import bridged_noise
from jaxopt_pricing.pytrees import Numeric, is_concrete, replace
from jaxopt_pricing.verbs.evaluation import checked_problem

_BLOCK = 2**16  # paths at a time: enough to keep every core busy, and few enough to stay in the cache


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
    count = step_count(model, steps)
    if is_concrete(times) and np.diff(times, prepend=0.0).max() * count <= np.asarray(times)[-1] * (1 + 1e-9):
        count = 1  # the times are fine enough already, so spare the idle steps
    return _simulate(problem, times, random.seed_from(key), paths, antithetic, sobol, count, shard)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6, 7))
def _simulate(
    problem: Problem, times: Array, seed: Array, paths: int, antithetic: bool, sobol: bool, count: int, shard: bool
) -> Paths:
    problem, _, poison = problem.sanitized()
    poison += jnp.where(domains.are_times(times), 0.0, jnp.nan)
    halves = 1 + antithetic
    devices = jax.device_count() if shard else 1
    parts = devices * -(-paths // (devices * _BLOCK))
    width = -(-paths // (parts * halves))

    def walk(part: Array, shared: tuple[Problem, Array, Array]) -> tuple[Array, Array]:
        """This part's spots and variances, with the paths on the first axis and their mirror images on the second."""
        (option, market, model), times, seed = shared
        option = replace(
            option, expiry=jnp.maximum(times[-1], 1e-30), exercise=replace(Bermudan(1), dates=None, times=times)
        )
        steps, first = timeline(Problem(option, market, model), count), part * width
        slots = jnp.minimum(jnp.cumsum(steps.exercisable) - steps.exercisable, len(times) - 1)
        if sobol:
            noise = bridged_noise(
                seed, steps.end - steps.start, model.factors, first + jnp.arange(width), jnp.zeros(1), parts * width
            )
        else:
            noise = functools.partial(
                random.draw, seed, factors=model.factors, paths=width * halves, antithetic=antithetic, first=first
            )

        def step(carry: tuple[State, Array, Array], index: Array) -> tuple[tuple[State, Array, Array], None]:
            state, spots, variances = carry
            state = take_step(market, model, state, steps, index, noise)
            state = today._replace(spot=state.spot, variance=state.variance)  # the rest need not be computed
            return (state, spots.at[slots[index]].set(state.spot), variances.at[slots[index]].set(state.variance)), None

        today = start(market, model, width * halves)
        spots, variances = (jnp.zeros((len(times), *array.shape)) for array in (today.spot, today.variance))
        _, spots, variances = lax.scan(step, (today, spots, variances), jnp.arange(len(slots)))[0]
        spots, variances = (jnp.moveaxis(a, -1, 0).reshape(halves, width, *a.shape[:-1]) for a in (spots, variances))
        return spots.swapaxes(0, 1), variances.swapaxes(0, 1)

    def in_order(found: Array) -> Array:
        found = found.reshape(parts * width, *found.shape[2:])
        return found[: paths // halves].swapaxes(0, 1).reshape(paths, *found.shape[2:]) + poison

    def walk_parts(numbers: Array, shared: tuple[Problem, Array, Array]) -> tuple[Array, Array]:
        return lax.map(lambda part: walk(part, shared), numbers)

    inputs = jnp.arange(parts), (problem, times, seed)
    found = spread(walk_parts, *inputs) if shard else walk_parts(*inputs)
    spots, variances = map(in_order, found)
    return Paths(
        spots if problem.assets else spots[..., 0], variances if isinstance(problem.model, SquareRootVariance) else None
    )
