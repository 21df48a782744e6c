"""Least-squares Monte Carlo (Longstaff and Schwartz 2001)."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.batches.device import check_memory, fitting_in_block
from jaxopt_pricing.engine.paths import State
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import event_count
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.methods.base import unmet
from jaxopt_pricing.methods.simulation import bounds
from jaxopt_pricing.methods.simulation.base import STRIKES_AT_ONCE, Simulation, stds
from jaxopt_pricing.methods.simulation.induction import Choice, backward_induction
from jaxopt_pricing.methods.simulation.policy import EARLY, PolicySimulation, Strategy
from jaxopt_pricing.methods.simulation.sampling import STRIP, Mean, Source
from jaxopt_pricing.methods.simulation.stopping import Stopping, View
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.regression import (
    FAMILIES,
    NEGLIGIBLE,
    Scale,
    combine,
    control_amounts,
    least_squares,
    polynomials,
)
from jaxopt_pricing.numerics.tracing import Fingerprinted
from jaxopt_pricing.pytrees import pytree, replace, static

# Past this many stored path-dates, or a block of them, training keeps a few checkpoints and draws the rest again.
_STORED, _STATE_BYTES = 2**22, 64


@pytree
class LongstaffSchwartz(PolicySimulation):
    """Fit a policy by regression on `training_paths`, and value it on `paths` fresh antithetic ones.

    `upper_bound` is False, True for Andersen and Broadie's dual bound, or "foresight" for the perfect-foresight one.
    `basis` names a family of polynomials of total `degree`, or is a function from a (paths, variables) array of the
    spots and then the state to a (paths, features) one. `control` uses European prices as controls and as features.
    An American price is extrapolated from `dates` exercise dates and half as many. Heston and Bates take at least
    `steps` time steps, by default 48, or more if the variance moves fast.

    >>> import jax, jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", jp.Bermudan(3)), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.LongstaffSchwartz(paths=20_000), key=jax.random.key(0)):.1f}")
    7.5
    """

    paths: int = static(100_000)
    upper_bound: bool | str = static(False)
    basis: str | Callable[[Array], Array] = static("hermite")
    degree: int = static(4)
    dates: int = static(50)
    steps: int | None = static(None)
    training_paths: int | None = static(None)
    control: bool = static(True)

    def __post_init__(self) -> None:
        super().__post_init__()
        domains.check_choice("upper_bound", self.upper_bound, (False, True, "foresight"))
        if not callable(self.basis):
            domains.check_choice("basis", self.basis, FAMILIES)
        domains.check_count("degree", self.degree, least=0)
        for name in ("steps", "training_paths"):
            if getattr(self, name) is not None:
                domains.check_count(name, getattr(self, name))

    @property
    def training_count(self) -> int:
        # With the controls, a policy gains little from more.
        return self.training_paths or min(self.paths, max(self.paths // 4, 10_000), 100_000)

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=EARLY, baskets=True) or problem.model.without_paths()

    def levels(self, problem: Problem) -> tuple[Simulation, ...]:
        stored = 2 * math.sqrt(event_count(problem) + self.dates) * (2 * problem.assets + 4)
        variables = 3 if problem.assets else max(2, 1 + len(problem.model.initial_state))
        regressed = (
            4 * (math.comb(self.degree + variables, variables) + 15) * min(math.prod(problem.shape), STRIKES_AT_ONCE)
        )
        job = f"Fitting a policy on {self.training_count:,} paths"
        check_memory(8.0 * self.training_count * (stored + regressed), job, "Lower training_paths.")
        if not callable(self.basis):
            return (self,)
        return (
            replace(self, basis=fingerprinted(self.basis, max(problem.assets, 1) + len(problem.model.initial_state))),
        )

    def stopping(self, problem: Problem) -> Stopping:
        return Stopping(problem, self.dates, self.steps, self.control)

    def upper(self, game: Stopping, strategy: Strategy, low: Mean, source: Source) -> Mean | None:
        if self.upper_bound == "foresight":
            return bounds.perfect_foresight(game, self.paths, source)
        return low.plus(bounds.duality_gap(game, strategy, self.paths, source)) if self.upper_bound else None

    def strategy(self, game: Stopping, source: Source) -> Strategy:
        def regress(date: Array, view: View, cash: Array, gains: Array) -> tuple[Array, tuple[Scale, Array]]:
            considered = game.worth_considering(view)
            scale = Scale.of(_variables(game, view), considered, source.total)
            features, floor = self._features(game, view, scale), game.guide.floor(view.guides)
            # The gains still to come have mean 0 here. Fitting them too takes their noise out of the rest.
            floors = [NEGLIGIBLE * game.problem.option.strike] * gains.shape[1]
            fit = jax.vmap(
                lambda y, g: least_squares([*features, *g], y - floor, 1.0 * considered, source.total, floors)
            )
            coefficients = fit(cash, gains)[:, : len(features)]
            return self._stops(game, view, scale, coefficients), (scale, coefficients)

        hedges, (scales, coefficients) = trained(game, regress, self.training_count, source)

        def policy(date: Array, view: View) -> Array:
            return self._stops(game, view, Scale(*(part[date] for part in scales)), coefficients[date])

        return Strategy(policy, hedges)

    def _stops(self, game: Stopping, view: View, scale: Scale, coefficients: Array) -> Array:
        premium = combine(coefficients.T[:, :, None], self._features(game, view, scale))
        return game.worth_considering(view) & (view.payoff - game.guide.floor(view.guides) > premium)

    def _features(self, game: Stopping, view: View, scale: Scale) -> list[Array]:
        if callable(self.basis):
            return user_features(self.basis, jnp.stack([*view.state.spot, *view.state.own], axis=1))
        features, option = polynomials(self.basis, self.degree, scale(_variables(game, view))), game.problem.option
        if option.has_straddles:  # each side of the strike has a boundary of its own
            features += [feature * (game.level(view.state) > option.strike) for feature in features]
        return features + game.guide.features(view.guides)


def fingerprinted(basis: Callable[[Array], Array], variables: int) -> Fingerprinted:
    return Fingerprinted.of(basis, (STRIP, variables))


def user_features(basis: Callable[[Array], Array], states: Array) -> list[Array]:
    features = jnp.asarray(basis(states), float)
    if features.ndim != 2 or len(features) != len(states):
        raise InputError(
            f"basis must turn an array of shape {states.shape} into ({len(states)}, features), not {features.shape}."
        )
    return list(features.T)


def _variables(game: Stopping, view: View) -> list[Array]:
    """The few numbers that say the most about a path's future."""
    (option, _, model), spots, level = game.problem, view.state.spot, game.level(view.state)
    vols = [jnp.sign(part) * jnp.sqrt(jnp.abs(part)) for part in view.state.own]  # prices are nearer to linear in these
    if game.problem.assets < 2:
        return [level, *vols]
    vols = [sum(vols[1:], vols[0])] if vols else []
    if option.basket == "geometric":
        return [level, *vols]
    if option.basket == "max":
        return [level, jnp.where(spots < level, spots, spots.min(axis=0)).max(axis=0), *vols]
    if option.basket == "min":
        return [level, jnp.where(spots > level, spots, spots.max(axis=0)).min(axis=0), *vols]
    return [level, jnp.sqrt(jnp.mean((spots * model.vols[:, None]) ** 2, axis=0)), *vols]


def trained(game: Stopping, decide: Callable[..., tuple[Array, Any]], paths: int, source: Source) -> tuple[Array, Any]:
    """Go back through the dates of training paths. Returns the best hedges, and what `decide` kept at each date.

    `decide(date, view, cash, gains)` sees what each level's paths will collect and the guide's gains until then, and
    returns which paths stop.
    """
    count, seed = 2 * -(-source.share(paths) // 2), source.own.seed
    today = game.start(count)
    first = _dispersed(game.problem, today.state, random.fold(seed, 0))
    stored = max(_STORED, fitting_in_block(_STATE_BYTES * len(first.spot) * source.copies))
    length = game.count if game.count * count <= stored else math.isqrt(game.count) + 1
    segments = jnp.arange(-(-game.count // length) * length, dtype=jnp.int32).reshape(-1, length) - (
        -game.count % length
    )

    def walk(state: State, dates: Array) -> tuple[State, State]:
        def step(state: State, date: Array) -> tuple[State, State]:
            return (lax.cond(date >= 0, lambda: game.advance(date, state, seed), lambda: state),) * 2

        return lax.scan(step, state, dates)

    def choose(inputs: tuple[Array, State], later: tuple[Array, Array, Array]) -> Choice:
        """Each level's cash, its gains until then, and the next date's guides. Dates below 0 are padding."""
        (cash, gains, guides), date = later, jnp.maximum(inputs[0], 0)
        view, is_real = game.view(date, inputs[1]), inputs[0] >= 0
        gains = gains + is_real * jnp.stack(game.guide.gains(date + 1, view.guides, guides[:, 0]))[:, None]
        stops, rule = decide(date, view, cash, gains.swapaxes(0, 1))
        stops = is_real & ((stops & game.allowed[date][:, None]) | (date == game.count - 1))
        guides = jnp.where(is_real, view.guides[:, None], guides)
        return Choice(stops, (view.payoff, 0.0, guides), (cash, gains, guides), rule)

    def segment_back(later: Any, inputs: tuple[Array, State]) -> tuple[Any, Any]:
        return backward_induction(choose, later, (inputs[0], walk(inputs[1], inputs[0])[1]))

    if len(segments) > 1:
        checkpoints = lax.scan(lambda state, dates: (walk(state, dates)[0], state), first, segments)[1]
    else:
        checkpoints = jax.tree.map(lambda part: part[None], first)
    levels, kinds = game.allowed.shape[1], len(game.guide.gains(0, today.guides, today.guides))
    nothing = jnp.zeros((levels, count)), jnp.zeros((kinds, levels, count)), jnp.stack([today.guides] * levels, 1)
    (cash, gains, guides), kept = lax.scan(segment_back, nothing, (segments, checkpoints), reverse=True)

    gains, guides = gains.swapaxes(0, 1), guides[:, 0]
    # These gains run from the first date, so the value there is fitted alongside.
    closest = game.guide.closest(guides)
    level = polynomials("hermite", 3, Scale.of([closest], jnp.ones(count), source.total)([closest])) + list(guides)
    fit = jax.vmap(
        lambda y, g: control_amounts(g, level, y - g[0], jnp.ones(count), game.problem.option.strike, source.total)
    )
    return fit(cash, gains).at[:, 0].add(1.0), jax.tree.map(
        lambda part: part.reshape(-1, *part.shape[2:])[-game.count :], kept
    )


def _dispersed(problem: Problem, state: State, seed: Array) -> State:
    """Training paths start spread out, so that even the first dates have paths on both sides of the boundary."""
    offset = 0.3 * stds(problem)[:, None] * jnp.stack(random.draw(seed, 0, len(state.spot), state.paths, True).normal)
    return state._replace(spot=state.spot * jnp.exp(offset), log_return=offset)
