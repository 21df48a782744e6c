"""A square-root variance with constant parameters, which is what each period of a stochastic variance is."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.numerics.branching import optimisation_barrier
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
        root = optimisation_barrier(complex_sqrt(damping**2 + self.xi**2 * forcing))
        limit = -forcing * reciprocal(damping + root)
        gap = limit if later is None else limit - later
        window = optimisation_barrier(t * mean_decay(root * t))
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


def diffusion_cumulants(v0: Numeric, periods: SquareRoot, spans: Array) -> Array:
    """The first four cumulants of X after `spans` of the `periods`. All have the periods on a first axis."""
    kappa, theta, xi, rho, speed, spans = (jnp.moveaxis(part, 0, -1) for part in (*periods, spans))
    return jnp.moveaxis(_cumulants(v0, kappa, theta, xi, rho, speed, spans), -1, 0)


@functools.partial(jnp.vectorize, signature="(),(p),(p),(p),(p),(p),(p)->(4)")
def _cumulants(v0: Array, *periods: Array) -> Array:
    """The generator maps polynomials in (x, v) of degree 4 to themselves, so its exponential gives the moments.

    Differentiating the exponent instead would lose every digit when kappa is small beside xi.
    """
    powers = [(i, j) for i in range(5) for j in range(5 - i)]
    patterns = np.zeros((5, len(powers), len(powers)))
    for row, (i, j) in enumerate(powers):
        for term, target, factor in [
            (0, (i - 1, j + 1), -i / 2),
            (0, (i - 2, j + 1), i * (i - 1) / 2),
            (1, (i, j), -j),
            (2, (i, j - 1), j),
            (3, (i, j - 1), j * (j - 1) / 2),
            (4, (i - 1, j), i * j),
        ]:
            if factor:
                patterns[term, row, powers.index(target)] += factor

    def through(moments: Array, period: tuple[Array, ...]) -> tuple[Array, None]:
        kappa, theta, xi, rho, speed, span = period
        generator = jnp.tensordot(jnp.array([1.0, kappa, kappa * theta, xi**2, rho * xi]), patterns, 1)
        return jax.scipy.linalg.expm(speed * span * generator, max_squarings=32) @ moments, None

    moments = lax.scan(through, jnp.array([v0**j if i == 0 else 0.0 for i, j in powers]), periods)[0]
    m1, m2, m3, m4 = (moments[powers.index((i, 0))] for i in range(1, 5))
    return jnp.array(
        [m1, m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3, m4 - 4 * m1 * m3 - 3 * m2**2 + 12 * m1**2 * m2 - 6 * m1**4]
    )
