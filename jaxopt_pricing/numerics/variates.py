"""Poisson and gamma draws, with the log-likelihoods that their derivatives need."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.numerics.elementary import log
from jaxopt_pricing.numerics.tangents import blind_at_zero

GAMMA_TRIALS = 4  # each is accepted at least 95% of the time


def poisson(mean: Array, uniform: Array) -> tuple[Array, Array]:
    """Counts by inverting the distribution function, which all the paths share, and their log-likelihoods."""
    fixed, highest = lax.stop_gradient(mean), uniform.max()

    def add(state: tuple[Array, ...]) -> Any:
        counts, n, log_chance, below = state
        log_chance += jnp.log(fixed / n)
        return counts + (uniform > below), n + 1, log_chance, below + jnp.exp(log_chance)

    first = jnp.zeros_like(uniform), jnp.ones_like(fixed), -fixed, jnp.exp(-fixed)
    most = fixed + 10 * jnp.sqrt(fixed) + 12
    counts = lax.while_loop(lambda state: (state[3] < highest) & (state[1] < most), add, first)[0]
    return counts, counts * jnp.log(jnp.where(mean > 0, mean, 1.0)) - mean + blind_at_zero(mean)


def log_gamma(shape: Array, normals: tuple[Array, ...], uniforms: tuple[Array, ...]) -> tuple[Array, Array]:
    """The logs of gamma draws (Marsaglia and Tsang 2000), and the log-likelihoods of the normals that were accepted.

    It takes `GAMMA_TRIALS` normals, and one more uniform than that, which lowers the shape from `shape` + 1.
    """
    d = shape + 2 / 3
    accepted = jnp.zeros_like(normals[0])
    for z, uniform in zip(normals, uniforms[1:], strict=True):
        root = 1 + z * lax.rsqrt(9 * lax.stop_gradient(d))
        slack = z * z / 2 + lax.stop_gradient(d) * (1 - root**3 + 3 * log(jnp.maximum(root, 1e-10)))
        accepted = jnp.where((root > 0) & (uniform < jnp.exp(slack)), z, accepted)
    root = 1 + accepted * lax.rsqrt(9 * d)
    log_cube = 3 * log(root)
    likelihood = d * (log_cube - root**3) + (shape + 0.5) * jnp.log(d) - lax.lgamma(shape + 1)
    return jnp.log(d) + log_cube + log(uniforms[0]) / shape, likelihood
