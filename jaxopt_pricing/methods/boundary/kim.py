"""Kim's integral equation (1990), on a piecewise-linear boundary."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.methods.boundary.put_formula import PutFormula
from jaxopt_pricing.methods.boundary.symmetry import PutTerms
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.quadrature import unit_gauss
from jaxopt_pricing.numerics.tables import tabulated
from jaxopt_pricing.pytrees import pytree, static

_ITERATIONS = 24


@pytree
class KimIntegral(PutFormula):
    """The European price plus the premium's integral. The error falls with the square of the boundary's `steps`.

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", "american"), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.KimIntegral()):.4f}")
    7.9764
    """

    steps: int = static(32)

    def __post_init__(self) -> None:
        domains.check_count("steps", self.steps, least=2)

    def put(self, put: PutTerms) -> Array:
        boundary, points = self._log_boundary(put), 2 * self.steps + 32
        held = price_on_boundary(put, _hats(np.sqrt(1 - waits(points)[0][:, 0]), self.steps) @ boundary)
        return jnp.where(jnp.log(put.spot) > boundary[-1], held, 1 - put.spot)

    def critical_spot(self, put: PutTerms) -> Array:
        return jnp.exp(self._log_boundary(put)[-1])

    def _log_boundary(self, put: PutTerms) -> Array:
        """At times left that are even in their root. Value matching, solved for the critical spot, is a contraction."""
        root_left, (shares, weights) = np.arange(1, self.steps + 1) / self.steps, waits(self.steps // 2 + 8)
        later = _hats(root_left[:, None] * np.sqrt(1 - shares[:, 0]), self.steps)
        left = put.expiry * root_left[:, None] ** 2
        wait, first = left[:, None] * shares, put.log_expiry_boundary[None]

        @jax.checkpoint
        def improve(_: Array, boundary: Array) -> Array:
            def leg(rate: Array, drift: Array) -> Array:
                """1 less the value, per unit, of what exercise gains or loses in this leg."""
                d = (boundary[1:, None] - later @ boundary + drift * wait) / (put.vol * jnp.sqrt(wait))
                flow = rate * left * jnp.sum(weights * jnp.exp(-rate * wait) * normal.cdf(d, 14), axis=1)
                d_end = (boundary[1:] + drift * left) / (put.vol * jnp.sqrt(left))
                return jnp.maximum(jnp.exp(-rate * left) * normal.cdf(d_end, 14) + flow, 1e-30)

            found = jnp.log(leg(put.rate, put.drift)) - jnp.log(leg(put.dividend_yield, put.drift + put.vol**2))
            return jnp.concatenate([first, jnp.clip(found, put.log_perpetual_boundary, first)])

        return lax.fori_loop(0, _ITERATIONS, improve, jnp.repeat(first, self.steps + 1, axis=0))


@tabulated
def waits(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Shares of a life and their weights, each (points, 1), that remove a square-root singularity at both ends."""
    nodes, weights = unit_gauss(points)
    return np.sin(np.pi / 2 * nodes)[:, None] ** 2, (np.pi / 2 * np.sin(np.pi * nodes) * weights)[:, None]


def price_on_boundary(put: PutTerms, log_boundary: Array) -> Array:
    """Kim's price, from the boundary after each of the `waits`."""
    shares, weights = waits(len(log_boundary))
    t = put.expiry * shares
    std = put.vol * jnp.sqrt(t)
    d2 = (jnp.log(put.spot) - log_boundary + put.drift * t) / std
    interest = put.rate * jnp.exp(-put.rate * t) * normal.cdf(-d2)
    forgone = put.dividend_yield * put.spot * jnp.exp(-put.dividend_yield * t) * normal.cdf(-d2 - std)
    return put.european + put.expiry * jnp.sum(weights * (interest - forgone), axis=0)


def _hats(points: np.ndarray, steps: int) -> np.ndarray:
    """The weights of linear interpolation at `points` in [0, 1], from `steps` + 1 even nodes."""
    return np.maximum(1 - np.abs(steps * points[..., None] - np.arange(steps + 1)), 0.0)
