"""Implied vols by a pricer whose one solve serves every strike of an expiry.

A search for each option would take a solve for each. Here each round prices a whole row at one vol, and every option
reads its own vol from a polynomial through its nearest rounds. The next vol is the estimate that lies furthest from
the row's earlier ones. A price is measured by its level: the European vol of its excess over its floor.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

_POINTS = 5
# The first rounds chase `_EXACT`, which a row of few vols reaches. Later ones serve only those that miss `_CLOSE`.
_FREE_ROUNDS, _MOST_ROUNDS = 6, 60
_EXACT, _CLOSE = 2e-7, 1e-3  # as shares of the vol
_PRICE_ERROR = 3e-6  # of the spot or the strike: what the pricer's own error hides anyway


class _Points(NamedTuple):
    """Each option's rounds so far, nearest to its target first."""

    vols: Float[Array, "points options"]
    levels: Float[Array, "points options"]
    misses: Float[Array, "points options"]  # infinite for a round that says nothing

    def with_point(self, new: "_Points") -> "_Points":
        place, rank = jnp.sum(self.misses <= new.misses, axis=0), jnp.arange(_POINTS)[:, None]
        return jax.tree.map(
            lambda old, one: jnp.where(rank < place, old, jnp.where(rank == place, one, jnp.roll(old, 1, 0))), self, new
        )


class _Search(NamedTuple):
    rounds: Array
    vol: Array
    is_open: Array
    trials: Float[Array, " rounds"]
    points: _Points
    low: Array
    high: Array


def search_row(
    levels_at: Callable[[Array], Array], target: Array, vega: Array, highest: Array, wanted: Bool[Array, " options"]
) -> Array:
    """The vols at which `levels_at(vol)` is the `target`. It gives 0 at the floor, and NaN where it fails.

    `vega` is a share of the spot or the strike.
    """

    def improve(search: _Search) -> _Search:
        rounds, vol, is_open, trials, points, low, high = search
        distance = jnp.min(jnp.abs(jnp.log(vol[:, None] / trials)), axis=1)
        need = jnp.where(rounds > 0, distance, -jnp.abs(vol - jnp.mean(vol, where=wanted)))
        trial = vol[jnp.argmax(jnp.where(is_open, need, -jnp.inf))]
        found = levels_at(trial)
        has_failed = jnp.isnan(found) & (jnp.abs(vol / trial - 1) < 0.1)
        is_lost = is_open & (has_failed | ((vol == trial) & (vol >= highest) & (found < target)))
        low = jnp.maximum(low, jnp.where(found < target, trial, 0.0))
        high = jnp.minimum(high, jnp.where(found >= target, trial, jnp.inf))
        points = points.with_point(_Points(trial, found, jnp.where(found > 0, jnp.abs(found - target), jnp.inf)))
        estimate, error = _root(points, target, low, high)
        vol = jnp.where(is_lost, jnp.nan, jnp.where(is_open, jnp.minimum(estimate, highest), vol))
        allowed = jnp.minimum(_CLOSE * estimate, _PRICE_ERROR / (vega + 1e-30)) * (rounds + 1 >= _FREE_ROUNDS)
        is_open &= ~is_lost & ~(error < jnp.maximum(_EXACT * estimate, allowed))
        return _Search(rounds + 1, vol, is_open, trials.at[rounds].set(trial), points, low, high)

    nothing = _Points(*jnp.full((3, _POINTS, len(target)), jnp.inf))
    first = _Search(
        jnp.array(0), target, wanted, jnp.full(_MOST_ROUNDS, jnp.inf), nothing, 0 * target, target + jnp.inf
    )
    last = lax.while_loop(lambda search: search.is_open.any() & (search.rounds < _MOST_ROUNDS), improve, first)
    return jnp.where(last.is_open, jnp.nan, last.vol)


def _root(points: _Points, target: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Where each option's levels pass `target`, between `low` and `high`, and the likely error of that."""
    x, y, miss = points
    is_usable, root, error = jnp.isfinite(miss[0]), x[0] * target / y[0], miss[0]
    # Newton's divided differences. Each further point refines the root, for as long as the changes shrink.
    coefficients, table = [y[0] - target], y
    for order in range(1, _POINTS):
        table = jnp.diff(table, axis=0) / (x[order:] - x[:-order])
        coefficients.append(table[0])

        def newton(_: Array, state: tuple[Array, Array], order: int = order) -> tuple[Array, Array]:
            value, derivative = coefficients[order], jnp.zeros(())
            for lower in reversed(range(order)):
                offset = state[0] - x[lower]
                value, derivative = coefficients[lower] + offset * value, value + offset * derivative
            return state[0] - value / derivative, derivative

        better, derivative = lax.fori_loop(0, 4, newton, (root, root))
        change = jnp.abs(better - root)
        is_usable &= jnp.isfinite(miss[order]) & (derivative > 0) & ((order < 3) | (change < 2 * error))
        root, error = jnp.where(is_usable, better, root), jnp.where(is_usable, change, error)
    is_inside = (root >= low * (1 - _EXACT)) & (root <= high * (1 + _EXACT)) & (root > 0)
    bisected = jnp.where(jnp.isinf(high), 1.3 * low, jnp.where(low > 0, (low + high) / 2, high / 2))
    bisected = jnp.where(bisected > 0, bisected, target)  # every round has failed it so far
    return jnp.where(is_inside, root, bisected), jnp.minimum(jnp.where(is_inside, error, jnp.inf), jnp.abs(high - low))
