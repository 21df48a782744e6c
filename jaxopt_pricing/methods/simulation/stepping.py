"""A simulation's time steps: as many as the model needs, and half as many on the same noise to measure their bias."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.steps import LEAST_STEPS, needed_steps
from jaxopt_pricing.engine.timeline import Timeline, timeline
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric

# The least steps, and a factor on those that the model needs. A bridge between two steps takes the variance as known,
# and an Asian's control has nearly the same bias as its payoff, and takes it away.
_BRIDGED, _CONTROLLED = (128, 4.0), (24, 0.4)


class Steps(NamedTuple):
    timeline: Timeline
    count: Numeric  # of the first ones, which are all that are in use


class Stepping(NamedTuple):
    fine: Steps
    coarse: Steps | None  # None if the steps have no bias
    parts: Numeric  # fine steps to a coarse one: 2, or 1 where the dates alone are far more than enough

    @classmethod
    def of(cls, problem: Problem, anchor: Problem, asked: int | None, has_control: bool, most: int) -> "Stepping":
        """The `anchor` decides how many, up to the `most`, unless a number is `asked` for."""
        option, _, model = problem
        is_bridged = option.style == "barrier" and option.dates is None
        if model.exact_steps and not is_bridged:
            steps = timeline(problem, asked or 1, anchor=anchor)
            return cls(Steps(steps, len(steps.end)), None, 1)
        is_controlled = option.style == "asian" and has_control and not model.without_dynamics()
        least, factor = _BRIDGED if is_bridged else _CONTROLLED if is_controlled else (LEAST_STEPS, 1.0)
        needed, clock = (asked, None) if asked else needed_steps(anchor.model, anchor.option.expiry)
        most = asked or max(most, least)
        wanted = asked or jnp.clip(needed * (1.0 if model.has_local_vol or model.has_leverage else factor), least, most)
        parts = jnp.where(len(option.schedule()) >= 2 * wanted, 1, 2)

        def cut_in(refine: int, parts: Numeric) -> Steps:
            used = jnp.ceil(wanted / 2), parts
            steps = timeline(problem, -(-most // 2), refine, used=used, anchor=anchor, clock=clock)
            return Steps(steps, steps.count_in_use)

        return cls(cut_in(2, parts), cut_in(1, 1), parts)


def merged(noise: Callable[[Array], Noise]) -> Callable[[Array], Noise]:
    """The noise of steps twice as long, along the same Brownian paths."""

    def at(index: Array) -> Noise:
        normals = tuple(
            (a + b) * np.sqrt(0.5) for a, b in zip(noise(2 * index).normal, noise(2 * index + 1).normal, strict=True)
        )
        return Noise(normals, tuple(jnp.clip(normal.cdf(each, 12), 1e-7, 1 - 1e-7) for each in normals))

    return at
