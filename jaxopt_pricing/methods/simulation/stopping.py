"""An option as a stopping problem on a list of dates, and the value of following a policy on fresh paths."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.engine import paths
from jaxopt_pricing.engine.paths import State
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.steps import MOST_STEPS, needed_steps
from jaxopt_pricing.engine.timeline import Timeline, timeline
from jaxopt_pricing.market import JointMarket, accrued
from jaxopt_pricing.methods.simulation.guides import guide_for
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.branching import computed_once
from jaxopt_pricing.numerics.regression import combine
from jaxopt_pricing.pytrees import Numeric

_LEAST_STEPS = 48  # for a model whose step is not exact: an American then takes one for each of its dates


class View(NamedTuple):
    """The paths at one date. Money is discounted to today."""

    state: State
    payoff: Array
    guides: Array


# Whether each path stops at this date, as (levels, paths).
Policy = Callable[[Array, View], Array]


class Outcome(NamedTuple):
    """For each level and path."""

    cash: Array  # less the hedge's gains
    weight: Array  # see `State.weight`
    date: Array
    spot: Array  # the first asset's, when it stopped


class Stopping:
    """Date k ends interval k, and the last is the expiry. A dividend is paid as the next interval starts.

    An American option becomes two Bermudan Richardson levels on the same paths: one of `american_dates` dates, and one
    of every other date. Any other option has one level.
    """

    def __init__(
        self,
        problem: Problem,
        american_dates: int,
        steps: int | None = None,
        control: bool = True,
        extrapolate: bool = True,
    ) -> None:
        option, market, model = self.problem = problem
        self.american = option.style == "american"
        dates = timeline(problem, american_dates // 2, refine=2) if self.american else timeline(problem, 1)
        if market.dividends is not None:
            dates = Timeline(*map(jnp.append, dates, (option.expiry, option.expiry, False, 0.0, -1, False)))
        self.dates, self.count = dates, len(dates.end)
        levels = [dates.exercisable]
        if self.american and extrapolate:
            levels.append(dates.exercisable & (jnp.arange(self.count) % 2 == 1))
        self.allowed = jnp.stack(levels, axis=1)
        self.discount = market.discount(dates.end)
        self.guide = guide_for(problem, dates, control)

        needed: Numeric = steps or 1
        clock = None
        if steps is None and not model.exact_steps:
            needed, clock = needed_steps(model, option.expiry)
            needed = jnp.clip(needed, _LEAST_STEPS, MOST_STEPS)
        share = lax.stop_gradient(jnp.stack([dates.start, dates.end]) / option.expiry)
        since, until = clock(share) if clock else share
        self.substeps = jnp.ceil((until - since) * needed * (1 - 1e-5)).astype(jnp.int32)
        self.steps_before = jnp.cumsum(self.substeps) - self.substeps

    def start(self, count: int) -> View:
        state = paths.start(*self.problem[1:], count)
        today = self.guide.today()
        return View(state, jnp.zeros(count), jnp.broadcast_to(today, (len(today), count)))

    def advance(self, date: Array, state: State, seed: Array, antithetic: bool = True) -> State:
        _, market, model = self.problem
        if market.dividends is not None:
            state = state.after_dividend(jnp.where(date > 0, self.dates.dividend[date - 1], 0.0))
        since, count = self.dates.start[date], self.substeps[date]
        dt = (self.dates.end[date] - since) / jnp.maximum(count, 1)
        return paths.walk(
            self.problem,
            state,
            count,
            lambda index: paths.Stride(since + index * dt, since + (index + 1) * dt),
            lambda index: random.draw(seed, self.steps_before[date] + index, model.factors, state.paths, antithetic),
        )[0]

    def level(self, state: State) -> Array:
        return self.problem.option.level(state.spot, 0) if self.problem.assets else state.spot[0]

    def view(self, date: Numeric, state: State) -> View:
        payoff = self.discount[date] * self.problem.option.payoff(self.level(state))
        return View(state, payoff, computed_once(lambda: self.guide.at(date, state), date))

    def worth_considering(self, view: View) -> Array:
        """Where exercise beats what holding is certainly worth."""
        return view.payoff > self.guide.floor(view.guides) + 1e-9 * view.payoff

    def follow(self, policy: Policy, hedges: Array, seed: Array, view: View, first: Numeric = 0) -> Outcome:
        """Run the paths from just before date `first` until they stop. `hedges` is (levels, the guide's gains)."""

        def to_date(carry: tuple[Array, View, Outcome]) -> tuple[Array, View, Outcome]:
            date, before, so_far = carry
            view, alive = self.view(date, self.advance(date, before.state, seed)), so_far.date < 0
            gains = self.guide.gains(date, before.guides, view.guides)
            chosen = computed_once(lambda: policy(date, lax.stop_gradient(view)), date)
            stops = alive & ((self.allowed[date][: len(hedges), None] & chosen) | (date == self.count - 1))
            hedged = combine(hedges.T[:, :, None], gains[: hedges.shape[1]])
            cash = so_far.cash + jnp.where(stops, view.payoff, 0.0) - jnp.where(alive, hedged, 0.0)
            stopped = view.state.weight, date, view.state.spot[0]
            return (
                date + 1,
                view,
                Outcome(cash, *(jnp.where(stops, *pair) for pair in zip(stopped, so_far[1:], strict=True))),
            )

        zeros = jnp.zeros((len(hedges), len(view.payoff)))
        begun = jnp.asarray(first, jnp.int32), view, Outcome(zeros, zeros + 1, zeros.astype(jnp.int32) - 1, zeros)
        return lax.while_loop(lambda carry: carry[0] < self.count, to_date, begun)[2]

    def extrapolated(self, levels: Array) -> Array:
        """The option's value from its levels'. A Bermudan's shortfall from the American is first order in the step."""
        return 2 * levels[0] - levels[1] if len(levels) > 1 else levels[0]

    def shortfall_bound(self) -> Array:
        """The most by which an American option can exceed its first level: the carry lost by waiting for a date.

        It needs a payoff that is convex in the spots, and is infinite otherwise.
        """
        option, market, _ = self.problem
        if not self.american:
            return jnp.zeros(())
        if isinstance(market, JointMarket):
            return jnp.asarray(jnp.inf)
        since, until = self.dates.start[:, None], self.dates.end[:, None]
        interest, income = (accrued(r, until) - accrued(r, since) for r in (market.rate, market.dividend_yield))
        strike = option.strike * jnp.maximum(self.discount.max(), 1.0)
        spots = market.spot * jnp.maximum(jnp.exp(-accrued(market.dividend_yield, until)).max(axis=0), 1.0)

        def lost(sign: float) -> Array:
            on_spots = spots * jnp.expm1(jnp.maximum(sign * income, 0.0).max(axis=0))
            return strike * jnp.expm1(jnp.maximum(-sign * interest, 0.0).max()) + on_spots.sum()

        bound = jnp.maximum((option.sign >= 0) * lost(1.0), (option.sign <= 0) * lost(-1.0))
        if not self.problem.assets or option.basket == "arithmetic":
            return bound
        convex = (option.basket == "max") * (option.sign > 0) | (option.basket == "min") * (option.sign < 0)
        if option.basket == "geometric":
            # The geometric mean is one asset, with a further yield of at most half the mean variance.
            drag = jnp.mean(jnp.square(self.problem.model.vols)) / 2 * (until - since).max()
            return bound + (option.sign >= 0) * spots.mean() * jnp.expm1(drag)
        return jnp.where(convex, bound, jnp.inf)


def repeated(view: View, path: Array, count: int) -> View:
    """One path of `view`, `count` times over."""
    return jax.tree.map(lambda part: jnp.repeat(part[..., path, None], count, axis=-1), view)
