"""The square-root variance on a grid: for each frequency in the log spot, one tridiagonal system."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.methods.lattice.finite_difference import STAGE
from jaxopt_pricing.models.heston import SquareRootVariance
from jaxopt_pricing.numerics.tridiagonal import Bands, inverse_pivots, shifted, solve


def variance_nodes(model: SquareRootVariance, expiry: Array, count: int, highest: Array | float = 0.0) -> Array:
    """Nodes from 0 to where the variance rarely goes. They are dense near 0, where it lingers if Feller fails."""
    model, expiry = lax.stop_gradient((model, expiry))
    memory = -jnp.expm1(-model.kappa * expiry - 1e-6) / (model.kappa + 1e-6 / expiry)
    mean = model.v0 + (model.theta - model.v0) * model.kappa * memory
    level = jnp.maximum(jnp.maximum(model.v0, mean), jnp.maximum(highest, 1e-4))
    top = (1.1 * jnp.sqrt(level) + 1.3 * model.xi * jnp.sqrt(memory)) ** 2
    scale = 0.8 * jnp.sqrt(jnp.maximum((model.v0 + mean) / 2, 1e-4))
    pitch, today = jnp.arcsinh(jnp.sqrt(top) / scale) / (count - 1), jnp.arcsinh(jnp.sqrt(model.v0) / scale)
    # A node on v0 spares the price an interpolation across the exercise boundary.
    pitch = jnp.where(today > 3 * pitch, today / jnp.round(today / pitch), pitch)
    return (scale * jnp.sinh(pitch * jnp.arange(count))) ** 2


def discretize(model: SquareRootVariance, nodes: Array, u: Array) -> tuple[Bands, Bands]:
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

    def applied(slope: Callable[[Array], Array], curvature: Callable[[Array], Array]) -> Array:
        """The operator on a polynomial in the offset from the middle node, at the three nodes."""
        return jnp.stack([drift[rows] * slope(x) + diffusion[rows] * curvature(x) for rows, x in stencil])

    # The weights must annihilate the cubic and the quartic that vanish at the nodes.
    skew, span = below - above, below * above
    cubic = applied(lambda x: 3 * x**2 + 2 * skew * x - span, lambda x: 6 * x + 2 * skew) / above
    quartic = (
        applied(lambda x: x * (4 * x**2 + 3 * skew * x - 2 * span), lambda x: 12 * x**2 + 6 * skew * x - 2 * span)
        / span
    )
    weights = lax.stop_gradient(jnp.cross(cubic, quartic, axis=0))
    weights = jnp.nan_to_num(weights / weights.sum(axis=0), nan=1e3, posinf=1e3, neginf=1e3)[::2]
    # Where drift swamps diffusion the weights grow, so fade to plain central differences, which are stable.
    left, right = weights / (1 + (jnp.abs(weights).sum(axis=0) / 0.8) ** 8)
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


def evolve(mass: Bands, generator: Bands, values: Array, dt: Array) -> Array:
    """One step of the two-stage L-stable scheme. Both stages share one factorisation."""
    system = Bands(*(m - STAGE * dt * a for m, a in zip(mass, generator, strict=True)))
    pivots = inverse_pivots(system)
    first = solve(system, pivots, mass, values)
    return solve(system, pivots, mass, values + (1 / STAGE - 1) * (first - values))
