"""The random tree of Broadie and Glasserman (1997)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.batches.device import check_memory
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.base import unmet
from jaxopt_pricing.methods.simulation.base import STRIKES_AT_ONCE, Simulation
from jaxopt_pricing.methods.simulation.sampling import Mean, Samples, Source
from jaxopt_pricing.methods.simulation.stopping import Stopping, View
from jaxopt_pricing.pytrees import is_concrete, pytree, static

_LEAF_BYTES = 100


@pytree
class RandomTree(Simulation):
    """`trees` trees with `branches` random branches at every node and date. Only a few dates are affordable.

    The high estimator decides and values on the same branches. The low one values each branch by a decision made on
    the others. The price is their mean. `control` subtracts a European option's gain along each branch.

    >>> import jax, jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", jp.Bermudan(3)), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.RandomTree(), key=jax.random.key(0)):.1f}")
    7.5
    """

    branches: int = static(40)
    trees: int = static(256)
    control: bool = static(True)

    def __post_init__(self) -> None:
        domains.check_count("branches", self.branches, least=2)
        domains.check_count("trees", self.trees, least=2)

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=("bermudan",), dividends=False, baskets=True) or problem.model.without_paths()

    def levels(self, problem: Problem) -> tuple[Simulation, ...]:
        exercise, expiry = problem.option.exercise, problem.option.expiry
        depth = exercise.dates or len(exercise.times) + 1
        if exercise.dates is None and is_concrete(exercise, expiry):
            depth -= bool(np.all(np.asarray(exercise.times)[-1] >= np.asarray(expiry)))
        leaves = math.exp(min(depth * math.log(self.branches), 200))
        each = _LEAF_BYTES * max(problem.assets, 1) * min(math.prod(problem.shape), STRIKES_AT_ONCE)
        job = f"A random tree of {self.branches} branches on {depth} dates"
        check_memory(each * leaves, job, "Use fewer of either, or StochasticMesh or LongstaffSchwartz.")
        return (_SizedTree(self.branches, self.trees, self.control, depth),)


@pytree
class _SizedTree(RandomTree):
    name = "RandomTree"
    depth: int = static(1)

    def sample(self, problem: Problem, anchor: Problem, source: Source) -> Samples:
        game = Stopping(problem, 2, control=self.control)
        # A model's own dates come between those of exercise, and the tree does not branch on them.
        ends = jnp.nonzero(game.dates.exercisable, size=self.depth, fill_value=game.count - 1)[0]

        def holding_values(date: int, parents: View, seed: Array) -> tuple[Array, Array]:
            """Each branch's high and low estimate of its parent's holding value, (parents, branches)."""
            state = jax.tree.map(lambda part: jnp.repeat(part, self.branches, axis=-1), parents.state)
            state = state._replace(log_likelihood=jnp.zeros(state.paths))
            since = ends[date - 1] + 1 if date else jnp.zeros_like(ends[0])
            state = lax.fori_loop(since, ends[date] + 1, lambda at, state: game.advance(at, state, seed, False), state)
            view = game.view(ends[date], state)
            high = low = view.payoff
            if date < self.depth - 1:
                highs, lows = holding_values(date + 1, view, seed)
                high = jnp.maximum(view.payoff, highs.mean(axis=1))
                others = (lows.sum(axis=1, keepdims=True) - lows) / (self.branches - 1)
                low = jnp.where(view.payoff[:, None] > lax.stop_gradient(others), view.payoff[:, None], lows).mean(
                    axis=1
                )
            control, known = game.guide.closest(view.guides), game.guide.closest(parents.guides)[:, None]
            high, low = (
                ((value - control) * view.state.weight).reshape(-1, self.branches) + known for value in (high, low)
            )
            return high, low

        def tree(seed: Array) -> Array:
            return jnp.stack(holding_values(0, game.start(1), seed)).mean(axis=(1, 2))

        highs, lows = source.replicate(
            tree, self.trees, _LEAF_BYTES * max(problem.assets, 1) * self.branches**self.depth
        ).T
        high, low = Mean.of(highs), Mean.of(lows)
        return Samples((highs + lows) / 2, low.lower, high.upper, {"high": high.value, "low": low.value})
