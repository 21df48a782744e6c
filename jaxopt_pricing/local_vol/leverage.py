"""The leverage L(t, x) that gives a mixed model the European prices of its source, by the particle method.

Over one step, Dupire's formula gives the variance w(x) that diffusion must add to the log spot x, beyond what the mixed
model's own jumps add. With I a path's expected integral of its variance over that step,

    L(t, x)^2 = w(x) / E[I | X = x].

The particles give the expectation, as they are stepped under that very leverage (Guyon and Henry-Labordère 2012).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.batches.blocks import map_blocks
from jaxopt_pricing.batches.programs import Program
from jaxopt_pricing.contracts.options import Option
from jaxopt_pricing.engine import paths
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.fourier.fixed_nodes import Panels
from jaxopt_pricing.models.base import Model, Transition, flat_parameters, schedule, with_parameters
from jaxopt_pricing.models.bates import bates_step
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.branching import computed_once
from jaxopt_pricing.numerics.elementary import complex_exp, epsilon, mean_decay
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.numerics.tangents import differentiated_by
from jaxopt_pricing.pytrees import Numeric, pytree, replace

_NODES, _WIDTH = 96, 2.5  # in the log spot. Seven in ten lie within this many standard deviations.
_STRIKES, _PANELS, _ROWS_AT_ONCE = 384, 36, 32
_GRADING = 1.5  # the steps' ends are this power of evenly spaced times
# The limits of one step: its variance; that over the mean variance; and its standard deviation over the log spot.
_MOST_VARIANCE, _MOST_RATIO, _MOST_STRIDE = 0.25, 16.0, 0.5
_PRIOR_PATHS = 4.0  # the weight of its neighbours in a node's expectation
_RUIN = -80.0
_SCALED = "xi", "jump_mean", "jump_std", "crash_mean", "crash_std"


@pytree
class Leverage:
    ends: Numeric  # (steps + 1,), from 0
    widths: Numeric  # (steps,): of each one's nodes
    squares: Numeric  # (steps, nodes)
    seed: Numeric  # the particles', in four parts that any float holds

    def at(self, t: Array, log_moneyness: Array) -> Array:
        """The last step that has a length goes on for ever."""
        row = jnp.clip(jnp.sum(self.ends < jnp.minimum(t, self.ends[-1])) - 1, 0)
        return _between(jnp.asarray(self.squares)[row], *_place(log_moneyness, jnp.asarray(self.widths)[row]))


def mixed(source: Any, mixing: Numeric) -> Any:
    """With its vol of variance and the sizes of its jumps scaled."""
    values = flat_parameters(source)
    return with_parameters(
        source, {name: mixing * jnp.maximum(values[name], _RUIN) for name in _SCALED if name in values}
    )


@functools.partial(Program, static=2, runs_long=True)
@jax.default_matmul_precision("highest")
def calibrated(count: int, steps: int, source: Any, mixing: Array, horizon: Array, seed: Array) -> Leverage:
    """On `count` particles, with so many `steps` and more for the source's own dates."""
    model = mixed(source, mixing)
    dates = source.period_ends, getattr(source.scheduled_moves, "times", np.zeros(0))
    ends = jnp.concatenate([horizon * np.linspace(0.0, 1.0, steps + 1) ** _GRADING, *dates])
    ends = lax.stop_gradient(jnp.sort(jnp.clip(ends, 0.0, horizon)))
    widths, variances = _wanted_variances(source, model, ends)
    plain, reversible = (functools.partial(_by_particles, count, each) for each in (False, True))
    squares = differentiated_by(reversible, plain, _Particles(model, ends, widths, variances), seed)
    return Leverage(ends, widths, squares, seed)


def _wanted_variances(source: Any, model: Any, ends: Array) -> tuple[Array, Array]:
    """Each step's width, and w at its nodes: the gain in a call's price, over half its gamma."""
    (before, after), lengths = _exponents(source, model, ends, jnp.array([-0.5j])), jnp.diff(ends)
    stds = lax.stop_gradient(jnp.sqrt(jnp.maximum(-8 * after.real[:, 0], 1e-14)))
    narrowest = jnp.min(stds, where=lengths > 0, initial=stds[-1])
    reach, panels = jnp.minimum(2.0 + 6 * stds[-1], 8.0), Panels.spanning(narrowest, stds[-1], _PANELS, 60.0)
    levels = 2 * narrowest * jnp.sinh(jnp.arcsinh(reach / narrowest / 2) * np.linspace(-1.0, 1.0, _STRIKES))
    matrix = panels.prices_from_transform(jnp.exp(levels)[None], jnp.ones((1, 1)))[0][0]
    matrix *= (jnp.asarray(jnp.gradient(levels)) * jnp.exp(-levels))[:, None]  # so that a gamma becomes a chance
    flat = -8 * (after - before).real
    before, after = (
        complex_exp(each - jnp.minimum(each.real + 45, 0)) for each in _exponents(source, model, ends, panels.z)
    )
    transforms = jnp.stack([2 * (after - before), -(panels.z.real**2 + 0.25) * (after + before) / 2])
    sums = jnp.concatenate([transforms.real, transforms.imag], axis=-1) @ matrix.T

    def at_nodes(width: Array, sums: Array) -> Array:
        return _node_sums(*_place(levels, width), *sums)

    gains, chances = jax.vmap(at_nodes, (0, 1), 1)(_WIDTH * stds, sums)
    noise = max(1e-8, 100 * epsilon())  # a node with less chance than this takes the mean variance
    variances = (gains.clip(0.0) + noise * flat) / (chances.clip(0.0) + noise)
    # Where few paths stand in for jumps, w is huge. One step of it would throw them far past the money.
    shares = np.linspace(-1.0, 1.0, _NODES).clip(-0.995, 0.995)
    most = _MOST_RATIO * flat + (_MOST_STRIDE * _WIDTH * stds[:, None]) ** 2 * shares**2 / (1 - shares**2)
    return _WIDTH * stds, jnp.where(ends[:-1, None] > 0, variances, flat).clip(0.0, most.clip(0.0, _MOST_VARIANCE))


def _exponents(source: Any, model: Any, ends: Array, z: Array) -> tuple[Array, Array]:
    """The source's at the start of each step; and at its end, less that step's move and the mixed `model`'s jumps."""
    moves, since, until = source.scheduled_moves, ends[:-1, None], ends[1:, None]
    smooth = jax.checkpoint((source if moves is None else replace(source, moves=None)).characteristic_exponent)
    at_ends = map_blocks(lambda t: smooth(z[None], t), ends[:, None], _ROWS_AT_ONCE)
    of_jumps = jax.vmap(lambda period: model.dynamics(period).jump_exponent(z))(jnp.arange(len(model.period_ends) + 1))
    periods, of_moves = jnp.sum(model.period_ends < (since + until) / 2, axis=1), 0.0
    if moves is not None:
        each = jax.vmap(lambda index: moves.exponent(z, index))(jnp.arange(len(moves.times)))
        of_moves = (1.0 * moves.are_between(0.0, ends[:-1])).T @ each
    return at_ends[:-1] + of_moves, at_ends[1:] + of_moves - (until - since) * of_jumps[periods]


@pytree
class _Particles(Model):
    """Its state is the variance, the paths' log-likelihoods, and the squared leverage at the last step's nodes."""

    model: Any = schedule()
    ends: Numeric = schedule()
    widths: Numeric = schedule()
    variances: Numeric = schedule()

    def advance(self, state: tuple[Array, ...], t: Array, dt: Array, noise: Noise, **paths: Array) -> Transition:
        (variance, likelihood, _), row = state, jnp.sum(self.ends <= t) - 1
        kappa, theta, _, _, speed = self.model.dynamics(jnp.sum(self.model.period_ends < t + dt / 2)).variance
        weight = jnp.exp(likelihood - lax.stop_gradient(likelihood))
        place = computed_once(lambda: _place(paths["log_return"], self.widths[row]), row)
        sums = _node_sums(*place, weight * variance, weight)
        near = sums @ np.exp(-np.abs(np.subtract.outer(*[np.arange(_NODES)] * 2)) / 2)
        mean = (sums[0] + _PRIOR_PATHS * near[0] / near[1]) / (sums[1] + _PRIOR_PATHS)
        expected = speed * dt * (theta + (mean - theta) * mean_decay(kappa * speed * dt + 0j).real)
        squares = computed_once(lambda: self.variances[row] / (expected + 1e-20), row)
        step = bates_step(self.model, variance, t, dt, noise, computed_once(lambda: _between(squares, *place), row))
        return Transition(step.log_return, (step.state[0], likelihood + step.log_likelihood, squares))


def _by_particles(count: int, is_reversible: bool, particles: _Particles, seed: Array) -> Array:
    problem, steps, zeros = (
        Problem(Option(1.0, 1.0, "put"), Market(1.0, 0.0), particles),
        len(particles.widths),
        jnp.zeros(count),
    )
    words = seed.astype(jnp.uint32)
    own = zeros + particles.model.initial_variance, zeros, jnp.ones(_NODES)
    return paths.walk(
        problem,
        paths.State(zeros[None] + 1, zeros[None], own, zeros),
        steps,
        lambda index: paths.Stride(*(particles.ends[jnp.minimum(index + end, steps)] for end in (0, 1))),
        lambda index: random.draw(words[:2] << 16 | words[2:], index, particles.model.factors, count, antithetic=True),
        lambda rows, index, state: rows.at[index].set(state.own[2], mode="drop"),
        jnp.ones((steps, _NODES)),
        steps if is_reversible else None,
    )[1]


def _place(log_moneyness: Array, width: Array) -> tuple[Array, Array]:
    """The node below, and the share of the way to the next. The first and the last nodes are at infinity."""
    position = (_NODES - 1) / 2 * (1 + log_moneyness * lax.rsqrt(log_moneyness**2 + width**2))
    node = jnp.clip(lax.stop_gradient(position).astype(jnp.int32), 0, _NODES - 2)
    return node, position - node


def _between(squares: Array, node: Array, share: Array) -> Array:
    below, above = (squares.at[node + at].get(mode="promise_in_bounds", wrap_negative_indices=False) for at in (0, 1))
    return jnp.sqrt(jnp.maximum(below + share * (above - below), 1e-12))


def _node_sums(node: Array, share: Array, *values: Array) -> Array:
    """(values, nodes): each is split between the two nodes around it."""
    parts = jnp.stack([each * part for part in (1 - share, share) for each in values], axis=1)
    below, above = jnp.split(jax.ops.segment_sum(parts, node, _NODES, mode="promise_in_bounds").T, 2)
    return below + jnp.roll(above, 1, axis=1)
