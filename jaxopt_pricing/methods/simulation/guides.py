"""European options with known prices along the paths. Discounted, they are martingales: ideal controls and features."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.paths import State
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import Timeline
from jaxopt_pricing.methods.fourier.lewis import matching_variance, time_value
from jaxopt_pricing.methods.geometric import geometric_law
from jaxopt_pricing.methods.simulation.european_table import EuropeanTable
from jaxopt_pricing.models.multi_black_scholes import MultiBlackScholes
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.elementary import log
from jaxopt_pricing.pytrees import Numeric


class Guide:
    """No guide at all. Values are (guides, paths), discounted to today, and `ends` are the times of the dates."""

    def __init__(self, problem: Problem, ends: Array) -> None:
        option, market, _ = self.problem = problem
        self.time_left = jnp.where(ends < option.expiry, option.expiry - ends, 0.0)
        self.discount = market.discount(option.expiry)
        forward = jnp.maximum(market.forward(option.expiry), 1e-6 * market.spot)
        self.log_moneyness = jnp.reshape(jnp.log(forward / option.strike), (-1, 1))

    def today(self) -> Array:
        return jnp.zeros((1, 1))

    def at(self, date: Numeric, state: State) -> Array:
        return jnp.zeros_like(state.spot[:1])

    def floor(self, values: Array) -> Array:
        """What holding is certainly worth."""
        return jnp.zeros_like(values[0])

    def closest(self, values: Array) -> Array:
        """The one martingale that is most like the option."""
        return values[0]

    def features(self, values: Array) -> list[Array]:
        return []

    def gains(self, date: Numeric, before: Array, after: Array) -> list[Array]:
        """The gains of a few ways to hold the guides up to `date`. Each has mean 0. The first holds `closest`."""
        return [self.closest(after) - self.closest(before)]

    def _priced(self, time_value: Array, log_moneyness: Array) -> Array:
        option = self.problem.option
        return (
            self.discount * option.strike * black.from_time_value(time_value, jnp.exp(log_moneyness), 1.0, option.sign)
        )

    def _black(self, log_moneyness: Array, std: Array) -> Array:
        std = std + 1e-12
        side = jnp.where(log_moneyness > 0, -1.0, 1.0)
        d1, cdf = black.d1(log_moneyness, std), lambda x: normal.cdf(x, 12)
        value = black.formula(jnp.exp(log_moneyness), 1.0, d1, std, side, cdf)
        return self._priced(value, log_moneyness)

    def _root_time_left(self, date: Numeric) -> Array:
        return jnp.sqrt(self.time_left[date] + 1e-30)

    def _share_left(self, date: Numeric) -> Array:
        return lax.stop_gradient(self.time_left[date] / self.problem.option.expiry)


class EuropeanEquivalent(Guide):
    """The same option without early exercise.

    With cash dividends it has no formula, so there are two. The first is on a spot that pays them in proportion, and is
    a martingale. The second is on the actual spot less the dividends to come, and is a little below the true one.
    """

    def __init__(self, problem: Problem, dates: Timeline) -> None:
        super().__init__(problem, dates.end)
        option, market, model = problem
        self.growth = jnp.exp(market.log_growth(option.expiry) - market.log_growth(dates.end))
        self.unpaid = lax.cumsum(dates.dividend * self.growth, reverse=True)
        if model.is_lognormal:
            self.table, self.first = None, self._black(self.log_moneyness, model.vol * jnp.sqrt(option.expiry))
        else:
            self.table = EuropeanTable.build(model, option.expiry, self.time_left)
            value = time_value(model, jnp.reshape(option.expiry, (1, 1)), jnp.exp(self.log_moneyness), jnp.ones(()))
            self.first = self._priced(value, self.log_moneyness)

    def today(self) -> Array:
        return jnp.repeat(self.first, 1 + (self.problem.market.dividends is not None), axis=0)

    def at(self, date: Numeric, state: State) -> Array:
        option, market, model = self.problem
        x = self.log_moneyness + state.log_return
        if market.dividends is not None:
            forward = (state.spot * self.growth[date] - self.unpaid[date]) / option.strike
            x = jnp.concatenate([x, log(jnp.maximum(forward, 1e-9))])
        if self.table is None:
            return self._black(x, model.vol * self._root_time_left(date))
        return self._priced(self.table.time_value(date, x, state.own), x)

    def floor(self, values: Array) -> Array:
        return values[-1]

    def features(self, values: Array) -> list[Array]:
        return [values[-1]]

    def gains(self, date: Numeric, before: Array, after: Array) -> list[Array]:
        # The premium moves with the European price, the more so the more time is left and the deeper it is in the
        # money.
        change, left = after[0] - before[0], self._share_left(date)
        depth = lax.stop_gradient(before[0] / (before[0] + 0.1 * self.problem.option.strike))
        return [change, change * left, change * (left * depth)]


class DeltaHedge(Guide):
    """For a model whose European prices along a path are not known: the forward, held in Black's amount.

    The values are the forward, which is the only martingale among them, then Black's price, and then its delta.
    """

    def today(self) -> Array:
        return self._values(self.log_moneyness, 1.0)

    def at(self, date: Numeric, state: State) -> Array:
        return self._values(self.log_moneyness + state.log_return, self._share_left(date))

    def _values(self, x: Array, share_left: Numeric) -> Array:
        option, _, model = self.problem
        std = jnp.sqrt(matching_variance(model, option.expiry) * share_left + 1e-12)
        price, derivative = jax.jvp(lambda x: self._black(x, std), (x,), (jnp.ones_like(x),))
        forward = self.discount * option.strike * jnp.exp(x)
        return jnp.concatenate([forward, price, lax.stop_gradient(derivative / (forward + 1e-30))])

    def closest(self, values: Array) -> Array:
        return jnp.zeros_like(values[0])

    def features(self, values: Array) -> list[Array]:
        return [values[1]]

    def gains(self, date: Numeric, before: Array, after: Array) -> list[Array]:
        change, delta = after[0] - before[0], before[2]
        return [change * delta, change * delta**2, change * delta * self._share_left(date)]


class BasketGuides(Guide):
    """The European option on each asset, then that on their geometric mean, then their mean forward."""

    def today(self) -> Array:
        return self._values(jnp.zeros_like(self.log_moneyness), jnp.sqrt(self.problem.option.expiry))

    def at(self, date: Numeric, state: State) -> Array:
        return self._values(state.log_return, self._root_time_left(date))

    def _values(self, log_return: Array, root_time: Array) -> Array:
        option, _, model = self.problem
        (vol, drag), x = geometric_law(model), self.log_moneyness + log_return
        options = self._black(
            jnp.concatenate([x, x.mean(axis=0, keepdims=True) - drag * root_time**2]),
            jnp.append(model.vols, vol)[:, None] * root_time,
        )
        return jnp.concatenate([options, self.discount * option.strike * jnp.exp(x).mean(axis=0, keepdims=True)])

    def floor(self, values: Array) -> Array:
        option = self.problem.option
        if option.basket == "geometric":
            return values[-2]
        if option.basket == "arithmetic":
            return jnp.where(option.sign > 0, values[-2], 0.0)
        best_of = (option.basket == "max") * (option.sign > 0) | (option.basket == "min") * (option.sign < 0)
        return jnp.where(best_of, values[:-2].max(axis=0), 0.0)

    def closest(self, values: Array) -> Array:
        return values[-2] if self.problem.option.basket in ("geometric", "arithmetic") else values[:-2].mean(axis=0)

    def features(self, values: Array) -> list[Array]:
        return [*values, values[:-2].max(axis=0)]

    def gains(self, date: Numeric, before: Array, after: Array) -> list[Array]:
        change, held, strike = after - before, lax.stop_gradient(before), lax.stop_gradient(self.problem.option.strike)
        own = held[:-2] / strike + 1e-4
        depth, mean_depth = own.mean(axis=0) / (own.mean(axis=0) + 0.1), held[-2] / (held[-2] + 0.05 * strike)
        # The dearest option drives a best-of, and the cheapest a worst-of.
        mixes = [(change[:-2] * own**power).sum(axis=0) / (own**power).sum(axis=0) for power in (0, 1, 3, -1)]
        mixes.append(change[-2])
        first = self.closest(after) - self.closest(before)
        return [
            first,
            *mixes,
            *(mix * depth for mix in mixes),
            mixes[2] * self._share_left(date),
            change[-1],
            change[-1] * mean_depth,
        ]


class Forwards(Guide):
    """For several assets under any models: each one's forward."""

    def today(self) -> Array:
        return self._values(jnp.zeros_like(self.log_moneyness))

    def at(self, date: Numeric, state: State) -> Array:
        return self._values(state.log_return)

    def _values(self, log_return: Array) -> Array:
        return self.discount * self.problem.option.strike * jnp.exp(self.log_moneyness + log_return)

    def closest(self, values: Array) -> Array:
        return jnp.zeros_like(values[0])

    def features(self, values: Array) -> list[Array]:
        return list(values)

    def gains(self, date: Numeric, before: Array, after: Array) -> list[Array]:
        def payoff(forwards: Array) -> Array:
            option = self.problem.option
            width = 0.08 * option.strike
            return jnp.sum(
                width * jax.nn.softplus(option.exercise_value(option.level(forwards / self.discount, 0)) / width)
            )

        change, deltas = after - before, lax.stop_gradient(jax.grad(payoff)(before))
        hedge = (deltas * change).sum(axis=0)
        return [0 * hedge, hedge, hedge * self._share_left(date), *change]


def guide_for(problem: Problem, dates: Timeline, wanted: bool) -> Guide:
    if not wanted:
        return Guide(problem, dates.end)
    if problem.assets:
        return (BasketGuides if isinstance(problem.model, MultiBlackScholes) else Forwards)(problem, dates.end)
    return EuropeanEquivalent(problem, dates) if EuropeanTable.suits(problem.model) else DeltaHedge(problem, dates.end)
