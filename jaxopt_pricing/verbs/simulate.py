"""Simulated paths."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.batches.device import LANES, aligned_empty, check_memory, fitting_in_block, side_by_side, spread
from jaxopt_pricing.batches.programs import Program
from jaxopt_pricing.contracts.options import BasketOption, Bermudan, Option
from jaxopt_pricing.engine.likelihood import watch_likelihood
from jaxopt_pricing.engine.paths import State, start, strides_of, walk
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.steps import LEAST_STEPS, MOST_STEPS, are_enough, needed_steps
from jaxopt_pricing.engine.timeline import timeline
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.market import Market
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.sobol import bridged_noise
from jaxopt_pricing.numerics.tangents import differentiated_by
from jaxopt_pricing.pytrees import Numeric, is_concrete, known_values, replace
from jaxopt_pricing.verbs.problems import checked_problem

_PATH_BYTES = 950  # while it takes a step


class Paths(NamedTuple):
    """What `simulate` returns.

    Attributes:
        spot: (paths, times), and then the assets under `MultiBlackScholes` or `Joint`.
        variance: (paths, times), or None if the model has none. A longer state has its parts on a last axis.

    >>> import jax, jaxopt_pricing as jp
    >>> heston = jp.Heston(0.04, 2.0, 0.04, 0.5, -0.7)
    >>> jp.simulate(jp.Market(100, 0.05), heston, [0.5, 1], 10, key=jax.random.key(0)).variance.shape
    (10, 2)
    """

    spot: Array
    variance: Array | None


class WeightedPaths(NamedTuple):
    """`Paths` with a `weight` for each, (paths,). Its value is 1, and its derivative carries the likelihood ratio.

    >>> import jax, jaxopt_pricing as jp
    >>> merton = jp.Merton(0.2, 1.0, -0.1, 0.1)
    >>> print(jp.simulate(jp.Market(100, 0.05), merton, [1], 3, key=jax.random.key(0), weighted=True).weight)
    [1. 1. 1.]
    """

    spot: Array
    variance: Array | None
    weight: Array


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
    weighted: bool = False,
) -> Any:
    """Risk-neutral paths at `times`. On a dividend's date, the spot is the one after the drop.

    Args:
        market, model: one of each, not a batch.
        times: increasing years from today.
        paths: how many.
        key: a JAX random key.
        antithetic: the second half of the paths mirrors the first.
        sobol: use scrambled Sobol points on a Brownian bridge. They suit a power of two of paths.
        steps: the least number up to the last time, for a model whose step is not exact. The default is 64,
            or more if the variance moves fast.
        shard: spread the paths over all devices, which does not change them.
        weighted: also return a `weight`. Multiply each path's payoff by it, or a derivative to a parameter such as
            `jump_rate` misses the change in the chance of the path.

    Returns:
        `Paths`, or `WeightedPaths`.

    >>> import jax, jaxopt_pricing as jp
    >>> jp.simulate(jp.Market(100, 0.05), jp.BlackScholes(0.2), [0.5, 1], 1000, key=jax.random.key(0)).spot.shape
    (1000, 2)
    """
    times = domains.check_times("times", times)
    domains.check_count("paths", paths)
    domains.check_count("steps", 1 if steps is None else steps)
    if not times.size:
        raise InputError("times is empty: give at least one time.")
    if antithetic and (sobol or paths % 2):
        raise InputError("antithetic=True needs an even number of paths, and cannot be combined with sobol=True.")
    option = (
        BasketOption(1.0, 1.0, "put", "max") if getattr(model, "is_multi_asset", False) else Option(1.0, 1.0, "put")
    )
    problem = checked_problem(option, market, model)
    if problem.shape:
        raise InputError(
            f"simulate takes one market and one model, not a batch of shape {problem.shape}. Use jax.vmap."
        )
    if reason := model.without_paths():
        raise InputError(f"simulate cannot run: {reason}.")
    job = f"{paths:,} paths at {times.size:,} times"
    check_memory(16.0 * paths * times.size * (model.factors if problem.assets else 2), job, "Simulate them in batches.")
    count = steps or _fixed_steps(model, times, sobol)
    room = None if steps else count or MOST_STEPS
    if count and is_concrete(times) and np.diff(times, prepend=0.0).max() * count <= np.asarray(times)[-1] * (1 + 1e-9):
        count = 1  # the times are fine enough already, so spare the idle steps
    if not (weighted or is_concrete(model)):
        problem = problem._replace(model=watch_likelihood(model))
    devices, seed = jax.device_count() if shard else 1, random.seed_from(key)
    parts = devices * -(-paths // (devices * fitting_in_block(_PATH_BYTES)))
    plan = _Plan(paths, parts, antithetic, sobol, count, room, shard, weighted)
    is_spread = is_concrete(problem, times, seed) and not shard and parts > 1
    spot, state, weight = (_on_every_core if is_spread else _simulate)(tuple(plan), problem, times, seed)
    return WeightedPaths(spot, state, weight) if weighted else Paths(spot, state)


def _fixed_steps(model: Model, times: Numeric, sobol: bool) -> int | None:
    """None where the compiled program can decide. Sobol points are laid on their bridge ahead, so then it cannot."""
    if model.exact_steps or not sobol:
        return 1 if model.exact_steps else None
    if (known := known_values((model, times))) is None:
        return 4 * LEAST_STEPS
    return LEAST_STEPS * math.ceil(float(needed_steps(known[0], known[1][-1])[0]) / LEAST_STEPS + 1e-9)


def return_correlation(model: Model, horizon: float, *, key: Array | None = None, paths: int = 100_000) -> Array:
    """The correlation matrix of the assets' log returns over `horizon` years, by simulation.

    Under `Joint` it is the given `correlation` at that model's own horizon, and differs at others. With no key, it uses
    key 0.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.return_correlation(jp.Joint([jp.Merton(0.2, 4.0, 0.0, 0.1)] * 2, 0.8), 1.0)[0, 1]:.1f}")
    0.8
    """
    if not getattr(model, "is_multi_asset", False):
        raise InputError("return_correlation needs a model of several assets, such as Joint.")
    market, key = Market(np.ones(model.assets), 0.0), jax.random.key(0) if key is None else key  # type: ignore[attr-defined]
    return jnp.corrcoef(jnp.log(simulate(market, model, [horizon], paths, key=key).spot[:, 0] + 1e-300).T)


class _Plan(NamedTuple):
    paths: int
    parts: int  # a path's draws depend on its number, and not on its part
    antithetic: bool
    sobol: bool
    steps: int | None
    room: int | None  # unless the user named the steps, a model that needs far more than this has NaN paths
    shard: bool
    weighted: bool

    @property
    def halves(self) -> int:
        return 1 + self.antithetic

    @property
    def width(self) -> int:
        least = -(-self.paths // (self.parts * self.halves))
        return least + -least % LANES


def _one_part(settings: tuple[Any, ...], *inputs: Any) -> Any:
    """The spots, states and weights, with any mirror images on the first axis and this part's paths on the second."""
    plain, reversible = (functools.partial(_walked, _Plan(*settings), each) for each in (False, True))
    return plain(*inputs) if _Plan(*settings).steps else differentiated_by(reversible, plain, *inputs)


def _walked(plan: _Plan, is_reversible: bool, part: Array, problem: Problem, times: Array, seed: Array) -> Any:
    problem, _, poison = problem.sanitized()
    poison += jnp.where(domains.are_times(times), 0.0, jnp.nan)
    (option, market, model), width, first = problem, plan.width, part * plan.width
    dates = replace(Bermudan(1), dates=None, times=times)
    problem = problem._replace(option=replace(option, expiry=jnp.maximum(times[-1], 1e-30), exercise=dates))
    count: Numeric
    if plan.steps:
        count = len((steps := timeline(problem, plan.steps)).end)
    else:
        needed, clock = needed_steps(model, problem.option.expiry)
        used = jnp.clip(needed, LEAST_STEPS, MOST_STEPS)
        # One step to spare, which stands for all that are read past the end.
        steps = timeline(problem, MOST_STEPS + 1, used=(used, 1), clock=clock)
        count = steps.count_in_use
    if plan.room:
        poison += jnp.where(are_enough(plan.room, model, problem.option.expiry), 0.0, jnp.nan)
    slots = jnp.minimum(jnp.cumsum(steps.exercisable) - steps.exercisable, len(times) - 1)
    if plan.sobol:
        noise = bridged_noise(
            seed, steps.end - steps.start, model.factors, first + jnp.arange(width), jnp.zeros(1), plan.parts * width
        )
    else:
        noise = functools.partial(
            random.draw, seed, factors=model.factors, paths=width * plan.halves, antithetic=plan.antithetic, first=first
        )

    def note(notes: Any, index: Array, state: State) -> Any:
        return jax.tree.map(lambda kept, now: kept.at[slots[index]].set(now), notes, (state.spot, state.own))

    def by_path(array: Array) -> Array:
        return jnp.moveaxis(array, -1, 0).reshape(plan.halves, width, *array.shape[:-1]) + poison

    today = start(market, model, width * plan.halves)
    blank = jax.tree.map(lambda array: jnp.zeros((len(times), *array.shape)), (today.spot, today.own))
    most = len(slots) if is_reversible else None
    last, (spot, state) = walk(problem, today, count, strides_of(problem, steps), noise, note, blank, most)
    state = jnp.stack(state, 1) if state[1:] else next(iter(state), None)
    return jax.tree.map(
        by_path, (spot if problem.assets else spot[:, 0], state, last.weight if plan.weighted else None)
    )


@functools.partial(Program, static=1, runs_long=True)
def _simulate(settings: tuple[Any, ...], problem: Problem, times: Array, seed: Array) -> Any:
    plan = _Plan(*settings)

    def in_order(found: Array) -> Array:
        found = found.swapaxes(0, 1).reshape(plan.halves, -1, *found.shape[3:])
        return found[:, : plan.paths // plan.halves].reshape(plan.paths, *found.shape[2:])

    def each_part(numbers: Array, shared: tuple[Problem, Array, Array]) -> Any:
        return lax.map(lambda part: _one_part(plan, part, *shared), numbers)

    inputs = jnp.arange(plan.parts), (problem, times, seed)
    return jax.tree.map(in_order, spread(each_part, *inputs) if plan.shard else each_part(*inputs))


_compiled_part = Program(_one_part, static=1, runs_long=True)


def _on_every_core(settings: tuple[Any, ...], problem: Problem, times: Array, seed: Array) -> Any:
    """The same paths as `_simulate`, with each part written straight into its place."""
    plan = _Plan(*settings)

    def run(part: int) -> Any:
        return _compiled_part(settings, np.int32(part), problem, times, seed)

    def store(part: int) -> None:
        for whole, found in zip(*map(jax.tree.leaves, (wholes, run(part) if part else first)), strict=True):
            place = whole.reshape(plan.halves, -1, *whole.shape[1:])[:, part * plan.width : (part + 1) * plan.width]
            place[...] = np.asarray(found)[:, : place.shape[1]]

    first = run(0)
    wholes = jax.tree.map(lambda found: aligned_empty((plan.paths, *found.shape[2:]), found.dtype), first)
    side_by_side(store, range(plan.parts))
    return jax.device_put(wholes)
