"""Monte Carlo for European options, baskets and exotics."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.engine import paths
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.base import unmet
from jaxopt_pricing.methods.simulation import path_payoffs
from jaxopt_pricing.methods.simulation.base import Simulation
from jaxopt_pricing.methods.simulation.guides import BasketGuides
from jaxopt_pricing.methods.simulation.policy import TRAINING, VALUATION
from jaxopt_pricing.methods.simulation.sampling import STRIP, Mean, Samples, Source, paired
from jaxopt_pricing.methods.simulation.stepping import Stepping, Steps, merged
from jaxopt_pricing.models.base import without_grid
from jaxopt_pricing.models.multi_black_scholes import MultiBlackScholes, loosened, shortfall
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.branching import where_needed
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.numerics.regression import combine, control_amounts
from jaxopt_pricing.numerics.sobol import bridged_noise
from jaxopt_pricing.pytrees import Numeric, pytree, static

SCRAMBLES = 32
_LEAST_OWN_VARIANCE = 0.03
_SOBOL_STEPS = 64, 256, 1024
_MOST_NOTES = 2**22  # dates times pairs of paths in a strip


@pytree
class MonteCarlo(Simulation):
    """The mean payoff over `paths` paths, a block at a time, so that memory does not grow with them.

    `control` subtracts the spots and, for a basket, the options on each asset and on their geometric mean, in amounts
    that are fitted on separate paths. `sobol` takes 32 scramblings of Sobol points in place of antithetic pairs.
    A model whose step is not exact takes `steps` time steps: by default 64, or more if its variance moves fast.
    `estimate` measures their bias on the same paths with half the steps, and widens its interval by that.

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
        if (
            option.style == "barrier"
            and option.dates is None
            and not model.has_leverage
            and (reason := without_grid(model))
        ):
            return reason
        if option.style == "barrier" and option.exercise != "european":
            return "it has no early exercise"
        return (
            unmet(problem, styles=("european" if option.is_vanilla else option.style,), baskets=True)
            or model.without_paths()
        )

    def levels(self, problem: Problem) -> tuple[Simulation, ...]:
        if not self.sobol or self.steps or problem.model.exact_steps:
            return (self,)
        return tuple(_OnSobolPoints(self.paths, False, self.control, True, None, most) for most in _SOBOL_STEPS)

    def sample(self, problem: Problem, anchor: Problem, source: Source) -> Samples:
        size = min(
            STRIP, 2 * max(_MOST_NOTES // ((len(problem.option.schedule()) + 1) * (problem.assets or 1)), SCRAMBLES)
        )
        amounts, typical = self._controls(anchor, source, size) if self.control else (None, 0.0)
        stepping, payoffs = self._stepping(problem, anchor), _payoffs_of(problem)
        seed = source.branch(VALUATION).seed

        def values(steps: Steps, noise: Callable[[Array], Noise], size: int) -> Array:
            payoff, controls, weight = payoffs(steps, noise, size)
            if amounts is not None:
                payoff -= combine(amounts, list(controls))
            payoff = (payoff - typical) * weight + typical
            if self.sobol:
                return payoff.reshape(SCRAMBLES, -1).mean(axis=1)
            return paired(payoff) if self.antithetic else payoff

        def strip_values(strip: Array, size: int) -> tuple[Array, Array | None]:
            noise = self._noise(problem, stepping.fine, seed, strip, size, self.sobol)
            fine = values(stepping.fine, noise, size)
            if (coarse := stepping.coarse) is None or not source.is_for_interval:
                return fine, None
            return fine, where_needed(stepping.parts == 2, lambda: values(coarse, merged(noise), size), fine)

        replicates, coarser = source.average(strip_values, self.paths, SCRAMBLES if self.sobol else 2, size)
        mean = Mean.of(replicates)
        if coarser is None:
            return Samples(replicates, mean.lower, mean.upper)
        bias = Mean.of(coarser - replicates)  # which is first order in the step
        parts = {"bias": bias.value, "bias_stderr": bias.stderr}
        margin = jnp.abs(bias.value) + safe_sqrt(mean.margin**2 + bias.margin**2)
        return Samples(replicates, mean.value - margin, mean.value + margin, parts)

    def _controls(self, anchor: Problem, source: Source, strip: int) -> tuple[Array, Array]:
        """How much of each control to subtract, and a typical payoff."""
        if anchor.assets:  # on assets that move as one, the amounts would be huge, and a bump would show it
            anchor = anchor._replace(
                model=loosened(anchor.model, shortfall(anchor.model.correlation, _LEAST_OWN_VARIANCE))
            )
        size, steps = 2 * min(self.paths // 2 + 32, 2 * strip), self._stepping(anchor, anchor).fine
        noise = self._noise(anchor, steps, source.branch(TRAINING).seed, jnp.zeros((), int), size, False)
        payoff, controls, _ = _payoffs_of(anchor)(steps, noise, size)
        if self.antithetic and not self.sobol:
            payoff, controls = paired(payoff), paired(controls)
        ones = jnp.ones_like(payoff)
        return control_amounts(controls, [ones], payoff, ones, anchor.option.strike), payoff.mean()

    def _stepping(self, problem: Problem, anchor: Problem) -> Stepping:
        return Stepping.of(problem, anchor, self.steps, self.control, self.most_steps)

    def _noise(
        self, problem: Problem, steps: Steps, seed: Array, strip: Array, size: int, sobol: bool
    ) -> Callable[[Array], Noise]:
        factors = problem.model.factors
        if sobol:
            each, lanes, lengths = size // SCRAMBLES, jnp.arange(size), steps.timeline.end - steps.timeline.start
            return bridged_noise(seed, lengths, factors, strip * each + lanes % each, lanes // each, self.paths)
        mirrored = self.antithetic and not self.sobol
        return functools.partial(
            random.draw, random.fold(seed, strip), factors=factors, paths=size, antithetic=mirrored
        )


@pytree
class _OnSobolPoints(MonteCarlo):
    """Their bridge is laid out for a fixed number of steps, so a model that needs more goes on to the next level."""

    name = "MonteCarlo"

    most_steps: int = static(_SOBOL_STEPS[0])


def _payoffs_of(problem: Problem) -> Callable[[Steps, Callable[[Array], Noise], int], tuple[Array, Array, Numeric]]:
    """A function that gives one strip's discounted payoffs, its controls, and its `State.weight`."""
    if problem.option.is_vanilla:
        return functools.partial(_at_expiry, problem)
    exotic = path_payoffs.payoffs_of(problem)
    return lambda *inputs: (*exotic(*inputs), 1.0)


def _at_expiry(
    problem: Problem, steps: Steps, noise: Callable[[Array], Noise], size: int
) -> tuple[Array, Array, Array]:
    option, market, model = problem
    today, strides = paths.start(market, model, size), paths.strides_of(problem, steps.timeline)
    state, _ = paths.walk(problem, today, steps.count, strides, noise)
    level = option.level(state.spot, 0) if problem.assets else state.spot[0]
    controls = lax.stop_gradient(option.strike) * jnp.expm1(state.log_return)
    if isinstance(model, MultiBlackScholes):
        guides = BasketGuides(problem, jnp.reshape(option.expiry, 1))
        controls = jnp.concatenate([controls, (guides.at(0, state) - guides.today())[:-1]])
    return market.discount(option.expiry) * option.payoff(level), controls, state.weight
