"""What a simulation method must provide, and the estimates and Greeks that it gets in return."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.batches.blocks import vectorised
from jaxopt_pricing.batches.device import block_bytes
from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks
from jaxopt_pricing.engine.solution import Solution, Wanted
from jaxopt_pricing.engine.steps import MOST_STEPS, are_enough
from jaxopt_pricing.methods.base import Method, upper_bound
from jaxopt_pricing.methods.bumps import SIMULATED
from jaxopt_pricing.methods.differences import differenced_greeks
from jaxopt_pricing.methods.fourier.lewis import matching_variance
from jaxopt_pricing.methods.simulation.derivatives import bumped, differentiable, pathwise_greeks
from jaxopt_pricing.methods.simulation.sampling import STRIP, STRIP_BYTES, Estimate, Mean, Samples, Source
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.pytrees import pytree, replace

STRIKES_AT_ONCE = 15
# Past this standard deviation of the log return, a call's value lies in paths too rare to draw, and the sample cannot
# tell.
_WIDEST = 3.0


class Simulation(Method):
    """A method that needs a key."""

    needs_key = True
    most_steps = MOST_STEPS  # a model that needs far more has no price, unless the user names the `steps`

    def sample(self, problem: Problem, anchor: Problem, source: Source) -> Samples:
        """Simulate one option. Whatever is fitted first, such as a policy, uses `anchor`, which has no derivative."""
        raise NotImplementedError

    def bump(self, problem: Problem) -> tuple[float, bool]:
        return SIMULATED, False

    def holding_samples(self, problem: Problem, anchor: Problem, source: Source) -> Samples:
        """`sample`, with an American option's right to exercise today."""
        found = self.sample(problem, lax.stop_gradient(anchor), source)
        option, market, _ = problem
        seen = (option.sign < 0) | (stds(anchor).max() <= _WIDEST)
        if getattr(self, "steps", None) is None:
            seen &= are_enough(self.most_steps, anchor.model, anchor.option.expiry)
        lower, upper, parts = jax.tree.map(lambda part: jnp.where(seen, part, jnp.nan), found[1:])
        found = Samples(found.price * jnp.where(seen, 1.0, jnp.nan), lower, upper, parts)
        if option.style != "american":
            return found
        payoff = option.payoff(option.level(market.spot))
        price = jnp.where(found.price.mean() < payoff, payoff, found.price)
        return Samples(price, jnp.maximum(found.lower, payoff), jnp.maximum(found.upper, payoff), found.parts)


@pytree
class Seeded(Method):
    """A simulation with its random numbers. Every option of a batch sees the same ones."""

    method: Simulation
    source: Source

    needs_key = True

    @property
    def name(self) -> str:
        return self.method.name

    def layout(self, problem: Problem) -> Layout:
        """Strikes go through `vmap` together, so their paths are generated once. Rows do too, if their paths fit."""
        own = {"strike", "kind", "barrier", "lower", "upper", "knock", "rebate"}
        each = min(STRIP_BYTES * math.ceil(getattr(self.method, "paths", 100_000) / STRIP), block_bytes())
        shapes = tuple((1, width) for width in range(1, STRIKES_AT_ONCE + 1))
        return Layout(set(problem.columns()) - own, each, each, shapes, "row")

    def price_near(self, problem: Problem, anchor: Problem) -> Array:
        return self.method.holding_samples(problem, anchor, self.source).price

    def bump(self, problem: Problem) -> tuple[float, bool]:
        return self.method.bump(problem)

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        is_pathwise = problem.option.is_vanilla and problem.model.has_pathwise_derivatives

        def greeks_of(one: Problem, seeded: Seeded) -> Greeks:
            if is_pathwise:
                found = pathwise_greeks(seeded.price_near, one, wanted)
            else:
                found = differenced_greeks(seeded.price_near, one, wanted, self.bump(one)[0])
            errors = jax.tree.map(_scaled_errors if wanted.replicates else lambda each: Mean.of(each.T).stderr.T, found)
            return jax.tree.map(lambda each: each.mean(axis=0), found)._replace(stderr=errors)

        def values_of(*inputs: Any) -> Any:
            return _estimate(*inputs) if wanted.interval else _estimate(*inputs).price

        with_derivatives = differentiable if is_pathwise else bumped
        function = with_derivatives(values_of) if wanted.greeks is None else greeks_of
        own = {name: column for name, column in problem.columns().items() if np.ndim(column)}
        copies = len(own["strike"]) * (1 + len(wanted.greeks or ()))
        seeded = replace(self, source=replace(self.source, is_for_interval=wanted.interval, copies=copies))
        return Solution.of(vectorised(lambda one: function(problem.with_columns(one), seeded), own))


def _scaled_errors(replicates: Array) -> Array:
    """Each replicate's error, on a last axis. Their norm is the standard error, for a sum of options too."""
    count = len(replicates)
    return jnp.moveaxis(replicates - replicates.mean(axis=0), 0, -1) / math.sqrt(count * (count - 1))


def stds(problem: Problem) -> Array:
    """Roughly the standard deviation of each asset's log return to expiry."""
    option, _, model = lax.stop_gradient(problem)
    if problem.assets:
        return model.vols * jnp.sqrt(option.expiry)
    return jnp.sqrt(matching_variance(model, option.expiry)).reshape(1)


def _estimate(problem: Problem, anchor: Problem, seeded: Seeded) -> Estimate:
    found = seeded.method.holding_samples(problem, anchor, seeded.source)
    mean = Mean.of(found.price)
    # A perfect control leaves no sampling error, but its own rounding remains.
    rounding = max(1e-8, 100 * epsilon()) * lax.stop_gradient(problem.option.strike)
    floor = -jnp.inf if problem.option.style == "path" else 0.0
    lower, upper = jnp.maximum(found.lower - rounding, floor), found.upper + rounding
    return Estimate(jnp.clip(mean.value, floor, upper_bound(problem)), mean.stderr, lower, upper, found.parts or {})
