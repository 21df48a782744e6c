"""Regression with importance sampling (Bolia, Glasserman and Juneja 2004).

If J is the option's value at the next date, drawing the next log spot y from a density proportional to f(y) J(y), where
f is its own, leaves no variance at all. J is fitted by a non-negative sum of bumps exp(a y^2 + b y), which makes that
density a mixture of normals. Here y is in standard deviations of the whole life, so its variance grows from 0 to 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.engine.paths import State
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.base import unmet
from jaxopt_pricing.methods.simulation.longstaff_schwartz import LongstaffSchwartz
from jaxopt_pricing.methods.simulation.policy import EARLY, PolicySimulation, Strategy
from jaxopt_pricing.methods.simulation.sampling import Source
from jaxopt_pricing.methods.simulation.stopping import Stopping, View
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.numerics.regression import non_negative_least_squares
from jaxopt_pricing.pytrees import pytree, static

_BUMPS = 24
_FITTING_PATHS = 2048
_CONSTANT = 1e-3  # of the mean value, added to J so that no path's likelihood ratio can explode


class Mixture(NamedTuple):
    """J(y) = sum of `heights` exp(-`precisions` (y - `centres`)^2 / 2). Each is (bumps, 1), and the last is flat."""

    heights: Array
    centres: Array
    precisions: Array

    def masses(self, y: Array, variance: Array | float) -> Array:
        """Each bump's mean after a normal step from `y`."""
        narrowing = 1 / (1 + self.precisions * variance)
        return (
            self.heights * jnp.sqrt(narrowing) * jnp.exp(-0.5 * self.precisions * narrowing * (y - self.centres) ** 2)
        )

    def step(self, y: Array, variance: Array, noise: random.Noise) -> tuple[Array, Array]:
        """The next y from the tilted density, and its likelihood ratio."""
        running = jnp.tril(jnp.ones((len(self.heights),) * 2)) @ self.masses(y, variance)
        chosen = jnp.sum(running[:-1] < noise.uniform[1] * running[-1], axis=0)
        shrinkage = self.precisions[chosen, 0] * variance
        y = (y + shrinkage * self.centres[chosen, 0]) / (1 + shrinkage) + safe_sqrt(
            variance / (1 + shrinkage)
        ) * noise.normal[0]
        return y, running[-1] / self.masses(y, 0.0).sum(axis=0)


@pytree
class ImportanceSampling(PolicySimulation):
    """Value a least-squares policy on paths that are steered toward where the option pays.

    The sampler is fitted `iterations` times, each on paths from the last. With 0, the same policy is sampled plainly.
    No control variate is used. An American price is extrapolated from `dates` dates and half as many.

    >>> import jax, jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", jp.Bermudan(3)), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.ImportanceSampling(), key=jax.random.key(0)):.1f}")
    7.5
    """

    paths: int = static(50_000)
    iterations: int = static(2)
    dates: int = static(50)

    def __post_init__(self) -> None:
        super().__post_init__()
        domains.check_count("iterations", self.iterations, least=0)

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=EARLY, lognormal=True, dividends=False)

    def strategy(self, game: Stopping, source: Source) -> Strategy:
        return LongstaffSchwartz(self.paths).strategy(game, source)

    def values(self, game: Stopping, strategy: Strategy, source: Source) -> Array:
        shares = (game.dates.end - game.dates.start) / game.problem.option.expiry
        fixed_shares = lax.stop_gradient(shares)

        def refit(iteration: Array, mixtures: Mixture) -> Mixture:
            def step(y: Array, date: Array) -> tuple[Array, Array]:
                noise = random.draw(source.branch(2**30 + iteration).seed, date, 2, _FITTING_PATHS)
                return (_at(mixtures, date).step(y, fixed_shares[date], noise)[0],) * 2

            points = lax.scan(step, jnp.zeros(_FITTING_PATHS), jnp.arange(game.count))[1]
            payoffs = jax.vmap(lambda date, y: _view(game, date, y).payoff)(jnp.arange(game.count), points)
            return _fit(points, lax.stop_gradient(payoffs), game.allowed[:, 0], fixed_shares)

        zeros = jnp.zeros((game.count, _BUMPS + 1, 1))
        mixtures = lax.fori_loop(0, self.iterations, refit, Mixture(zeros.at[:, -1].set(1.0), zeros, zeros))

        def strip_values(strip: Array, size: int) -> Array:
            def to_date(date: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
                y, brownian, ratio, alive, cash = carry
                noise = random.draw(random.fold(source.seed, strip), date, 2, size)
                moved, factor = _at(mixtures, date).step(y, fixed_shares[date], noise)
                # The same y, but one that stretches with the interval, as theta needs.
                brownian += (moved - y) * jnp.sqrt((shares[date] + 1e-12) / (fixed_shares[date] + 1e-12))
                view, ratio = _view(game, date, brownian), ratio * factor
                chosen = game.allowed[date][:, None] & strategy.policy(date, lax.stop_gradient(view))
                stops = alive & (chosen | (date == game.count - 1))
                return moved, brownian, ratio, alive & ~stops, jnp.where(stops, view.payoff * ratio, cash)

            origin, cash = jnp.zeros(size), jnp.zeros((game.allowed.shape[1], size))
            return lax.fori_loop(0, game.count, to_date, (origin, origin, origin + 1, cash == 0, cash))[-1]

        return source.average(strip_values, self.paths)


def _at(mixtures: Mixture, date: Array) -> Mixture:
    return Mixture(*(part[date] for part in mixtures))


def _view(game: Stopping, date: Array, y: Array) -> View:
    (option, market, model), t = game.problem, game.dates.end[date]
    log_return = (model.vol * jnp.sqrt(option.expiry) * y - model.vol**2 * t / 2)[None]
    return game.view(date, State.at(market.forward(t) * jnp.exp(log_return), log_return))


def _fit(points: Array, payoffs: Array, exercisable: Array, shares: Array) -> Mixture:
    """Fit J at each date's points, from the last date back. A mixture's mean after a step has a closed form."""

    def step_back(later: tuple[Mixture, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Mixture, Array], Mixture]:
        y, payoff, allowed, share = inputs
        value = jnp.maximum(later[0].masses(y, later[1]).sum(axis=0), allowed * payoff)
        spacing = (y.max() - y.min() + 1e-3) / (_BUMPS - 3)
        centres = (y.min() + spacing * np.arange(-1, _BUMPS))[:, None]
        shapes = Mixture(jnp.ones_like(centres), centres, jnp.full_like(centres, 1.5 / spacing**2).at[-1].set(0.0))
        least = _CONSTANT * value.mean() + 1e-20
        # The variance comes from relative errors.
        heights = non_negative_least_squares(shapes.masses(y, 0.0), value, least / (value + 30 * least))[:, None]
        fitted = shapes._replace(heights=heights)
        return (fitted, share), fitted._replace(heights=heights.at[-1].add(least))

    nothing = Mixture(*jnp.zeros((3, _BUMPS + 1, 1))), jnp.zeros(())
    return lax.scan(step_back, nothing, (points, payoffs, exercisable.at[-1].set(True), shares), reverse=True)[1]
