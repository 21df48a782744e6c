"""The search for an objective's minimum: trials from several starts, and then stages from the best of them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxopt_pricing as jp
from calibration.fitting.objective import Objective
from calibration.fitting.optimiser import Box, Optimizer, Point, minimize
from calibration.fitting.pricer import Pricer
from calibration.fitting.quotes import Quotes
from calibration.fitting.vector import is_like, model_at
from jaxopt_pricing.toolkit import Numeric, Program, epsilon, numbers_of, pytree, replace, varying_with

STARTS, _STAGES = 8, 3
_TIGHT, _EASY = 0.005, 0.002  # half-spreads, as shares of the vol
_TRIAL_TOLERANCE = 3e-4  # a trial need only find its valley
_EXACT = 1e-16  # a mean loss: the pricer's own noise
_BINS = 16  # of neighbouring strikes in an expiry. Their derivatives are so alike that the curvature needs only means.


class Stage(NamedTuple):
    tolerance: float  # the share of the loss that a step must gain
    stiffness: float = 1.0  # of the ties between neighbouring periods
    trust: float = 1.0  # a factor on the quotes' precision


@pytree
class Search:
    """Its arrays have one shape whatever it holds, so that every search shares one compiled program."""

    starts: Numeric  # (STARTS, parameters)
    trials: Numeric  # how many of the starts to try, or 0 to take the first as it is
    stages: Numeric  # the last one is repeated to fill them
    stage_count: Numeric
    max_steps: Numeric  # for each trial, and for all the stages together

    @staticmethod
    def of(starts: Numeric, stages: list[Stage], max_steps: Numeric) -> "Search":
        """From one start, or from several on a first axis."""
        count, starts = (len(starts), starts) if starts.ndim > 1 else (0, starts[None])
        filled = np.array(stages + stages[-1:] * (_STAGES - len(stages)), float)
        starts = starts[np.minimum(np.arange(STARTS), len(starts) - 1)]
        return Search(starts, np.array(count), filled, np.array(len(stages)), numbers_of(max_steps).asarray(max_steps))

    def eased(self, half_spread: Array) -> "Search":
        """Tight quotes make winding valleys, in which a search stalls. So the periods first move as one, and the very
        tightest quotes are first taken as wider.
        """
        ratio = jnp.minimum(half_spread / _EASY, 1.0)
        stages = jnp.array([Stage(0.01, 100.0, ratio**2), Stage(0.003, 10.0, ratio), tuple(self.stages[-1])])  # type: ignore[arg-type]
        is_tight = half_spread < _TIGHT
        return replace(
            self,
            stages=jnp.where(is_tight, stages, self.stages),
            stage_count=jnp.where(is_tight, _STAGES, self.stage_count),
        )


@pytree
class Run:
    point: Numeric  # in the objective's coordinates
    loss: Numeric
    vols: Numeric  # the model's, for each quote
    steps: Numeric
    converged: Numeric


class _Binned(NamedTuple):
    """What an evaluation leaves for the next step. A bin's row is its quotes' weighted mean, times its root weight."""

    vols: Array
    shares: Array  # (expiries, bins, quotes in a bin)
    rows: Array  # (bins of all the expiries, parameters)


@functools.partial(Program, static=1, runs_long=True)
@jax.default_matmul_precision("highest")  # an accelerator's default is too coarse in float32
def searched(optimizer: "Optimizer | None", objective: Objective, search: Search) -> Run:
    objective, places = _spread_over_bins(objective)
    (lower, upper), penalty = objective.box, objective.penalty
    pricer, template = Pricer.of(objective.template, objective.quotes), objective.template

    def shares_of(weights: Array) -> Array:
        weights = weights.reshape(len(weights), _BINS, -1)
        return weights * lax.rsqrt(weights.sum(axis=-1, keepdims=True) + 1e-30)

    def combine(vols: Array, rows: Array, target: Array, precision: Array) -> Array:
        """Each bin's row, and then the one that gives the gradient."""
        weights = objective.rules.terms(vols - target, precision)[1]
        shares, scores = shares_of(weights), jnp.where(precision == 0, 0.0, weights * (vols - target))
        means = jnp.sum(shares[..., None] * rows.reshape(*shares.shape, -1), axis=2)
        return jnp.concatenate([means, jnp.einsum("es,esn->en", scores, rows)[:, None]], axis=1)

    def evaluate(stiffness: Array, precision: Array, point: Array) -> tuple[Point, _Binned]:
        parameters, stretch = penalty.coordinates.parameters(point)
        vols, rows = pricer.linearised(template, parameters, combine, objective.quotes.filled().vol, precision)
        losses, weights, _ = objective.rules.terms(objective.errors(vols), precision)
        means, (_, value, gradient, curvature) = (
            (rows[:, :-1] * stretch).reshape(-1, len(point)),
            objective.of_priors(point, stiffness),
        )
        value, gradient = value + losses.sum(), gradient + rows[:, -1].sum(axis=0) * stretch
        value = jnp.where(jnp.isfinite(value + gradient.sum()), value, jnp.inf)  # a step too far is judged by its loss
        return Point(point, value, gradient, curvature + means.T @ means), _Binned(vols, shares_of(weights), means)

    def second_order(point: Point, binned: _Binned, step: Array) -> Array:
        further = pricer.vols(model_at(template, penalty.coordinates.parameters(point.params + step)[0]))
        change = jnp.sum(binned.shares * jnp.nan_to_num(further - binned.vols).reshape(binned.shares.shape), axis=-1)
        return (change.ravel() - binned.rows @ step) @ binned.rows

    def lowered(upper: Array, most: Array) -> Array:
        return jnp.where(objective.rules.lower == 0, jnp.clip(most, lower, upper), upper)

    def take_run(state: tuple[Array, Array, Run]) -> tuple[Array, Array, Run]:
        number, upper, best = state
        is_trial, stage = number < search.trials, number - search.trials
        tolerance, stiffness, trust = search.stages[jnp.clip(stage, 0, _STAGES - 1)]
        start = jnp.where(is_trial | (number == 0), penalty.coordinates.of(search.starts[number % STARTS]), best.point)
        found = minimize(
            functools.partial(evaluate, stiffness, trust * objective.precision),
            start,
            Box(lower, upper),
            optimizer,
            jnp.where(is_trial, search.max_steps // 3 + 2, search.max_steps - best.steps),
            jnp.maximum(jnp.where(is_trial, _TRIAL_TOLERANCE, tolerance), 1e3 * epsilon()),
            _EXACT * objective.precision.sum(),
            second_order if is_like(template, jp.TermBates) else None,
        )
        steps = jnp.where(is_trial, 0, jnp.minimum(best.steps + found.steps, search.max_steps))
        run = Run(found.best.params, found.best.value, found.extra.vols, steps, found.converged)
        is_kept = ~is_trial | (number == 0) | (run.loss < best.loss)
        if template.scheduled_moves is not None:
            most = penalty.most_demanded(found.best, Box(lower, upper), jnp.sum(objective.precision > 0))
            upper = lowered(upper, jnp.where(trust < 1, jnp.inf, most))
        return number + 1, upper, jax.tree.map(functools.partial(jnp.where, is_kept), run, best)

    def goes_on(state: tuple[Array, Array, Run]) -> Array:
        """After the last stage, another follows if a move has been cut down."""
        return (state[0] < search.trials + search.stage_count) | (state[2].point > state[1]).any()

    nothing = Run(lower, jnp.zeros(()) + np.inf, jnp.zeros(objective.precision.shape), jnp.array(0), jnp.array(False))
    as_before = penalty.most_as_before(penalty.coordinates.of(search.starts[0]), objective.box)
    upper = lowered(upper, jnp.where(search.stage_count == 1, as_before, jnp.inf))
    first = varying_with((jnp.array(0), upper, nothing), objective.precision, search.starts, lower)
    run = lax.while_loop(goes_on, take_run, first)[2]
    return replace(run, vols=jnp.take_along_axis(run.vols, places, axis=1))


def working_bytes(objective: Objective) -> float:
    """Roughly, for one chain's search."""
    (expiries, strikes), parameters = objective.precision.shape[-2:], objective.rules.lower.shape[-1]
    return expiries * (12_000 * (strikes + _BINS) + 4_000 * parameters) + 64 * parameters**2


def _spread_over_bins(objective: Objective) -> tuple[Objective, Array]:
    """With each expiry's quotes in order of strike and evenly spread along its row; and where each one went."""
    quotes, is_quoted = objective.quotes, objective.quotes.is_quoted
    rank = jnp.argsort(jnp.argsort(jnp.where(is_quoted, quotes.moneyness, jnp.inf), axis=1), axis=1)
    width = rank.shape[1] + -rank.shape[1] % _BINS
    places = jnp.where(is_quoted, rank * width // jnp.maximum(is_quoted.sum(axis=1, keepdims=True), 1), width)

    def spread(values: Array, fill: float) -> Any:
        return jnp.full((len(rank), width), fill).at[np.arange(len(rank))[:, None], places].set(values, mode="drop")

    quotes = Quotes(quotes.expiry, *(spread(each, np.nan) for each in quotes[1:]))
    return replace(objective, quotes=quotes, precision=spread(objective.precision, 0.0)), jnp.minimum(places, width - 1)
