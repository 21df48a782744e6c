"""The square-root variance on a grid: for each frequency in the log spot, one tridiagonal system.

On exp(iux) f(v), Heston's generator is

    xi^2 v f'' / 2 + (kappa (theta - v) + i rho xi u v) f' - u (u + i) v f / 2.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxopt_pricing.models.base import Model
from jaxopt_pricing.models.square_root import SquareRoot
from jaxopt_pricing.numerics.tridiagonal import Bands, shifted, solve
from jaxopt_pricing.pytrees import Numeric

# exp(z) is about the sum of RESIDUE / (z - POLE) and its conjugate: Pade's approximant, of third order and L-stable.
_POLE, _RESIDUE = complex(2, math.sqrt(2)), complex(1, -5 / math.sqrt(2))
# The top node's root is this many times the mean's root, plus this many times xi's effect on it. Found by trial.
_MEAN_REACH, _NOISE_REACH = 1.1, 1.3
_LEAST_VARIANCE = 1e-4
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
    v, gaps = nodes[:, None], jnp.diff(nodes)[:, None]
    below, above = gaps[:-1], gaps[1:]
    reversion = model.kappa * (model.theta - v)
    drift, diffusion, decay = (
        reversion + 1j * model.rho * model.xi * u * v,
        model.xi**2 * v / 2,
        -0.5 * v * u * (u + 1j),
    )
    stencil = [(slice(None, -2), -below), (slice(1, -1), 0 * below), (slice(2, None), above)]

    def applied(derivative: Callable[[Array], Array], curvature: Callable[[Array], Array]) -> Array:
        """The operator on a polynomial in the offset from the middle node, at the three nodes."""
        return jnp.stack([drift[rows] * derivative(x) + diffusion[rows] * curvature(x) for rows, x in stencil])

    # The weights must annihilate the cubic and the quartic that vanish at the nodes.
    skew, span = below - above, below * above
    cubic = applied(lambda x: 3 * x**2 + 2 * skew * x - span, lambda x: 6 * x + 2 * skew) / above
    quartic = (
        applied(lambda x: x * (4 * x**2 + 3 * skew * x - 2 * span), lambda x: 12 * x**2 + 6 * skew * x - 2 * span)
        / span
    )
    weights = lax.stop_gradient(jnp.cross(cubic, quartic, axis=0))
    weights = jnp.nan_to_num(weights / weights.sum(axis=0), nan=1e3, posinf=1e3, neginf=1e3)[::2]
    # At high frequencies the weights grow, so fade to plain central differences, which are stable there.
    left, right = weights / (1 + (jnp.abs(weights).sum(axis=0) / 0.8) ** 8)
    # Where mean reversion swamps diffusion, neither is. Leaning upwind is of third order, and damps any ripple.
    peclet = lax.stop_gradient(reversion[1:-1] * (below + above) / (2 * diffusion[1:-1] + 1e-30))
    upwind = 1 - 1 / (1 + jnp.minimum(jnp.abs(peclet) / _STEEP_PECLET, 1e3) ** 6)
    left, right = (
        each + upwind * (is_upwind / 3 - each) for each, is_upwind in [(left, peclet < 0), (right, peclet > 0)]
    )
    mass = jnp.stack([left, 1 - left - right, right])
    first = (mass * applied(lambda x: 1 + 0 * x, lambda x: 0 * x)).sum(axis=0)
    second = (mass * applied(lambda x: 2 * x, lambda x: 2 + 0 * x)).sum(axis=0)

    # At the two ends only the inward drift acts.
    ends = ((1, 1), (0, 0))
    left, right = jnp.pad(left, ends), jnp.pad(right, ends)
    lower = (
        jnp.pad((second - first * above) / (below * (below + above)), ends)
        .at[-1]
        .set(jnp.maximum(-reversion[-1], 0) / gaps[-1])
    )
    upper = jnp.pad((second + first * below) / (above * (below + above)), ends).at[0].set(reversion[0] / gaps[0])
    middle = 1 - left - right
    return Bands(left, middle, right), Bands(
        lower + left * shifted(decay, 1), middle * decay - lower - upper, upper + right * shifted(decay, -1)
    )


def evolve(
    mass: Bands, generator: Bands, spectra: Complex[Array, "variances solves modes"], dt: Float[Array, ""]
) -> Complex[Array, "variances solves modes"]:
    """One step, by Pade's approximant. The two poles' systems are independent, so they go side by side."""
    poles, residues = (jnp.array([value, value.conjugate()])[:, None, None] for value in (_POLE, _RESIDUE))
    system = Bands(*(dt * a[:, None, None] - poles * m[:, None, None] for m, a in zip(mass, generator, strict=True)))
    found = residues * solve(system, Bands(*(band[:, None] for band in mass)).times(spectra)[:, None])
    return found[:, 0] + found[:, 1]
