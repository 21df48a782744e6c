"""Methods that first choose an exercise policy, and then value it on fresh paths. The result is a true lower bound."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.methods.base import unmet
from jaxopt_pricing.methods.simulation.base import Simulation
from jaxopt_pricing.methods.simulation.sampling import Mean, Samples, Source, paired
from jaxopt_pricing.methods.simulation.stopping import Policy, Stopping
from jaxopt_pricing.numerics.random import fold

EARLY = ("american", "bermudan")
# Independent streams of one key.
TRAINING, VALUATION, BOUNDING = range(3)


class Strategy(NamedTuple):
    policy: Policy
    hedges: Array  # (levels, gains): how much of each of the guide's gains to subtract


class PolicySimulation(Simulation):
    """A subclass defines `strategy`, and has the fields `paths` and `dates`, the dates of an American option."""

    paths: int
    dates: int

    def __post_init__(self) -> None:
        domains.check_count("paths", self.paths, least=4)
        check_american_dates(self.dates)

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=EARLY, straddles=False) or problem.model.without_paths()

    def stopping(self, problem: Problem) -> Stopping:
        return Stopping(problem, self.dates)

    def strategy(self, game: Stopping, source: Source) -> Strategy:
        raise NotImplementedError

    def upper(self, game: Stopping, strategy: Strategy, low: Mean, source: Source) -> Mean | None:
        """A high estimate of the first level."""
        return None

    def values(self, game: Stopping, strategy: Strategy, source: Source) -> Array:
        """Independent replicates of each level's value, (levels, replicates)."""

        def strip_values(strip: Array, size: int) -> tuple[Array, Array]:
            outcome = game.follow(*strategy, fold(source.seed, strip), game.start(size))
            return paired(outcome.cash * outcome.weight), paired(outcome.weight)

        values, weights = source.average(strip_values, self.paths)
        # The weights are 1, and their derivatives have mean 0: taking out the mean value quietens those of the price.
        return values - (weights - 1) * lax.stop_gradient(values.mean(axis=1, keepdims=True))

    def sample(self, problem: Problem, anchor: Problem, source: Source) -> Samples:
        game, fixed = self.stopping(problem), self.stopping(anchor)
        strategy = self.strategy(fixed, source.branch(TRAINING))
        levels = self.values(game, strategy, source.branch(VALUATION))
        low = Mean.of(levels[0])
        high = self.upper(fixed, strategy, low, source.branch(BOUNDING))
        if high is None:
            return Samples(game.extrapolated(levels), low.lower, parts={"low": low.value})
        parts = {"low": low.value, "high": high.value}
        return Samples(game.extrapolated(levels), low.lower, high.upper + fixed.shortfall_bound(), parts)


def check_american_dates(dates: int) -> None:
    domains.check_count("dates", dates, least=2)
    if dates % 2:
        raise InputError(f"dates={dates} must be even: an American price is extrapolated from half as many.")


def european_hedge(game: Stopping) -> Array:
    """Hold one European equivalent until exercise."""
    return jnp.ones((game.allowed.shape[1], 1))
