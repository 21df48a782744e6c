"""The stochastic mesh of Broadie and Glasserman (2004), with average-density weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.batches.device import check_memory
from jaxopt_pricing.engine.paths import State
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.methods.base import unmet
from jaxopt_pricing.methods.simulation.base import Simulation
from jaxopt_pricing.methods.simulation.policy import EARLY, check_american_dates
from jaxopt_pricing.methods.simulation.sampling import Mean, Samples, Source
from jaxopt_pricing.methods.simulation.stopping import Stopping, View
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.numerics.regression import combine, control_amounts
from jaxopt_pricing.pytrees import pytree, static

_STRIP = 32


class Layer(NamedTuple):
    """The mesh at one date."""

    brownian: Array  # (factors, nodes), over the root of the expiry
    control: Array
    values: Array  # (estimators, levels, nodes): high, half-mesh, and their running mean

    @property
    def centre(self) -> Array:
        return lax.stop_gradient(self.control.mean())


@pytree
class StochasticMesh(Simulation):
    """`meshes` independent meshes of `nodes` paths, where each node is valued from all those of the next date.

    The estimate's `parts` are the "high", "path" and "half" (half-mesh) estimators, "point" (the mean of high and
    path), and "blend" (the mean of high and half-mesh, taken at every node). The price is the blend, and the interval
    runs from the path estimator to the high one. `inner_control` regresses each holding value on a European option, and
    `outer_control` does so for the whole estimates. An American price is extrapolated from `dates` and half as many.

    >>> import jax, jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", jp.Bermudan(3)), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.StochasticMesh(), key=jax.random.key(0)):.1f}")
    7.5
    """

    nodes: int = static(1024)
    meshes: int = static(16)
    dates: int = static(12)
    inner_control: bool = static(True)
    outer_control: bool = static(True)

    def __post_init__(self) -> None:
        domains.check_count("nodes", self.nodes, least=4)
        domains.check_count("meshes", self.meshes, least=4)
        check_american_dates(self.dates)

    def refusal(self, problem: Problem) -> str | None:
        return unmet(problem, styles=EARLY, lognormal=True, dividends=False, baskets=True)

    def levels(self, problem: Problem) -> tuple[Simulation, ...]:
        check_memory(
            8.0 * self.nodes**2,
            f"The weights of a mesh of {self.nodes:,} nodes",
            "Use fewer nodes and more meshes, or LongstaffSchwartz.",
        )
        return (self,)

    def sample(self, problem: Problem, anchor: Problem, source: Source) -> Samples:
        game = Stopping(problem, self.dates)
        found, luck = source.replicate(lambda seed: self._mesh(game, seed), self.meshes, 8.0 * self.nodes**2)
        if self.outer_control:
            found = _controlled(found, luck)
        high, half, blend, path = jnp.moveaxis(found, 0, -1)
        named = {"high": high, "path": path, "half": half, "point": (high + path) / 2, "blend": blend}
        return Samples(
            game.extrapolated(blend),
            jnp.minimum(Mean.of(path[0]).lower, Mean.of(blend[0]).lower),
            jnp.maximum(Mean.of(high[0]).upper, Mean.of(blend[0]).upper) + game.shortfall_bound(),
            {name: levels[0].mean() for name, levels in named.items()},
        )

    def _mesh(self, game: Stopping, seed: Array) -> tuple[Array, Array]:
        """The high, half-mesh, blend and path estimates of each level, and the mesh's error on a European option."""
        nodes, levels, last = self.nodes + -self.nodes % _strips(self.nodes), game.allowed.shape[1], game.count - 1
        shares = (game.dates.end - game.dates.start) / game.problem.option.expiry
        mesh, fresh = (_brownian(game, shares, random.fold(seed, stream), nodes) for stream in (0, 1))

        def step_back(carry: tuple[Layer, Array, Array], date: Array) -> tuple[tuple[Layer, Array, Array], None]:
            later, cash, stopped_guides = carry
            view, fresh_view = _view(game, date, mesh[date]), _view(game, date, fresh[date])
            control, allowed = game.guide.closest(view.guides), game.allowed[date][:, None]
            sums = _weighted_sums(mesh[date], fresh[date], later.brownian, shares[date + 1], self._columns(later))
            whole, one, other = (self._holding(part[:, :nodes], later, control) for part in (sums.mean(axis=0), *sums))

            payoff = jnp.where(allowed & game.worth_considering(view), view.payoff, -jnp.inf)
            high = jnp.maximum(payoff, whole)
            low = (jnp.where(payoff > one, payoff, other) + jnp.where(payoff > other, payoff, one)) / 2
            layer = Layer(mesh[date], control, jnp.stack([high[0], low[1], (high[2] + low[2]) / 2]))

            held = self._holding(sums.mean(axis=0)[:, nodes:], later, game.guide.closest(fresh_view.guides))
            stops = allowed & game.worth_considering(fresh_view) & (fresh_view.payoff > held[0])
            cash, stopped_guides = (
                jnp.where(stops, fresh_view.payoff, cash),
                jnp.where(stops[:, None], fresh_view.guides, stopped_guides),
            )
            return (layer, cash, stopped_guides), None

        view, fresh_view = _view(game, last, mesh[last]), _view(game, last, fresh[last])
        final = Layer(mesh[last], game.guide.closest(view.guides), jnp.tile(view.payoff, (3, levels, 1)))
        carry = final, jnp.tile(fresh_view.payoff, (levels, 1)), jnp.tile(fresh_view.guides, (levels, 1, 1))

        def step_unless_empty(
            carry: tuple[Layer, Array, Array], date: Array
        ) -> tuple[tuple[Layer, Array, Array], None]:
            return lax.cond(shares[date + 1] > 0, lambda: step_back(carry, date), lambda: (carry, None))

        first, cash, stopped_guides = lax.scan(step_unless_empty, carry, jnp.arange(last), reverse=True)[0]
        today = game.guide.today()
        known = game.guide.closest(today)
        roots = self._holding(self._columns(first).mean(axis=1, keepdims=True), first, known)
        if self.outer_control:
            cash = jax.vmap(_cross_controlled)(cash, stopped_guides - today)
        return jnp.concatenate([roots[..., 0], cash.mean(axis=1)[None]]), final.control.mean() - known[0]

    def _columns(self, later: Layer) -> Array:
        """What `_holding` needs the weighted means of, (columns, nodes)."""
        values, control = later.values.reshape(-1, len(later.control)), later.control - later.centre
        if not self.inner_control:
            return values
        # Fitting what is left over the control keeps the sums small, and falls back on a derivative of 1.
        excess = values - control
        return jnp.concatenate([excess, excess * control, jnp.stack([jnp.ones_like(control), control, control**2])])

    def _holding(self, means: Array, later: Layer, known: Array) -> Array:
        """Holding values, (estimators, levels, origins). `known` is the control's own."""
        shape = (*later.values.shape[:2], -1)
        if not self.inner_control:
            return means.reshape(shape)
        means, known = means / (means[-3] + 1e-20), known - later.centre
        (excess, product), centre = jnp.split(means[:-3], 2), means[-2]
        # The ridge stops a derivative from being read off one or two nodes.
        spread = jnp.maximum(means[-1] - centre**2, 0.0) + 1e-3 * later.control.var() + 1e-20
        return (known + excess + (product - excess * centre) / spread * (known - centre)).reshape(shape)


def _brownian(game: Stopping, shares: Array, seed: Array, nodes: int) -> Array:
    factors = game.problem.model.factors
    steps = jax.vmap(lambda date: jnp.stack(random.draw(seed, date, factors, nodes).normal))(jnp.arange(game.count))
    return jnp.cumsum(safe_sqrt(shares)[:, None, None] * steps, axis=0)


def _view(game: Stopping, date: Array | int, brownian: Array) -> View:
    (option, market, model), t = game.problem, game.dates.end[date]
    loadings = model.loadings if game.problem.assets else jnp.reshape(model.vol, (1, 1))
    log_return = jnp.sqrt(option.expiry) * loadings @ brownian - jnp.sum(loadings**2, axis=1, keepdims=True) * t / 2
    spot = jnp.reshape(market.forward(t), (-1, 1)) * jnp.exp(log_return)
    return game.view(date, State.at(spot, log_return))


def _weighted_sums(mesh: Array, fresh: Array, targets: Array, variance: Array, columns: Array) -> Array:
    """The weighted means of `columns` over each half of the targets, from the mesh's nodes and then the fresh paths.

    A weight is the transition density over its mean across the mesh's nodes. Weights need no more than single
    precision, and are made a strip at a time so that they stay in the cache.
    """
    nodes = mesh.shape[1]
    origins, targets = (
        (points * lax.rsqrt(2 * variance)).astype(jnp.float32) for points in (jnp.hstack([mesh, fresh]), targets)
    )

    def add_strip(total: Array, strip: tuple[Array, Array]) -> tuple[Array, None]:
        kernel = jnp.exp(
            -sum((origin - target[:, None]) ** 2 for origin, target in zip(origins, strip[0], strict=True))
        )
        density = kernel @ (np.arange(2 * nodes) < nodes).astype(np.float32)
        return total + jnp.matmul(strip[1] / density, kernel, precision="highest"), None

    def half(strips: tuple[Array, Array]) -> Array:
        return lax.scan(add_strip, jnp.zeros((len(columns), 2 * nodes), jnp.float32), strips)[0]

    unit = lax.stop_gradient(jnp.abs(columns).max(axis=1, keepdims=True)) + 1e-30
    parts = targets, (columns / unit).astype(jnp.float32)
    strips = (jnp.moveaxis(part.reshape(len(part), 2, _strips(nodes) // 2, -1), 0, 2) for part in parts)
    return 2 * unit * lax.map(half, tuple(strips))


def _strips(nodes: int) -> int:
    return 2 * -(-nodes // (2 * _STRIP))


def _cross_controlled(values: Array, controls: Array) -> Array:
    """`values` less the zero-mean `controls`. Each half's amounts are fitted on the other, which keeps it unbiased."""
    first_half, ones = np.arange(len(values)) < len(values) // 2, jnp.ones_like(values)
    columns, target = lax.stop_gradient((controls, values))
    fits = jax.vmap(lambda weight: control_amounts(columns, [ones], target, weight, target.max()))(
        jnp.array([first_half, ~first_half], float)
    )
    return values - combine(jnp.where(first_half, fits[1][:, None], fits[0][:, None]), list(controls))


def _controlled(found: Array, luck: Array) -> Array:
    """The meshes' estimates less their zero-mean `luck`, by a derivative that is fitted on the other meshes."""
    others = 1 - jnp.eye(len(luck))
    x, y = lax.stop_gradient((luck, found.reshape(len(luck), -1)))
    x = others * (x - (others @ x)[:, None] / (len(luck) - 1))
    sensitivities = (x @ y) / (jnp.sum(x**2, axis=1, keepdims=True) + 1e-30)
    return found - (sensitivities * luck[:, None]).reshape(found.shape)
