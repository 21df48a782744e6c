"""Upper bounds for a Bermudan option."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.batches.blocks import map_each
from jaxopt_pricing.engine.paths import State
from jaxopt_pricing.methods.simulation.policy import Strategy
from jaxopt_pricing.methods.simulation.sampling import STRIP, STRIP_BYTES, Mean, Source, paired
from jaxopt_pricing.methods.simulation.stopping import Stopping, View, repeated
from jaxopt_pricing.numerics.random import fold

INNER_PATHS = 256


def perfect_foresight(game: Stopping, paths: int, source: Source) -> Mean:
    """The value to a holder who knows the whole path in advance. It is far too high."""

    def best_payoffs(strip: Array, size: int) -> Array:
        def to_date(date: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state = game.advance(date, carry[0], fold(source.seed, strip))
            allowed = game.allowed[date, 0] | (date == game.count - 1)
            return state, jnp.maximum(carry[1], allowed * game.view(date, state).payoff)

        return paired(lax.fori_loop(0, game.count, to_date, (game.start(size).state, jnp.zeros(size)))[1])

    return Mean.of(source.average(best_payoffs, paths))


def duality_gap(game: Stopping, strategy: Strategy, paths: int, source: Source) -> Mean:
    """What the policy leaves on the table, at most (Andersen and Broadie 2004).

    Along each outer path, inner paths value holding on. The gap is the worst regret: a missed exercise that was better
    than holding, plus what the earlier exercises gave up. Dates at which holding is surely better are skipped.
    """
    hedges, outer = strategy.hedges[:1], max(256, paths // (8 * game.count))
    strips = -(-outer // STRIP)

    def policy(date: Array, view: View) -> Array:
        return strategy.policy(date, view)[:1]

    def regrets(strip: Array, size: int) -> Array:
        seed = fold(source.seed, strip)

        def to_date(date: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, given_up, worst = carry
            view = game.view(date, game.advance(date, state, seed, antithetic=False))
            considered = game.allowed[date, 0] & game.worth_considering(view)

            def holding_value(path: Array) -> Array:
                first = jnp.where(considered[path], date + 1, game.count)
                inner = repeated(view, path, INNER_PATHS)
                return game.follow(policy, hedges, fold(fold(seed, date), path), inner, first).cash.mean()

            excess = view.payoff - map_each(holding_value, jnp.arange(size), source.at_once(STRIP_BYTES * strips))
            stops = considered & policy(date, view)[0]
            regret = jnp.where(considered, given_up + jnp.where(stops, 0.0, excess), 0.0)
            return view.state, given_up - jnp.where(stops, excess, 0.0), jnp.maximum(worst, regret)

        begun = game.start(size).state, jnp.zeros(size), jnp.zeros(size)
        _, given_up, worst = lax.fori_loop(jnp.int32(0), jnp.int32(game.count), to_date, begun)
        return jnp.maximum(worst, given_up)

    found = source.average(regrets, outer)
    # Most paths have no regret, so the normal margin is too thin. Allow for three more as bad as the worst.
    gap = Mean.of(found)
    return gap._replace(margin=gap.margin + 3 * found.max() / len(found))
