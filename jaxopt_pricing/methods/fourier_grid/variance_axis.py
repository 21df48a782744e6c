"""The square-root variance on a grid: for each frequency in the log spot, one tridiagonal system.

On exp(iux) f(v), Heston's generator is

    xi^2 v f'' / 2 + (kappa (theta - v) + i rho xi u v) f' - u (u + i) v f / 2.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxopt_pricing.methods.tridiagonal import Bands, shifted, solve
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.models.square_root import SquareRoot
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import Numeric

# exp(z) is about the sum of RESIDUE / (z - POLE) and its conjugate: Pade's approximant, of third order and L-stable.
_POLE, _RESIDUE = complex(2, math.sqrt(2)), complex(1, -5 / math.sqrt(2))
# The top node's root is this many times the mean's root, plus this many times xi's effect on it. Found by trial.
_MEAN_REACH, _NOISE_REACH = 1.1, 1.3
_LEAST_VARIANCE = 1e-4
_ENDS = (1, 1), (0, 0)
_STEEP_PECLET = 3.0  # a cell's drift over its diffusion
# Focused nodes are finest over this share of the way from today's vol to the top, and give up if too few lie below it.
_FOCUSED_CORE, _FEWEST_BELOW = 0.05, 6


def variance_nodes(
    model: Model, expiry: Array, count: int, highest: Numeric = 0.0, coarseness: Numeric = 1.0, parts: int = 1
) -> Array:
    """Nodes from 0 to where the variance rarely goes. They are dense near 0, where it lingers if Feller fails.

    Each of the cells between `count` nodes is then cut into `parts`.
    """
    v0, ends = model.initial_variance, jnp.clip(jnp.append(model.period_ends, expiry), 0.0, expiry)

    def through(state: tuple[Array, Array], period: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (mean, noise), (kappa, theta, xi, _, speed) = state, model.dynamics(period[0]).variance  # type: ignore[union-attr, misc]
        decay = kappa * speed * period[1] + 1e-9
        kept = jnp.exp(-decay)
        state = theta + (mean - theta) * kept, noise * kept - xi**2 * speed * period[1] * jnp.expm1(-decay) / decay
        return state, jnp.stack(state)

    periods = jnp.arange(len(ends)), jnp.diff(ends, prepend=0.0)
    (mean, _), history = lax.scan(through, (v0, jnp.zeros(())), periods)
    level = jnp.maximum(jnp.maximum(v0, history[:, 0].max()), jnp.maximum(highest, _LEAST_VARIANCE))
    top = _MEAN_REACH * jnp.sqrt(level) + _NOISE_REACH * jnp.sqrt(history[:, 1].max())
    scale = 0.8 * jnp.sqrt(jnp.maximum((v0 + mean) / 2, _LEAST_VARIANCE))
    pitch, today = coarseness * jnp.arcsinh(top / scale) / (count - 1), jnp.arcsinh(jnp.sqrt(v0) / scale)
    # A node on v0 spares the price an interpolation across the exercise boundary.
    pitch = jnp.where(today > 3 * pitch, today / jnp.minimum(jnp.round(today / pitch), count - 3), pitch)
    return (scale * jnp.sinh(pitch * jnp.arange(parts * (count - 1) + 1) / parts)) ** 2


def focused_nodes(nodes: Array, v0: Numeric) -> Array:
    """As many nodes, reaching as far, but crowded round one at `v0`."""
    today, top, count = jnp.sqrt(v0), jnp.sqrt(nodes[-1]), len(nodes)
    core = _FOCUSED_CORE * jnp.clip(top - today, today, 4 * today)
    down, up = jnp.arcsinh(today / core), jnp.arcsinh((top - today) / core)
    below = jnp.minimum(jnp.floor((count - 1) * down / (down + up)), count - 5)
    vols = today + core * jnp.sinh(down / below * (jnp.arange(count) - below))
    return jnp.where(below < _FEWEST_BELOW, nodes, vols.at[0].set(0.0) ** 2)


def discretize(
    model: SquareRoot, nodes: Float[Array, " variances"], u: Complex[Array, " modes"]
) -> tuple[Bands, Bands]:
    """M and A in M df/dt = A f, where the diffusion acts on exp(iux) f(v).

    M averages the equation over three nodes, which makes a tridiagonal scheme of fourth order (Lynch and Rice 1978).
    """
    mass = _mass(_Operator.of(model, nodes, u))
    return mass, _generator(_Operator.of(model, nodes, u), mass)


class _Operator(NamedTuple):
    """The generator's coefficients at each node, and the gaps between the nodes."""

    reversion: Array
    drift: Array
    diffusion: Array
    decay: Array
    gaps: Array

    @classmethod
    def of(cls, model: SquareRoot, nodes: Array, u: Array) -> "_Operator":
        v = nodes[:, None]
        reversion = model.kappa * (model.theta - v)
        drift = reversion + 1j * model.rho * model.xi * u * v
        return cls(reversion, drift, model.xi**2 * v / 2, -0.5 * v * u * (u + 1j), jnp.diff(v, axis=0))

    def applied(self, derivative: Callable[[Array], Array], curvature: Callable[[Array], Array]) -> Array:
        """On a polynomial in the offset from each inner node, at that node and its two neighbours."""
        below, above = self.gaps[:-1], self.gaps[1:]
        stencil = [(slice(None, -2), -below), (slice(1, -1), 0 * below), (slice(2, None), above)]
        return jnp.stack(
            [self.drift[rows] * derivative(x) + self.diffusion[rows] * curvature(x) for rows, x in stencil]
        )


def _mass(operator: _Operator) -> Bands:
    below, above = operator.gaps[:-1], operator.gaps[1:]
    # The weights must annihilate the cubic and the quartic that vanish at the nodes.
    skew, span = below - above, below * above
    cubic = operator.applied(lambda x: 3 * x**2 + 2 * skew * x - span, lambda x: 6 * x + 2 * skew)
    quartic = operator.applied(
        lambda x: x * (4 * x**2 + 3 * skew * x - 2 * span), lambda x: 12 * x**2 + 6 * skew * x - 2 * span
    )
    weights = jnp.cross(cubic / above, quartic / span, axis=0)
    weights = jnp.nan_to_num(weights / weights.sum(axis=0), nan=1e3, posinf=1e3, neginf=1e3)[::2]
    # At high frequencies the weights grow, so fade to plain central differences, which are stable there.
    left, right = weights / (1 + (jnp.abs(weights).sum(axis=0) / 0.8) ** 8)
    # Where mean reversion swamps diffusion, neither is. Leaning upwind is of third order, and damps any ripple.
    peclet = operator.reversion[1:-1] * (below + above) / (2 * operator.diffusion[1:-1] + 1e-30)
    upwind = 1 - 1 / (1 + jnp.minimum(jnp.abs(peclet) / _STEEP_PECLET, 1e3) ** 6)
    left, right = (
        jnp.pad(each + upwind * (is_upwind / 3 - each), _ENDS)
        for each, is_upwind in [(left, peclet < 0), (right, peclet > 0)]
    )
    return Bands(left, 1 - left - right, right)


def _generator(operator: _Operator, mass: Bands) -> Bands:
    (reversion, _, _, decay, gaps), weights = operator, jnp.stack(mass)[:, 1:-1]
    below, above = gaps[:-1], gaps[1:]
    first = (weights * operator.applied(lambda x: 1 + 0 * x, lambda x: 0 * x)).sum(axis=0)
    second = (weights * operator.applied(lambda x: 2 * x, lambda x: 2 + 0 * x)).sum(axis=0)
    lower, upper = (
        (second - first * above) / (below * (below + above)),
        (second + first * below) / (above * (below + above)),
    )
    # At the two ends only the inward drift acts.
    lower = jnp.pad(lower, _ENDS).at[-1].set(jnp.maximum(-reversion[-1], 0) / gaps[-1])
    upper = jnp.pad(upper, _ENDS).at[0].set(reversion[0] / gaps[0])
    return Bands(
        lower + mass.lower * shifted(decay, 1),
        mass.middle * decay - lower - upper,
        upper + mass.upper * shifted(decay, -1),
    )


@jax.custom_jvp
def evolve(
    bands: tuple[Bands, Bands],
    model: SquareRoot,
    nodes: Float[Array, " variances"],
    u: Complex[Array, " modes"],
    spectra: Complex[Array, "variances solves modes"],
    dt: Float[Array, ""],
) -> Complex[Array, "variances solves modes"]:
    """One step, by Pade's approximant, on the `bands` that `discretize` gave for the next three arguments."""
    mass, generator = bands
    return _joined(solve(_system(mass, Bands(*(dt * band for band in generator))), _averaged(mass, spectra)))


@evolve.defjvp
@promoting
def _evolve_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Implicit, and in the model's few numbers, so that reverse mode carries no table of bands from step to step."""
    (mass, _), model, nodes, u, spectra, dt = primals

    def over(model: SquareRoot, dt: Array) -> Bands:
        return Bands(*(dt * band for band in _generator(_Operator.of(model, nodes, u), mass)))

    step, change = jax.jvp(over, (model, dt), (tangents[1], tangents[5]))
    parts = solve(system := _system(mass, step), _averaged(mass, spectra))
    forcing = _averaged(mass, tangents[4]) - Bands(*(band[:, None, None] for band in change)).times(parts)
    return _joined(parts), _joined(solve(system, forcing))


def _system(mass: Bands, step: Bands) -> Bands:
    """The two poles' systems are independent, so they go side by side, on a second axis."""
    poles = jnp.array([_POLE, _POLE.conjugate()])[:, None, None]
    return Bands(*(a[:, None, None] - poles * m[:, None, None] for m, a in zip(mass, step, strict=True)))


def _averaged(mass: Bands, spectra: Array) -> Array:
    return Bands(*(band[:, None] for band in mass)).times(spectra)[:, None]


def _joined(parts: Array) -> Array:
    return _RESIDUE * parts[:, 0] + _RESIDUE.conjugate() * parts[:, 1]
