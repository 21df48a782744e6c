"""What correlation of log returns a tie between two assets' draws gives. A short simulation measures it."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.batches.device import settings, side_by_side
from jaxopt_pricing.batches.programs import Program
from jaxopt_pricing.contracts.options import BasketOption
from jaxopt_pricing.engine import paths
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.steps import LEAST_STEPS, needed_steps
from jaxopt_pricing.engine.timeline import timeline
from jaxopt_pricing.joint.draws import Draws, counts_of, normal_quantile, stepped
from jaxopt_pricing.market import Market
from jaxopt_pricing.models.base import Model, Transition, schedule
from jaxopt_pricing.models.term_bates import MANY_PERIODS
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, is_concrete, numbers_of, pytree, replace

_PATHS, _MOST_STEPS, _SEED = 2**14, 200, (1, 2)
# The correlation of the Brownian motions, and the chance that the other draws are shared, or if negative mirrored.
_POSITIVE, _APART, _NEGATIVE = [(1.0, 1.0), (0.5, 0.5)], [(1.0, 0.0)], [(-1.0, -1.0), (-0.5, -0.5)]


@pytree
class Response:
    """For each pair, a tie c gives a correlation of c `linear` + c^2 `bend`. Both are for c < 0, and then for c > 0."""

    linear: Numeric
    bend: Numeric
    of_jumps: Numeric  # the part of it that is lost at a tie of 1 if the jumps are apart
    same_events: Numeric  # 1 if the two have the very same scheduled moves, and so are one name


@pytree
class Together(Model):
    """Several models that all take the same draws. Only their events are their own."""

    is_multi_asset = True

    models: Any = schedule()

    @property
    def parts(self) -> tuple[Model, ...]:
        return self.models or ()

    @property
    def initial_state(self) -> tuple[Numeric, ...]:
        return tuple(part for each in self.models for part in each.initial_state)

    @property
    def period_ends(self) -> Numeric:
        """Every model's, and the times of their moves, in no order."""
        moves = (each.scheduled_moves.times for each in self.models if each.scheduled_moves is not None)
        return jnp.concatenate([*(each.period_ends for each in self.models), *moves])

    def advance(self, state: tuple[Array, ...], t: Array, dt: Array, noise: Noise, **paths: Array) -> Transition:
        brownian, others = counts_of(self.models)
        shared = noise.normal[:brownian], Noise(*(view[brownian : brownian + others] for view in noise))
        draws = [Draws(*shared, event) for event in noise.uniform[brownian + others :]]
        return stepped(self.models, draws, state, t, dt, paths)


def response_of(models: Sequence[Model], horizon: Numeric, has_negative: bool) -> Response:
    if not is_concrete(models, horizon):
        return _measured(*lax.stop_gradient((tuple(models), horizon)), has_negative)
    leaves, structure = jax.tree.flatten((tuple(each.padded(MANY_PERIODS) for each in models), horizon))
    values = tuple((np.shape(leaf), np.asarray(leaf, float).tobytes()) for leaf in leaves)
    return _remembered(structure, values, has_negative, settings())


@functools.lru_cache(16)  # the same models are often joined at several correlations
def _remembered(structure: Any, values: Any, has_negative: bool, _: Any) -> Response:
    models, horizon = jax.tree.unflatten(structure, [np.frombuffer(each).reshape(shape) for shape, each in values])
    return _measured(models, horizon, has_negative)


@promoting
def _measured(models: tuple[Model, ...], horizon: Numeric, has_negative: bool) -> Response:
    numbers = numbers_of(models, horizon)
    same = 1.0 * numbers.array([[_is_same(a.scheduled_moves, b.scheduled_moves) for a in models] for b in models])
    jumps, run = bool(counts_of(models)[1]), functools.partial(_returns, models, horizon, same)
    ties = np.array(_POSITIVE + _APART * jumps + _NEGATIVE * has_negative)
    returns = np.array(side_by_side(run, ties)) if numbers is np else lax.map(run, ties)
    returns = returns - returns.mean(axis=-1, keepdims=True)
    returns = returns / (numbers.linalg.norm(returns[0], axis=-1, keepdims=True) + 1e-30)
    found = numbers.einsum("ip,tjp->tij", returns[0], returns)
    # Between lognormal assets the tie is the correlation.
    is_lognormal = [each.is_lognormal for each in models]
    is_exact = np.outer(is_lognormal, is_lognormal) | np.eye(len(models), dtype=bool)
    found = numbers.where(is_exact, ties[:, :1, None], (found + found.mT) / 2)
    full, half = (numbers.stack([found[at - 2] if has_negative else -found[at], found[at]]) for at in (0, 1))
    bend = 2 * full - 4 * half
    return Response((full - bend) * np.array([-1, 1])[:, None, None], bend, jumps * (full[1] - found[2 * jumps]), same)


def _is_same(moves: Any, others: Any) -> Numeric:
    leaves = [jax.tree.leaves(each) for each in (moves, others)]
    if [*map(np.shape, leaves[0])] != [*map(np.shape, leaves[1])]:
        return False
    numbers = numbers_of(leaves)
    return numbers.array([numbers.all(a == b) for a, b in zip(*leaves, strict=True)]).all()


@functools.partial(Program, runs_long=True)
def _returns(models: tuple[Model, ...], horizon: Array, same_events: Array, tie: Array) -> Array:
    """(assets, paths): the log returns on draws that are tied so closely to those of a tie of 1."""
    together, (brownian, others) = replace(object.__new__(Together), models=models), counts_of(models)
    option = replace(BasketOption(1.0, 1.0, "put", "max"), expiry=horizon)
    problem, factors = Problem(option, Market(np.ones(len(models)), 0.0), together), brownian + others + len(models)
    needed, clock = needed_steps(together, horizon)
    steps = timeline(problem, _MOST_STEPS, used=(jnp.clip(needed, LEAST_STEPS, _MOST_STEPS), 1), clock=clock)

    def noise(index: Array) -> Noise:
        seed = jnp.array(_SEED, jnp.uint32)
        common, own = (random.draw(random.fold(seed, label), index, factors, _PATHS) for label in (0, 1))
        # The jumps' ranks are stratified, and so is which are shared, or a few crashes would settle the result.
        stride, shift = random.threefry(seed, 0, index)
        place = (stride | 1) * jnp.arange(_PATHS, dtype=jnp.uint32) + shift
        rank = ((place % _PATHS).astype(float) + common.uniform[brownian]) / _PATHS
        is_shared = (place + (shift >> 31)) % 2 < 2 * jnp.abs(tie[1])
        normals, uniforms = (jnp.stack(view)[brownian:] for view in common)
        normals, uniforms = normals.at[0].set(normal_quantile(rank)), uniforms.at[0].set(rank)
        normals = jnp.where(is_shared, jnp.sign(tie[1]) * normals, jnp.stack(own.normal[brownian:]))
        uniforms = jnp.where(is_shared, 0.5 + jnp.sign(tie[1]) * (uniforms - 0.5), jnp.stack(own.uniform[brownian:]))
        loadings = (tie[0], jnp.abs(tie[0]))[:brownian]
        motions = [
            each * common.normal[at] + jnp.sqrt(1 - each**2) * own.normal[at] for at, each in enumerate(loadings)
        ]
        events = uniforms[others + jnp.argmax(same_events, axis=1)]
        return Noise((*motions, *normals), (*common.uniform[:brownian], *uniforms[:others], *events))

    today = paths.start(problem.market, together, _PATHS)
    return paths.walk(problem, today, steps.count_in_use, paths.strides_of(problem, steps), noise)[0].log_return
