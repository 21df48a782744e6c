"""The stochastic mesh of Broadie and Glasserman (2004), with average-density weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.methods.base import unmet
from jaxopt_pricing.methods.simulation.base import Simulation
from jaxopt_pricing.methods.simulation.policy import EARLY, check_american_dates
from jaxopt_pricing.methods.simulation.sampling import Mean, Samples, Source
from jaxopt_pricing.methods.simulation.stopping import Stopping, View
from jaxopt_pricing.models.black_scholes import BlackScholes
from jaxopt_pricing.models.multi_black_scholes import MultiBlackScholes
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.numerics.memory import check_memory
from jaxopt_pricing.numerics.regression import combine, least_squares
from jaxopt_pricing.paths import State
from jaxopt_pricing.problem import Problem
from jaxopt_pricing.pytrees import pytree, static


class Layer(NamedTuple):
    """The mesh at one date."""

    brownian: Array  # (factors, nodes), over the root of the expiry
    control: Array
    values: Array  # (estimators, ladders, nodes): high, half-mesh, and their running mean


@pytree
class StochasticMesh(Simulation):
    """`meshes` independent meshes of `nodes` paths, where each node is valued from all those of the next date.

    The estimate's `parts` are the "high", "path" and "half" (half-mesh) estimators, "point" (the mean of high and
    path), and "blend" (the mean of high and half-mesh, taken at every node). The price is the blend, and the interval
    runs from the path estimator to the high one. `inner_control` regresses each holding value on a European option, and
    `outer_control` does so for the whole estimates. An American price is extrapolated from `dates` and half as many.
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
        return unmet(problem, styles=EARLY, models=(BlackScholes, MultiBlackScholes), dividends=False, baskets=True)

    def specialized(self, problem: Problem) -> Simulation:
        check_memory(
            16.0 * self.nodes**2,
            f"A mesh of {self.nodes:,} nodes",
            "Use fewer nodes and more meshes, or LongstaffSchwartz.",
        )
        return self

    def sample(self, problem: Problem, anchor: Problem, source: Source) -> Samples:
        game = Stopping(problem, self.dates)
        found, luck = source.replicate(lambda seed: self._mesh(game, seed), self.meshes)
        if self.outer_control:
            found = _controlled(found, luck)
        high, half, blend, path = jnp.moveaxis(found, 0, -1)
        named = {"high": high, "path": path, "half": half, "point": (high + path) / 2, "blend": blend}
        return Samples(
            game.extrapolated(blend),
            Mean.of(path[0]).lower,
            Mean.of(high[0]).upper + game.shortfall_bound(),
            {name: ladders[0].mean() for name, ladders in named.items()},
        )

    def _mesh(self, game: Stopping, seed: Array) -> tuple[Array, Array]:
        """The high, half-mesh, blend and path estimates of each ladder, and the mesh's error on a European option."""
        nodes, ladders, last = self.nodes + self.nodes % 2, game.allowed.shape[1], game.count - 1
        shares = (game.dates.end - game.dates.start) / game.problem.option.expiry
        mesh, fresh = (_brownian(game, shares, random.fold(seed, stream), nodes) for stream in (0, 1))

        def step_back(carry: tuple[Layer, Array, Array], date: Array) -> tuple[tuple[Layer, Array, Array], None]:
            later, cash, stopped_guides = carry
            view, fresh_view = _view(game, date, mesh[date]), _view(game, date, fresh[date])
            control, allowed = game.guide.closest(view.guides), game.allowed[date][:, None]
            kernel = _kernel(mesh[date], later.brownian, shares[date + 1])
            density = kernel.mean(axis=0)
            whole, *halves = self._holding(kernel, density, later, control, with_halves=True)

            payoff = jnp.where(allowed & game.worth_considering(view), view.payoff, -jnp.inf)
            high = jnp.maximum(payoff, whole)
            low = sum(jnp.where(payoff > a, payoff, b) for a, b in (halves, halves[::-1])) / 2
            layer = Layer(mesh[date], control, jnp.stack([high[0], low[1], (high[2] + low[2]) / 2]))

            kernel = _kernel(fresh[date], later.brownian, shares[date + 1])
            high_only = later._replace(values=later.values[:1])
            (held,) = self._holding(
                kernel, density, high_only, game.guide.closest(fresh_view.guides), with_halves=False
            )
            stops = allowed & game.worth_considering(fresh_view) & (fresh_view.payoff > held[0])
            cash, stopped_guides = (
                jnp.where(stops, fresh_view.payoff, cash),
                jnp.where(stops[:, None], fresh_view.guides, stopped_guides),
            )
            return (layer, cash, stopped_guides), None

        view, fresh_view = _view(game, last, mesh[last]), _view(game, last, fresh[last])
        final = Layer(mesh[last], game.guide.closest(view.guides), jnp.tile(view.payoff, (3, ladders, 1)))
        carry = final, jnp.tile(fresh_view.payoff, (ladders, 1)), jnp.tile(fresh_view.guides, (ladders, 1, 1))

        def step_unless_empty(
            carry: tuple[Layer, Array, Array], date: Array
        ) -> tuple[tuple[Layer, Array, Array], None]:
            return lax.cond(shares[date + 1] > 0, lambda: step_back(carry, date), lambda: (carry, None))

        first, cash, stopped_guides = lax.scan(step_unless_empty, carry, jnp.arange(last), reverse=True)[0]
        today = game.guide.today()
        known = game.guide.closest(today)
        (roots,) = self._holding(jnp.ones((1, nodes)), jnp.ones(nodes), first, known, with_halves=False)
        if self.outer_control:
            cash = jax.vmap(_cross_controlled)(cash, stopped_guides - today)
        return jnp.concatenate([roots[..., 0], cash.mean(axis=1)[None]]), final.control.mean() - known[0]

    def _holding(self, kernel: Array, density: Array, later: Layer, known: Array, with_halves: bool) -> list[Array]:
        """Holding values from the whole later layer, and then from each half. `known` is the control's own."""
        nodes, shape = len(density), (*later.values.shape[:2], -1)
        values, control = later.values.reshape(-1, nodes), later.control - lax.stop_gradient(later.control.mean())
        known = known - lax.stop_gradient(later.control.mean())
        columns = [values]
        if self.inner_control:
            # Fitting what is left over the control keeps the sums small, and falls back on a slope of 1.
            excess = values - control
            columns = [excess, excess * control, jnp.stack([jnp.ones(nodes), control, control**2])]
        weighted = (jnp.concatenate(columns) / density).reshape(-1, 2, nodes // 2)
        parts = [
            jnp.einsum(
                "cj,ij->ci", weighted[:, half], kernel[:, half * nodes // 2 :][:, : nodes // 2], precision="highest"
            )
            for half in (0, 1)
        ]

        def mean(sums: Array, count: int) -> Array:
            if not self.inner_control:
                return (sums / count).reshape(shape)
            means = sums / (sums[-3] + 1e-20)
            (excess, product), centre = jnp.split(means[:-3], 2), means[-2]
            # The ridge stops a slope from being read off one or two nodes.
            spread = jnp.maximum(means[-1] - centre**2, 0.0) + 1e-3 * jnp.mean(control**2) + 1e-20
            return (known + excess + (product - excess * centre) / spread * (known - centre)).reshape(shape)

        return [mean(parts[0] + parts[1], nodes), *(mean(part, nodes // 2) for part in parts if with_halves)]


def _brownian(game: Stopping, shares: Array, seed: Array, nodes: int) -> Array:
    factors = game.problem.model.factors
    steps = jax.vmap(lambda date: jnp.stack(random.draw(seed, date, factors, nodes).normal))(jnp.arange(game.count))
    return jnp.cumsum(safe_sqrt(shares)[:, None, None] * steps, axis=0)


def _view(game: Stopping, date: Array | int, brownian: Array) -> View:
    (option, market, model), t = game.problem, game.dates.end[date]
    loadings = model.loadings if game.problem.assets else jnp.reshape(model.vol, (1, 1))
    log_return = jnp.sqrt(option.expiry) * loadings @ brownian - jnp.sum(loadings**2, axis=1, keepdims=True) * t / 2
    spot = jnp.reshape(market.forward(t), (-1, 1)) * jnp.exp(log_return)
    return game.view(date, State(spot, log_return, 0 * spot[0], 0 * spot[0]))


def _kernel(origins: Array, targets: Array, variance: Array) -> Array:
    """The transition density from each origin to each target, up to a constant. The model's parameters drop out."""
    origins, targets = (points * lax.rsqrt(2 * variance) for points in (origins, targets))
    return jnp.exp(-sum((origin[:, None] - target) ** 2 for origin, target in zip(origins, targets, strict=True)))


def _cross_controlled(values: Array, controls: Array) -> Array:
    """`values` less the zero-mean `controls`. Each half's amounts are fitted on the other, which keeps it unbiased."""
    first_half, ones = np.arange(len(values)) < len(values) // 2, jnp.ones_like(values)
    columns, target = lax.stop_gradient(([*controls, ones], values))
    fits = jax.vmap(lambda weight: least_squares(columns, target, weight))(jnp.array([first_half, ~first_half], float))
    return values - combine(jnp.where(first_half, fits[1][:, None], fits[0][:, None]), list(controls))


def _controlled(found: Array, luck: Array) -> Array:
    """The meshes' estimates less their zero-mean `luck`, by a slope that is fitted on the other meshes."""
    others = 1 - np.eye(len(luck))
    x, y = lax.stop_gradient((luck, found.reshape(len(luck), -1)))
    x = others * (x - (others @ x)[:, None] / (len(luck) - 1))
    slopes = (x @ y) / (jnp.sum(x**2, axis=1, keepdims=True) + 1e-30)
    return found - (slopes * luck[:, None]).reshape(found.shape)
