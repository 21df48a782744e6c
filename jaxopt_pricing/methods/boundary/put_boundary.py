"""The exercise boundary of an American put struck at 1, by the collocation of Andersen, Lake and Offengenden (2016).

With X the boundary at expiry, the depth y = log(X / B) is found at Chebyshev nodes in the root of the time left, tau,
and its square is interpolated. Smooth pasting at each node requires, with d the usual d1 over a wait s,

    exp(-q tau) N(d) + q * integral of exp(-q s) N(d) ds
        = integral of exp(-q s) n(d) (r / B(tau - s) - q) / (vol sqrt(s)) ds.

Newton's method solves all the nodes together. It takes fewer steps than the paper's fixed point, and cannot oscillate.
Arrays hold one put in each entry of their last axis.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxopt_pricing.batches.device import has_wide_blocks
from jaxopt_pricing.methods.boundary.symmetry import log_boundary_at_expiry
from jaxopt_pricing.numerics import linear, normal
from jaxopt_pricing.numerics.elementary import epsilon, log
from jaxopt_pricing.numerics.interpolation import lobatto
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.numerics.quadrature import unit_gauss
from jaxopt_pricing.numerics.tables import tabulated

_MAX_ITERATIONS = 40


class Scheme(NamedTuple):
    nodes: int  # of the boundary
    points: int  # in each node's integral
    premium_points: int
    tolerance: float  # on Newton's last relative step, whose square is about the error
    normal_degree: int


class Put(NamedTuple):
    """A put with one exercise boundary: rate > 0, or rate = 0 > dividend_yield."""

    rate: Float[Array, " puts"]
    dividend_yield: Float[Array, " puts"]
    vol: Float[Array, " puts"]
    expiry: Float[Array, " puts"]

    @property
    def log_limit(self) -> Array:
        """log X."""
        return log_boundary_at_expiry(self.rate, self.dividend_yield)

    @property
    def drift(self) -> Array:
        return self.rate - self.dividend_yield - self.vol**2 / 2

    @property
    def moving_share(self) -> Array:
        """The share of the life, before expiry, in which the boundary still differs from the perpetual one."""
        settling_rate = self.drift**2 / (2 * self.vol**2) + self.rate
        return lax.stop_gradient(jnp.minimum(1.0, 8 / (settling_rate * self.expiry)))


def first_guess(put: Put, scheme: Scheme) -> Float[Array, "nodes puts"]:
    """Depths that follow the short-time asymptotes and level off at the perpetual boundary."""
    rate, dividend_yield, vol, expiry = put
    tau = expiry * put.moving_share * lobatto(scheme.nodes)[0][1:, None] ** 2
    std = vol * jnp.sqrt(tau)
    root = jnp.sqrt(put.drift**2 + 2 * rate * vol**2)
    inverse_power = jnp.where(put.drift > 0, vol**2 / (put.drift + root), (root - put.drift) / (2 * rate + 1e-30))
    # With a yield above the rate, the perpetual depth is a small difference: use its own closed form.
    share_drift = put.drift + vol**2
    above = jnp.log1p(
        vol**2 / jnp.where(share_drift < 0, root - share_drift, 2 * dividend_yield * vol**2 / (root + share_drift))
    )
    perpetual = jnp.where(dividend_yield > rate, above, jnp.log1p(inverse_power))
    # The constants are a least-squares fit to solved boundaries. They change the iteration count and nothing else.
    gain = jnp.maximum(rate - dividend_yield, 0.0) + 0.47 * rate * std
    steep = jnp.sqrt(log(14 + 0.1 * vol**2 / (tau * gain**2 + 1e-30)))
    depth = std * (0.64 + (steep - 0.64) / (1 - 28 * (put.log_limit / (steep * std)) ** 3))
    return depth * lax.rsqrt(1 + depth / perpetual * (0.44 + 0.69 * depth / perpetual))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(scheme: Scheme, put: Put, guess: Float[Array, "nodes puts"]) -> Float[Array, "nodes puts"]:
    """The depths at the nodes. They are NaN where Newton's method fails."""
    tolerance = max(scheme.tolerance, 30 * epsilon() ** 0.5)

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        depth, moving, count = state
        left, right, jacobian = _pasting(scheme, put, depth)
        inverse = linear.invert(jacobian, 2 if has_wide_blocks() else 1)  # each pass copies a wide block in full
        # The left side is a Gaussian tail, so its logarithm is nearly linear.
        step = linear.apply(inverse, left * log(right / left)) / depth
        depth = jnp.where(moving, depth * (1 + jnp.clip(step, -0.4, 0.6)), depth)
        return depth, moving & (jnp.abs(step) > tolerance * _grid(scheme).leeway).any(axis=0), count + 1

    depth, moving, _ = lax.while_loop(
        lambda state: state[1].any() & (state[2] < _MAX_ITERATIONS),
        improve,
        (guess, jnp.ones(guess.shape[1:], bool), 0),
    )
    return jnp.where(moving, jnp.nan, depth)


@solve.defjvp
@promoting
def _solve_jvp(scheme: Scheme, primals: tuple[Put, Array], tangents: tuple[Put, Array]) -> tuple[Array, Array]:
    depth = solve(scheme, *primals)
    _, (left, right, _) = jax.jvp(lambda put: _pasting(scheme, put, depth), primals[:1], tangents[:1])
    return depth, linear.apply(linear.invert(_pasting(scheme, primals[0], depth)[2]), right - left)


def depths(scheme: Scheme, put: Put) -> Float[Array, "nodes puts"]:
    return solve(scheme, put, first_guess(lax.stop_gradient(put), scheme))


def expansion(scheme: Scheme, put: Put) -> Callable[[Put], Array]:
    """The depths near `put` as a polynomial: first order in every input, and second order in the vol.

    That is all the Greeks need, and it takes one solve and one inverse where nested autodiff would take several.
    """
    depth = depths(scheme, put)
    inverse = linear.invert(_pasting(scheme, put, depth)[2])

    def imbalance(name: str, shift: Array, tangent: Array | None = None) -> Array:
        moved = put._replace(**{name: getattr(put, name) + shift})
        left, right, _ = _pasting(scheme, moved, depth if tangent is None else depth + shift * tangent)
        return right - left

    def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda shift: jax.jvp(function, (shift,), (jnp.ones(()),))[1]

    zero = jnp.zeros(())
    by_rate, by_yield, by_vol = (
        linear.apply(inverse, derivative(functools.partial(imbalance, name))(zero)) for name in Put._fields[:3]
    )
    by_vol_vol = linear.apply(inverse, derivative(derivative(lambda shift: imbalance("vol", shift, by_vol)))(zero))
    # Stretching time is the same as scaling the rates and the variance.
    by_expiry = (put.rate * by_rate + put.dividend_yield * by_yield + put.vol * by_vol / 2) / put.expiry

    def depth_near(other: Put) -> Array:
        rate, q, vol, expiry = (new - old for new, old in zip(other, put, strict=True))
        return depth + rate * by_rate + q * by_yield + vol * (by_vol + vol * by_vol_vol / 2) + expiry * by_expiry

    return depth_near


def coefficients(scheme: Scheme, depth: Float[Array, "nodes puts"]) -> Float[Array, "terms puts"]:
    """The Chebyshev series of the squared depth, in the root of the time left as a share of the moving part."""
    return jnp.matmul(lobatto(scheme.nodes)[1][:, 1:], depth**2, precision="highest")


class _Grid(NamedTuple):
    root_tau: np.ndarray  # (nodes, 1)
    root_wait: np.ndarray  # (nodes, points, 1)
    weight: np.ndarray  # (nodes, points, 1), of ds / sqrt(s)
    basis: np.ndarray  # (nodes, points, nodes): from values at the nodes to values after each wait
    leeway: np.ndarray  # (nodes, 1): the nodes nearest expiry barely move a price


@tabulated
def _grid(scheme: Scheme) -> _Grid:
    # s = tau sin^2(angle) removes the square-root singularities at both ends.
    nodes, to_series = lobatto(scheme.nodes)
    points, weights = unit_gauss(scheme.points)
    root_tau, angle = nodes[1:, None], points * np.pi / 2
    basis = chebyshev.chebvander(2 * root_tau * np.cos(angle) - 1, scheme.nodes) @ to_series[:, 1:]
    weight = root_tau * np.cos(angle) * np.pi * weights
    return _Grid(root_tau, (root_tau * np.sin(angle))[..., None], weight[..., None], basis, 1 / root_tau)


def _pasting(
    scheme: Scheme, put: Put, depth: Float[Array, "nodes puts"]
) -> tuple[Float[Array, "nodes puts"], Float[Array, "nodes puts"], Float[Array, "nodes nodes puts"]]:
    """The equation's two sides, each kept positive, and the Jacobian of their difference in the depths."""
    grid = _grid(scheme)
    rate, q, vol, expiry = put
    root_life = jnp.sqrt(expiry * put.moving_share)
    std, carry = vol * root_life, (put.drift + vol**2) * root_life / vol
    life_yield, scale = q * root_life**2, 1 / math.sqrt(2 * math.pi)

    squared = jnp.einsum("ipj,jb->ipb", grid.basis, depth**2, precision="highest")
    later = jnp.sqrt(jnp.maximum(squared, (1e-3 * grid.root_tau[0] * depth[0]) ** 2))
    inverse = (1 / grid.root_wait) * (1 / std)
    d = (later - depth[:, None]) * inverse + carry * grid.root_wait
    decay = -life_yield * grid.root_wait**2
    density = jnp.exp(decay - d * d / 2) * (scale * grid.weight)
    tail = density * normal.mills_ratio(jnp.abs(d), scheme.normal_degree)
    held = jnp.sum(jnp.where(d > 0, jnp.exp(decay) * grid.weight - tail, tail) * grid.root_wait, axis=1) * life_yield

    gain = jnp.maximum(rate, q) * jnp.exp(later) - q
    flow = density * gain
    flow_change = flow * d * inverse
    root_tau = grid.root_tau
    d_end = (put.log_limit - depth) / (std * root_tau) + carry * root_tau
    yield_discount = jnp.exp(-life_yield * root_tau**2)
    left = yield_discount * normal.cdf(d_end, scheme.normal_degree) + jnp.maximum(held, 0.0)
    right = flow.sum(axis=1) * (root_life / vol) + jnp.maximum(-held, 0.0)

    own = -jnp.sum(q * density + flow_change, axis=1) * (root_life / vol) - yield_discount * normal.pdf(d_end) / (
        std * root_tau
    )
    cross = jnp.einsum("ipj,ipb->ijb", grid.basis, (flow_change - flow) / later, precision="highest")
    return left, right, cross * (depth * (root_life / vol)) + np.eye(scheme.nodes)[..., None] * own[:, None]
