"""Tilley's bundling (1993)."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.methods.simulation.longstaff_schwartz import trained
from jaxopt_pricing.methods.simulation.policy import PolicySimulation, Strategy
from jaxopt_pricing.methods.simulation.sampling import Source
from jaxopt_pricing.methods.simulation.stopping import Stopping, View
from jaxopt_pricing.pytrees import pytree, replace, static


@pytree
class Bundling(PolicySimulation):
    """Sort the paths by spot into `bundles`, value holding by each bundle's mean, and draw a sharp boundary.

    The boundary is then valued on `paths` fresh paths, so the estimate is a lower bound. It knows only the spot, so it
    is loose where the variance moves. An American price is extrapolated from `dates` dates and half as many.

    >>> import jax, jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", jp.Bermudan(3)), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.Bundling(), key=jax.random.key(0)):.1f}")
    7.5
    """

    paths: int = static(50_000)
    bundles: int | None = static(None)
    dates: int = static(50)

    def __post_init__(self) -> None:
        super().__post_init__()
        domains.check_count("bundles", 1 if self.bundles is None else self.bundles)

    def strategy(self, game: Stopping, source: Source) -> Strategy:
        wanted = min(self.paths, 50_000)
        bundles = min(self.bundles or math.isqrt(wanted), wanted)
        sign = game.problem.option.sign

        def decide(date: Array, view: View, cash: Array, gains: Array) -> tuple[Array, Array]:
            depth = sign * view.state.spot[0]
            order = jnp.argsort(depth)
            european = game.guide.floor(view.guides)

            def critical_depth(premium: Array) -> Array:
                held = european[order] + jnp.repeat(
                    premium[order].reshape(bundles, -1).mean(axis=1), len(order) // bundles
                )
                first = _sharp_boundary((game.worth_considering(view)[order]) & (view.payoff[order] > held))
                return jnp.append(depth[order], jnp.inf)[first]

            critical = jax.vmap(critical_depth)(cash - gains[:, 0] - european)
            return depth >= critical[:, None], critical

        # A sort needs every path in one place, so each device draws the same boundary.
        count = 2 * bundles * -(-wanted // (2 * bundles))
        hedges, critical = trained(game, decide, count, replace(source, sharded=False))

        def policy(date: Array, view: View) -> Array:
            return game.worth_considering(view) & (sign * view.state.spot[0] >= critical[date][:, None])

        return Strategy(policy, hedges)


def _sharp_boundary(stops: Array) -> Array:
    """The start of the first run of exercises that is longer than every later run of holds, or else the length."""
    index = jnp.arange(len(stops))

    def run_lengths(flags: Array) -> Array:
        return lax.cummin(jnp.where(flags, len(stops), index), reverse=True) - index

    longer = run_lengths(stops) > lax.cummax(run_lengths(~stops), reverse=True)
    return jnp.argmax(jnp.append(longer, True))
