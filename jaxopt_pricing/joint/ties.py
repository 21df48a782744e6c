"""The ties between draws that give a matrix of correlations between log returns.

Brownian motions are correlated. Other draws are shared: each asset takes an earlier one's, or their mirror image, with
some chance. Those chances cannot suit every matrix, so the Brownian motions make up what they miss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_pricing.joint.pilot import Response
from jaxopt_pricing.models.multi_black_scholes import cholesky
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.pytrees import Numeric, exportable

_WHOLE = 1 - 1e-5  # a tie above this is 1, so that a model that is joined to itself has the very same paths


class Ties(NamedTuple):
    loadings: Array  # of the spots' Brownian motions on independent ones, and then of the variances' own
    chances: Array  # that each asset takes each earlier one's draws. They are negative for a mirror image.
    achieved: Array  # the correlation of log returns that these give


exportable(Ties)


def ties_for(correlation: Numeric, response: Response) -> Ties:
    linear, bend = (jnp.where(correlation < 0, each[0], each[1]) for each in (response.linear, response.bend))
    linear = jnp.maximum(linear, 1e-3)
    slope = jnp.sqrt(jnp.maximum(linear**2 + 4 * bend * correlation, 1e-6))
    wanted = 2 * correlation / (linear + slope)
    chances, shared = _sharing(tie := _nearest_correlation(_snapped(wanted)))
    of_brownian = jnp.maximum(slope - response.of_jumps, 0.2 * slope)
    wanted += (wanted - shared) * response.of_jumps / of_brownian
    brownian = _nearest_correlation(_snapped(wanted)) if len(tie) > 2 else tie
    # Whichever way two spots are tied, their variances rise together.
    of_variances = _nearest_correlation(jnp.where(brownian < 0, -brownian, brownian))
    return Ties(
        jax.vmap(cholesky)(jnp.stack([brownian, of_variances])),
        chances,
        correlation + (brownian - wanted) * of_brownian,
    )


def _snapped(tie: Array) -> Array:
    return tie + lax.stop_gradient(jnp.where(jnp.abs(tie) > _WHOLE, jnp.sign(tie) - tie, 0.0))


def _nearest_correlation(matrix: Array) -> Array:
    """With any negative eigenvalue raised to 0."""
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    matrix -= (vectors * jnp.where(values < -100 * epsilon(), values, 0.0)) @ vectors.T
    return matrix / jnp.sqrt(jnp.outer(jnp.diag(matrix), jnp.diag(matrix)))


def _sharing(tie: Array) -> tuple[Array, Array]:
    """The chances, which are the regressions of each asset on the earlier ones; and how far each pair then shares."""
    unit = jnp.eye(len(tie))
    factor = jnp.linalg.cholesky(tie + 1e-6 * unit)
    slopes = jnp.tril(-jnp.diag(factor)[:, None] * solve_triangular(factor, unit, lower=True), -1)
    chances, shared = jnp.where(slopes * tie > 0, slopes, 0.0), unit
    for asset in range(1, len(tie)):
        row, wanted = chances[asset], tie[asset] * (jnp.arange(len(tie)) < asset)
        row *= (row @ shared @ wanted) / (jnp.sum((row @ shared) ** 2) + 1e-30)
        row /= jnp.where((total := jnp.abs(row).sum()) > _WHOLE, total, 1.0)
        chances, shared = chances.at[asset].set(row), shared + jnp.outer(unit[asset], row @ shared)
        shared = jnp.tril(shared) + jnp.tril(shared, -1).T
    return chances, shared
