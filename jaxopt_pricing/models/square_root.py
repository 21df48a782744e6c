"""A square-root variance with constant parameters, which is what each period of a stochastic variance is."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.numerics.elementary import complex_sqrt, is_double, log1p_ratio, mean_decay, reciprocal
from jaxopt_pricing.pytrees import Numeric


class SquareRoot(NamedTuple):
    """dv = kappa (theta - v) dt + xi sqrt(v) dW, where W has correlation `rho` with the spot's Brownian motion.

    It runs on a clock `speed` times as fast as the calendar, and so does the spot's diffusion.

    >>> import jaxopt_pricing as jp
    >>> jp.Heston(0.04, 2.0, 0.05, 0.6, -0.7).dynamics(0).variance
    SquareRoot(kappa=2.0, theta=0.05, xi=0.6, rho=-0.7, speed=1.0)
    """

    kappa: Numeric
    theta: Numeric
    xi: Numeric
    rho: Numeric
    speed: Numeric = 1.0

    def riccati(self, u: Array, t: Numeric, later: Numeric = None) -> tuple[Array, Array]:
        """C and D in log E[exp(iu X(t) + `later` v(t))] = C + D v. It stays on one branch and never divides by xi."""
        kappa, t = self.kappa + (1e-10 if is_double(u) else 1e-6), t * self.speed  # kappa = xi = 0 would be 0 / 0
        forcing = u * (u + 1j)
        damping = kappa - 1j * self.rho * self.xi * u
        root = complex_sqrt(damping**2 + self.xi**2 * forcing)
        limit = -forcing * reciprocal(damping + root)
        gap = limit if later is None else limit - later
        window = t * mean_decay(root * t)
        excess = 0.5 * self.xi**2 * gap * window
        constant = kappa * self.theta * (limit * t - gap * window * log1p_ratio(excess))
        if later is None:
            return constant, -0.5 * forcing * window * reciprocal(1 + excess)
        return constant, later + gap * (window * root + excess) * reciprocal(1 + excess)

    def moment_lasts(self, order: Array, t: Numeric, later: Numeric = 0.0) -> Array:
        """Whether E[exp(`order` X(t) + `later` v(t))] is finite, with a little time to spare (Andersen, Piterbarg)."""
        damping = self.kappa - self.rho * self.xi * order
        square, push = damping**2 - self.xi**2 * order * (order - 1), self.xi**2 * later - damping
        root = jnp.sqrt(jnp.abs(square)) + 1e-30
        half_turn = 0.51 * root * t * self.speed
        return jnp.where(square > 0, push * jnp.tanh(half_turn) < root, half_turn < jnp.arctan2(root, push))
