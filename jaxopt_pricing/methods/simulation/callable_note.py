"""Callable notes, by least squares on recorded paths.

A note's own state, such as a barrier that has been hit or coupons in arrears, is hidden in the user's function. It
shows in what the note would still pay if the spots stayed as they are, or moved once. So those are features.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.batches.device import AXIS, check_memory
from jaxopt_pricing.engine.paths import State
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.bumps import SIMULATED
from jaxopt_pricing.methods.simulation.base import Simulation, stds
from jaxopt_pricing.methods.simulation.induction import Choice, backward_induction
from jaxopt_pricing.methods.simulation.path_payoffs import on_each_path, recorded
from jaxopt_pricing.methods.simulation.policy import TRAINING, VALUATION
from jaxopt_pricing.methods.simulation.sampling import Mean, Samples, Source, paired
from jaxopt_pricing.methods.simulation.stepping import Stepping
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.regression import Scale, combine, control_amounts, least_squares, polynomials
from jaxopt_pricing.pytrees import pytree, static

_DEGREE = 3
_NEAR = 0.3  # the second fit weighs the paths within this many standard deviations of indifference


class _Sheet(NamedTuple):
    """Each is (dates, paths). Money is discounted to today, and is what the side that decides gets."""

    payments: Array
    redemptions: Array  # minus infinity where it cannot be ended
    states: State


class _Rule(NamedTuple):
    scale: Scale
    coefficients: Array
    floor: Array  # the least that going on ever brought


@pytree
class NoteSimulation(Simulation):
    """What `LongstaffSchwartz` and `MonteCarlo` mean for a `CallableNote`."""

    name = "LongstaffSchwartz"
    paths: int = static()
    training_paths: int = static()
    steps: int | None = static()

    def refusal(self, problem: Problem) -> str | None:
        return problem.model.without_paths()

    def levels(self, problem: Problem) -> tuple[Simulation, ...]:
        size = 8.0 * self.training_paths * len(problem.option.times) * (4 * problem.assets + 10)
        check_memory(size, f"Fitting a policy on {self.training_paths:,} paths", "Lower training_paths.")
        return (self,)

    def bump(self, problem: Problem) -> tuple[float, bool]:
        """A path whose decision flips jumps in value, so a narrower bump would be lost in the noise."""
        return 2 * SIMULATED, False

    def sample(self, problem: Problem, anchor: Problem, source: Source) -> Samples:
        def sheet_of(at: Problem, seed: Array, size: int) -> _Sheet:
            steps = Stepping.of(at, anchor, self.steps, False, self.most_steps).fine
            noise = functools.partial(random.draw, seed, factors=at.model.factors, paths=size, antithetic=True)
            states = recorded(at, len(at.option.times), steps, noise, size)
            return _Sheet(*_amounts(at, states.spot), states)

        count = 2 * -(-source.share(self.training_paths) // 2)
        # A bump moves the best policy, and holding the anchor's would lose much of every second derivative.
        training = sheet_of(problem, source.branch(TRAINING).own.seed, count)
        cash, controls, rules = _backward(problem, training, None, source)
        ones = jnp.ones(count // 2)
        amounts = control_amounts(paired(controls), [ones], paired(cash), ones, jnp.ones(()), source.total)

        def strip_values(strip: Array, size: int) -> Array:
            sheet = sheet_of(problem, random.fold(source.branch(VALUATION).seed, strip), size)
            cash, controls, _ = _backward(problem, sheet, rules, source)
            return _sign(problem) * paired(cash - combine(amounts, list(controls)))

        mean = Mean.of(replicates := source.average(strip_values, self.paths))
        return (
            Samples(replicates, mean.lower)
            if problem.option.by == "holder"
            else Samples(replicates, -jnp.inf, mean.upper)
        )


def _sign(problem: Problem) -> float:
    return 1.0 if problem.option.by == "holder" else -1.0


def _amounts(problem: Problem, spots: Array) -> tuple[Array, Array]:
    option, spots = problem.option, spots if problem.assets else spots[:, 0]
    worth = _sign(problem) * problem.market.discount(option.schedule())[:, None]
    payments, redemptions = (on_each_path(option, name, spots) for name in ("payoff", "redemption"))
    payments = jnp.pad(payments, ((len(worth) - len(payments), 0), (0, 0)))
    return worth * payments, jnp.where(jnp.isnan(redemptions), -jnp.inf, worth * redemptions)


def _backward(problem: Problem, sheet: _Sheet, rules: _Rule | None, source: Source) -> tuple[Array, Array, _Rule]:
    """Each path's cash and its controls, under the `rules` for each date, or under those that are fitted as it goes."""
    count = len(sheet.payments)

    def choose(inputs: tuple[Array, Any], later: tuple[Array, Array]) -> Choice:
        (date, rule), (cash, controls) = inputs, later
        payment, offer, variables = sheet.payments[date], sheet.redemptions[date], _variables(problem, sheet, date)
        rule = _fitted(variables, offer, cash, source) if rule is None else rule
        holding = combine(rule.coefficients, _features(rule.scale(variables)))
        stops = jnp.where(date == count - 1, offer > 0, (offer > holding) & (offer > rule.floor))
        now = jnp.expm1(sheet.states.log_return[date])
        return Choice(stops, (payment + offer, now), (payment + cash, controls), rule)

    last = jnp.zeros_like(sheet.payments[0]), jnp.expm1(sheet.states.log_return[-1])
    (cash, controls), followed = backward_induction(choose, last, (jnp.arange(count), rules))
    return cash, controls, followed


def _fitted(variables: list[Array], offer: Array, later: Array, source: Source) -> _Rule:
    floor = lax.pmin(later.min(), AXIS) if source.sharded else later.min()
    is_open = 1.0 * (offer > floor)
    scale = Scale.of(variables, is_open, source.total)
    features = _features(scale(variables))
    gap = jnp.where(
        offer > floor, combine(least_squares(features, later, is_open, source.total), features) - offer, 0.0
    )
    near = is_open / (1 + (gap / (_NEAR * Scale.of([gap], is_open, source.total).spread[0])) ** 2)
    return _Rule(scale, least_squares(features, later, near, source.total), floor)


def _variables(problem: Problem, sheet: _Sheet, date: Array) -> list[Array]:
    """The worst and the best return, the vol, the offer, and what is still to come under three guesses."""
    spots, returns, dates = sheet.states.spot, sheet.states.log_return[date], jnp.arange(len(sheet.payments))
    times = problem.option.schedule()
    move = (0.7 * stds(problem) * jnp.sqrt(jnp.maximum(1 - times[date] / times[-1], 1e-12)))[:, None]

    def to_come(way: float) -> Array:
        guess = jnp.where((dates > date)[:, None, None], spots[date] * jnp.exp(way * move), spots)
        payments, redemptions = _amounts(problem, guess)
        so_far = jnp.cumsum(jnp.where((dates > date)[:, None], payments, 0.0), axis=0)
        return jnp.maximum(
            so_far[-1], jnp.max(jnp.where((dates > date)[:, None], so_far + redemptions, -jnp.inf), axis=0)
        )

    vol = sum((jnp.sqrt(jnp.abs(part[date])) for part in sheet.states.own), 0 * returns[0])
    offer = jnp.where(jnp.isfinite(sheet.redemptions[date]), sheet.redemptions[date], 0.0)
    best = returns.max(axis=0) if problem.assets > 1 else 0 * vol
    return [returns.min(axis=0), best, vol, offer, *map(to_come, (-1.0, 0.0, 1.0))]


def _features(scaled: list[Array]) -> list[Array]:
    worst, own = scaled[0], scaled[3:]
    return [*polynomials("hermite", _DEGREE, scaled[:3]), worst**4, *own, *(worst * each for each in own)]
