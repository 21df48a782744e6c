"""A simulation's time steps: as many as the model needs, and half as many on the same noise to measure their bias."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.paths import DEFAULT_STEPS
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import Timeline, timeline
from jaxopt_pricing.models.base import Model, square_root_of
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric

_MOST_STEPS = 1024
_BRIDGED_STEPS, _LOCAL_STEPS = 128, 400
_CONTROLLED_STEPS = 24  # an Asian's control has nearly the same bias as its payoff, and takes it away
_STEPS_A_TURN = 8  # for each time that the variance forgets where it was


class Steps(NamedTuple):
    timeline: Timeline
    count: Numeric  # of the first ones, which are all that are in use


class Stepping(NamedTuple):
    fine: Steps
    coarse: Steps | None  # None if the steps have no bias
    parts: Numeric  # fine steps to a coarse one: 2, or 1 where the dates alone are far more than enough

    @classmethod
    def of(cls, problem: Problem, anchor: Problem, asked: int | None, has_control: bool, is_fixed: bool) -> "Stepping":
        """The `anchor` decides how many. If the number `is_fixed`, it cannot depend on the model's parameters."""
        option, _, model = problem
        is_bridged = option.style == "barrier" and option.dates is None
        if model.exact_steps and not is_bridged:
            steps = timeline(problem, asked or 1, anchor=anchor)
            return cls(Steps(steps, len(steps.end)), None, 1)
        is_controlled = option.style == "asian" and has_control and not model.without_dynamics()
        least = most = asked or (
            _BRIDGED_STEPS if is_bridged else _CONTROLLED_STEPS if is_controlled else DEFAULT_STEPS
        )
        wanted, clock = jnp.asarray(float(least)), None
        moving = [each for each in getattr(anchor.model, "models", [anchor.model]) if square_root_of(each) is not None]
        if model.has_local_vol and not asked:
            most, wanted = _LOCAL_STEPS, jnp.asarray(float(_LOCAL_STEPS))
        if not asked and moving:
            each = [_turns(*lax.stop_gradient((part, anchor.option.expiry))) for part in moving]
            turns, clock = jnp.stack([turns for turns, _ in each]).max(), None if problem.assets else each[0][1]
            most = least if is_fixed else _MOST_STEPS
            wanted = jnp.clip(_STEPS_A_TURN * turns * (least / DEFAULT_STEPS), least, most)
        parts = jnp.where(len(option.schedule()) >= 2 * wanted, 1, 2)

        def cut_in(refine: int, parts: Numeric) -> Steps:
            steps = timeline(
                problem, -(-most // 2), refine, used=(jnp.ceil(wanted / 2), parts), anchor=anchor, clock=clock
            )
            is_busy = (steps.end > steps.start) | steps.exercisable | steps.pays
            return Steps(steps, jnp.max(is_busy * jnp.arange(1, len(is_busy) + 1)))

        return cls(cut_in(2, parts), cut_in(1, 1), parts)


def merged(noise: Callable[[Array], Noise]) -> Callable[[Array], Noise]:
    """The noise of steps twice as long, along the same Brownian paths."""

    def at(index: Array) -> Noise:
        normals = tuple(
            (a + b) * np.sqrt(0.5) for a, b in zip(noise(2 * index).normal, noise(2 * index + 1).normal, strict=True)
        )
        return Noise(normals, tuple(jnp.clip(normal.cdf(each, 12), 1e-7, 1 - 1e-7) for each in normals))

    return at


def _turns(model: Model, expiry: Array) -> tuple[Array, Callable[[Array], Array]]:
    """How often the variance reverts, or is carried as far by its noise; and the share of the steps due by any time."""
    ends = jnp.clip(jnp.append(model.period_ends, expiry), 0.0, expiry)

    def through(level: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        kappa, theta, xi, _, speed = model.dynamics(period[0]).variance  # type: ignore[union-attr, misc]
        later = theta + (level - theta) * jnp.exp(-kappa * speed * period[1])
        return later, speed * period[1] * (kappa + xi**2 / (2 * (level + later) + 1e-4))

    periods = jnp.arange(len(ends)), jnp.diff(ends, prepend=0.0)
    turns = jnp.cumsum(lax.scan(through, jnp.asarray(model.initial_variance, float), periods)[1])
    shares = jnp.append(0.0, (turns + 1e-9 * ends / expiry) / (turns[-1] + 1e-9))
    return turns[-1], lambda share: (share + jnp.interp(share * expiry, jnp.append(0.0, ends), shares)) / 2
