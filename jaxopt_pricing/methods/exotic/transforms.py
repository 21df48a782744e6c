"""Digitals, geometric Asians and forward starts, from a model's characteristic function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.batches.rows import Layout, on_block
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks
from jaxopt_pricing.engine.solution import Solution, Wanted, per_option
from jaxopt_pricing.engine.timeline import Timeline, timeline
from jaxopt_pricing.methods.base import Method, law_columns, unmet
from jaxopt_pricing.methods.differences import differenced_greeks
from jaxopt_pricing.methods.fourier.lewis import Fourier, matching_variance, time_value
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.models.forward_return import ForwardReturn
from jaxopt_pricing.numerics.branching import where_needed
from jaxopt_pricing.numerics.elementary import is_double
from jaxopt_pricing.pytrees import pytree, replace

# A small multiple of the mean X has the same chances, and needs moments of the spot only just above the first.
SMALL_SHARE = 0.1


@pytree
class DigitalFourier(Method):
    """A digital is the derivative of a call or a put in its strike."""

    name = "Fourier"
    inner: Fourier

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=("digital",), dividends=False) or problem.model.without_exponent()

    def layout(self, problem: Problem) -> Layout:
        return self.inner.layout(problem).times(2)

    def price(self, problem: Problem) -> Array:
        strike, vanilla = jnp.asarray(problem.option.strike, float), problem._replace(option=problem.option.vanilla)
        loading = jax.jvp(
            lambda at: self.inner.price(vanilla.with_columns({"strike": at})), (strike,), (jnp.ones_like(strike),)
        )[1]
        value = -problem.option.sign * loading
        return value + lax.stop_gradient(jnp.clip(value, 0.0, problem.market.discount(problem.option.expiry)) - value)

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        if wanted.greeks is None:
            return Solution.of(self.price(problem))
        return Solution.of(on_block(lambda rows: self._greeks(rows, wanted), problem, law_columns(problem)))

    def _greeks(self, problem: Problem, wanted: Wanted) -> Greeks:
        """Those of a tight spread, which spares a third derivative."""
        option, _, model = problem
        std = jnp.clip(jnp.sqrt(matching_variance(model, option.expiry)), 1e-4, 1.0)
        width = jnp.broadcast_to((5e-4 if is_double(1.0) else 5e-2) * std * option.strike, problem.shape)
        spread = problem._replace(option=option.vanilla).map(
            lambda column: column if column.shape[1] == 1 else jnp.tile(column, (1, 2))
        )
        strikes, scale = jnp.hstack([option.strike - width, option.strike + width]), option.sign / (2 * width)
        pairs = self.inner.solve(spread.with_columns({"strike": strikes}), wanted).values
        return jax.tree.map(lambda pair: jnp.subtract(*jnp.split(pair, 2, 1)) * per_option(scale, pair), pairs)


@pytree
class _MeanLogReturn(Model):
    """The law of a weighted sum of a model's steps, shifted so that its exponential has mean 1."""

    model: Any
    steps: Timeline
    weights: Array
    tilts: Array  # 1 for the steps up to a date whose spot is the numeraire, and otherwise 0
    shift: Array

    def characteristic_exponent(self, u: Array, t: Array) -> Array:
        model = self.model

        def through(later: tuple[Array, Array], step: Timeline, weight: Array, tilt: Array) -> tuple[Array, Array]:
            (constant, loading), z, dt = later, weight * u - 1j * tilt, step.end - step.start
            variance, jump_exponent = model.dynamics(jnp.sum(model.period_ends < (step.start + step.end) / 2))
            if variance is not None:
                added, loading = variance.riccati(z, dt, loading)
                constant += added
            if model.scheduled_moves is not None:
                constant += jnp.where(step.move >= 0, model.scheduled_moves.exponent(z, step.move), 0.0)
            return constant + dt * jump_exponent(z), loading

        def step_back(later: Any, step: tuple[Timeline, Array, Array]) -> tuple[Any, None]:
            is_needed = (step[0].end > step[0].start) | (step[0].move >= 0)
            return where_needed(is_needed, lambda: through(later, *step), later), None

        constant, loading = lax.scan(
            step_back, (jnp.zeros_like(u),) * 2, (self.steps, self.weights, self.tilts), reverse=True
        )[0]
        return constant + loading * model.initial_variance - 1j * u * self.shift


def _law(problem: Problem, share: Any, numeraire: Array) -> _MeanLogReturn:
    """Of `share` of the mean X, in units of the spot on the date numbered `numeraire`, or if that is -1 in cash."""
    option, _, model = problem
    steps = timeline(problem, 1)
    passed = jnp.cumsum(steps.exercisable) - steps.exercisable
    terms = {"weights": share * (1 - passed / option.dates), "tilts": 1.0 * (passed <= numeraire), "shift": 0.0}
    law = replace(object.__new__(_MeanLogReturn), model=model, steps=steps, **terms)
    return replace(law, shift=law.characteristic_exponent(jnp.array(-1j), option.expiry).real)


def chances_above(problem: Problem, threshold: Array) -> Array:
    """The chance that the mean X ends above `threshold`: in cash, and then in units of the spot on each date."""
    expiry = jnp.reshape(problem.option.expiry, (1, 1))

    def chance(numeraire: Array) -> Array:
        law = _law(problem, SMALL_SHARE, numeraire)

        def call(strike: Array) -> Array:
            return black.from_time_value(time_value(law, expiry, jnp.ones((1, 1)), strike), 1.0, strike, 1.0)

        strike = jnp.exp(SMALL_SHARE * threshold - law.shift).reshape(1, 1)
        return -jax.jvp(call, (strike,), (jnp.ones_like(strike),))[1][0, 0]

    return lax.map(chance, jnp.arange(-1, problem.option.dates))


def geometric_value(problem: Problem, level: Array, strike: Array, share: Any = 1.0) -> Array:
    """The undiscounted Asian on `level` times exp(`share` of the mean X over its dates), for one expiry and model."""
    option, law = problem.option, _law(problem, share, jnp.array(-1))
    forward, strikes = jnp.broadcast_arrays(level * jnp.exp(law.shift), strike)
    found = time_value(law, jnp.reshape(option.expiry, (1, 1)), forward.reshape(1, -1), strikes.reshape(1, -1))
    return black.from_time_value(jnp.maximum(found.reshape(forward.shape), 0.0), forward, strikes, option.sign)


@pytree
class AsianFourier(Method):
    """The log of a geometric average is a weighted sum of log returns, so it has a characteristic function too."""

    name = "Fourier"

    def refusal(self, problem: Problem) -> str | None:
        if problem.option.average != "geometric" or not problem.option.dates:
            return "it needs a geometric average with fixings to come"
        return problem.model.without_dynamics() or unmet(problem, styles=("asian",), dividends=False)

    def layout(self, problem: Problem) -> Layout:
        return _rows_across(problem, "strike")

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        return _solved(self, _asian, problem, wanted)


def _rows_across(problem: Problem, column: str) -> Layout:
    return Layout(set(problem.columns()) - {column, "kind"}, 1.2e6, 1000, ((1, 32),), "row")


def _solved(method: Method, pricer: Callable[[Problem], Array], row: Problem, wanted: Wanted) -> Solution:
    if wanted.greeks is None:
        return Solution.of(pricer(row))
    return Solution.of(differenced_greeks(lambda at, _: pricer(at), row, wanted, *method.bump(row)))


def _asian(row: Problem) -> Array:
    option, market, _ = row
    level = option.with_past(
        jnp.exp(jnp.log(market.forward(option.schedule())) @ np.full(option.dates, 1 / option.dates))
    )
    return market.discount(option.expiry) * geometric_value(row, level, option.strike, option.future_share)


@pytree
class ForwardStartFourier(Method):
    """In units of the spot at the start, it is a European option on the return from then."""

    name = "Fourier"

    def refusal(self, problem: Problem) -> str | None:
        return problem.model.without_dynamics() or unmet(problem, styles=("forward start",), dividends=False)

    def layout(self, problem: Problem) -> Layout:
        return _rows_across(problem, "moneyness")

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        return _solved(self, _forward_start, problem, wanted)


def _forward_start(row: Problem) -> Array:
    option, market, model = row
    law = replace(object.__new__(ForwardReturn), model=model, start=option.start, in_shares=True)
    forward, strikes = jnp.broadcast_arrays(
        market.forward(option.expiry), option.moneyness * market.forward(option.start)
    )
    life = jnp.maximum(option.expiry - option.start, 1e-12).reshape(1, 1)
    found = jnp.maximum(time_value(law, life, forward.reshape(1, -1), strikes.reshape(1, -1)), 0.0).reshape(
        forward.shape
    )
    return market.discount(option.expiry) * black.from_time_value(found, forward, strikes, option.sign)
