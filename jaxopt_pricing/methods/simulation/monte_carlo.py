"""Monte Carlo for European options, baskets and exotics."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.engine import paths
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import Timeline, timeline
from jaxopt_pricing.methods.base import unmet
from jaxopt_pricing.methods.simulation import path_payoffs
from jaxopt_pricing.methods.simulation.base import Simulation
from jaxopt_pricing.methods.simulation.guides import BasketGuides
from jaxopt_pricing.methods.simulation.policy import TRAINING, VALUATION
from jaxopt_pricing.methods.simulation.sampling import BLOCK, Mean, Samples, Source, paired
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.numerics.regression import combine, control_amounts
from jaxopt_pricing.numerics.sobol import bridged_noise
from jaxopt_pricing.pytrees import Numeric, pytree, static

SCRAMBLES = 32


@pytree
class MonteCarlo(Simulation):
    """The mean payoff over `paths` paths, a block at a time, so that memory does not grow with them.

    `control` subtracts the spots and, for a basket, the options on each asset and on their geometric mean, in amounts
    that are fitted on separate paths. `sobol` takes 32 scramblings of Sobol points in place of antithetic pairs.
    A model whose step is not exact takes `steps` time steps, 64 by default. The interval leaves out their bias.

    >>> import jax, jaxopt_pricing as jp
    >>> call = jp.Option(100, 1, "call"), jp.Market(100, 0.05)
    >>> found = jp.estimate(*call, jp.BlackScholes(0.2), jp.MonteCarlo(), key=jax.random.key(0))
    >>> bool(abs(found.price - 10.4506) < 4 * found.stderr)
    True
    """

    paths: int = static(100_000)
    antithetic: bool = static(True)
    control: bool = static(True)
    sobol: bool = static(False)
    steps: int | None = static(None)

    def __post_init__(self) -> None:
        domains.check_count("paths", self.paths, least=4)
        domains.check_count("steps", 1 if self.steps is None else self.steps)

    def refusal(self, problem: Problem) -> str | None:
        option, _, model = problem
        if option.style == "barrier" and option.dates is None and (reason := model.without_dynamics()):
            return reason
        return (
            unmet(problem, styles=("european" if option.is_vanilla else option.style,), baskets=True)
            or model.without_paths()
        )

    def sample(self, problem: Problem, anchor: Problem, source: Source) -> Samples:
        amounts = None
        if self.control:
            size = 2 * min(self.paths // 2 + 32, 2 * BLOCK)
            payoff, controls, _ = self._drawer(anchor, anchor)(
                source.branch(TRAINING).seed, jnp.zeros((), int), size, False
            )
            payoff, controls = (
                paired(part) if self.antithetic and not self.sobol else part for part in (payoff, controls)
            )
            ones = jnp.ones_like(payoff)
            amounts, typical = control_amounts(controls, [ones], payoff, ones, anchor.option.strike), payoff.mean()
        draw = self._drawer(problem, anchor)

        def block_values(block: Array, size: int) -> Array:
            payoff, controls, weight = draw(source.branch(VALUATION).seed, block, size, self.sobol)
            if amounts is not None:
                payoff = (payoff - combine(amounts, list(controls)) - typical) * weight + typical
            else:
                payoff *= weight
            if self.sobol:
                return payoff.reshape(SCRAMBLES, -1).mean(axis=1)
            return paired(payoff) if self.antithetic else payoff

        replicates = source.average(block_values, self.paths, SCRAMBLES if self.sobol else 2)
        mean = Mean.of(replicates)
        return Samples(replicates, mean.lower, mean.upper)

    def _drawer(
        self, problem: Problem, anchor: Problem
    ) -> Callable[[Array, Array, int, bool], tuple[Array, Array, Numeric]]:
        """A function that gives one block's discounted payoffs, its controls, and its `State.weight`."""
        option, _, model = problem
        if option.is_vanilla:
            steps, exotic = timeline(problem, paths.step_count(model, self.steps)), None
        else:
            steps = path_payoffs.steps_for(problem, anchor, self.steps, self.control)
            exotic = path_payoffs.payoffs_of(problem, steps)

        def draw(seed: Array, block: Array, size: int, sobol: bool) -> tuple[Array, Array, Numeric]:
            if sobol:
                each, lanes = size // SCRAMBLES, jnp.arange(size)
                noise = bridged_noise(
                    seed, steps.end - steps.start, model.factors, block * each + lanes % each, lanes // each, self.paths
                )
            else:
                mirrored = self.antithetic and not self.sobol
                noise = functools.partial(
                    random.draw, random.fold(seed, block), factors=model.factors, paths=size, antithetic=mirrored
                )
            return (*exotic(noise, size), 1.0) if exotic else _at_expiry(problem, steps, noise, size)

        return draw


def _at_expiry(
    problem: Problem, steps: Timeline, noise: Callable[[Array], Noise], size: int
) -> tuple[Array, Array, Array]:
    option, market, model = problem
    today, strides = paths.start(market, model, size), paths.strides_of(problem, steps)
    state, _ = paths.walk(problem, today, len(steps.end), strides, noise)
    level = option.level(state.spot, 0) if problem.assets else state.spot[0]
    controls = lax.stop_gradient(option.strike) * jnp.expm1(state.log_return)
    if problem.assets:
        guides = BasketGuides(problem, jnp.reshape(option.expiry, 1))
        controls = jnp.concatenate([controls, (guides.at(0, state) - guides.today())[:-1]])
    return market.discount(option.expiry) * option.payoff(level), controls, state.weight
