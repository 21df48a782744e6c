"""When and where a simulation's paths are exercised."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.batches.programs import Program
from jaxopt_pricing.contracts.options import Contract
from jaxopt_pricing.engine.paths import State
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.methods.simulation.base import Seeded
from jaxopt_pricing.methods.simulation.policy import TRAINING, VALUATION, PolicySimulation
from jaxopt_pricing.methods.simulation.sampling import Source
from jaxopt_pricing.methods.simulation.stopping import Policy, Stopping
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.pytrees import Numeric
from jaxopt_pricing.verbs.problems import checked_problem, checked_variances

_MOST_PATHS = 200_000


class ExerciseReport(NamedTuple):
    """One entry for each exercise date, the last of which is the expiry. A boundary is NaN where there is none.

    >>> import jax, jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", jp.Bermudan(3)), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> report = jp.exercise_report(*put, jp.ExerciseAtBoundary([0.0], [30.0]), key=jax.random.key(0), runs=1)
    >>> print(report.times)
    [1. 2. 3.]
    """

    times: np.ndarray
    probability: np.ndarray  # of exercise at this date
    boundary: np.ndarray  # where the first run's holding value crosses the payoff, at each of the variances if given
    mean_boundary: np.ndarray  # its mean over the runs
    exercised_boundary: np.ndarray  # the exercised spot nearest to the strike


def exercise_report(
    option: Contract,
    market: Market,
    model: Model,
    method: PolicySimulation,
    *,
    key: Array | None = None,
    runs: int = 4,
    variances: Numeric = None,
) -> ExerciseReport:
    """The policy of `LongstaffSchwartz`, `Bundling` or `ExerciseAtBoundary` for one option, fitted `runs` times.

    Under Heston and Bates the boundaries are at v0, or form a (dates, variances) surface. Baskets and straddles have
    probabilities alone. The number of dates depends on the inputs, so this verb cannot run under `jit`.

    >>> import jax, jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", jp.Bermudan(3)), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> report = jp.exercise_report(*put, jp.ExerciseAtBoundary([0.0], [30.0]), key=jax.random.key(0), runs=1)
    >>> print(report.probability[0].round(2))
    0.15
    """
    problem = checked_problem(option, market, model)
    domains.check_count("runs", runs)
    if not isinstance(method, PolicySimulation):
        raise InputError(f"exercise_report needs LongstaffSchwartz, Bundling or ExerciseAtBoundary, not {method!r}.")
    if problem.shape or option.expiry == 0:
        raise InputError("exercise_report takes one unexpired option.")
    levels = sum(model.initial_state[:1], 0.0) if variances is None else checked_variances(model, variances)
    seeded = cast(Seeded, choose(problem, method, key)[0])
    times, used, probability, boundaries, nearest = jax.device_get(
        _report(runs, problem, seeded.method, seeded.source, jnp.ravel(levels))
    )
    boundaries = boundaries[:, used].reshape(runs, -1, *np.shape(levels))
    found = np.isfinite(boundaries).sum(axis=0)
    mean = np.where(found > 0, np.nansum(boundaries, axis=0) / np.maximum(found, 1), np.nan)
    return ExerciseReport(times[used], probability[0, used], boundaries[0], mean, nearest[0, used])


@functools.partial(Program, static=1, runs_long=True)
def _report(
    runs: int, problem: Problem, method: PolicySimulation, source: Source, variances: Array
) -> tuple[Array, ...]:
    problem = problem.sanitized()[0]
    game, option = method.stopping(problem), problem.option
    dates, one_sided = jnp.arange(game.count), not (problem.assets or option.has_straddles)

    def run(number: Array) -> tuple[Array, Array, Array]:
        own = Source(jnp.where(number == 0, source.seed, source.branch(100 + number).seed))
        policy, hedges = method.strategy(game, own.branch(TRAINING))
        paths = 2 * (min(method.paths, _MOST_PATHS) // 2)
        outcome = game.follow(policy, 0 * hedges, own.branch(VALUATION).seed, game.start(paths))
        date, paid = outcome.date[0], outcome.cash[0] > 0
        probability = jnp.zeros(game.count).at[date].add(paid) / paths
        if not one_sided:
            return probability, jnp.full((game.count, len(variances)), jnp.nan), probability * jnp.nan
        least = jnp.full(game.count, jnp.inf).at[date].min(jnp.where(paid, option.sign * outcome.spot[0], jnp.inf))
        crossings = lax.map(lambda date: jax.vmap(lambda v: _crossing(game, policy, date, v))(variances), dates)
        return (
            probability,
            crossings.at[-1].set(option.strike),
            jnp.where(jnp.isinf(least), jnp.nan, option.sign * least),
        )

    return game.dates.end, game.allowed[:, 0].at[-1].set(True), *lax.map(run, jnp.arange(runs))


def _crossing(game: Stopping, policy: Policy, date: Array, variance: Array) -> Array:
    """The spot nearest to the strike at which the policy exercises."""
    option, market, model = game.problem
    own = (variance,) if len(model.initial_state) == 1 else model.initial_state
    depths = 0.05 * np.sinh(np.linspace(0.0, 4.8, 2000))  # from the strike, in logs: finest near the money
    spots = option.strike * jnp.exp(option.sign * depths)
    log_return = jnp.log(spots / market.forward(game.dates.end[date] * (1 - 1e-7)))
    stops = policy(date, game.view(date, State.at(spots[None], log_return[None], own)))[0]
    return jnp.where(stops.any(), spots[jnp.argmax(stops)], jnp.nan)
