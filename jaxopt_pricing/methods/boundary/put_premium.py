"""The early-exercise premium of a put struck at 1, given its boundary (Kim 1990).

It is the integral over the life of r exp(-rt) N(-d2) - q S exp(-qt) N(-d1), with the boundary at t for a strike.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxopt_pricing.methods.boundary.put_boundary import Put, Scheme, coefficients
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.interpolation import clenshaw
from jaxopt_pricing.numerics.quadrature import unit_gauss

# Beyond this many standard deviations from the boundary, exercise is certain or impossible.
_REACH = 6.0
# A window that starts in this range belongs to a spot within a few hundredths of a standard deviation from the
# boundary.
_SHARP_STARTS = 1e-7, 2e-3


def premium(
    scheme: Scheme,
    put: Put,
    depth: Float[Array, "nodes puts"],
    log_spot: Float[Array, "members puts"],
    for_greeks: bool = False,
) -> Float[Array, "members puts"]:
    """The premium for spots above the boundary."""
    rate, q, vol, expiry = put
    height = log_spot - put.log_limit
    start, end = lax.stop_gradient(_window(put, depth[-1], height))
    points, weights = (array[:, None, None] for array in unit_gauss(scheme.premium_points))
    # t = T (2w / (1 + w^2))^2 removes both square-root singularities. The points crowd toward the start, where the
    # integrand turns sharply for a spot near the boundary.
    w, stretch = start + (end - start) * points * (0.1 + 0.9 * points), (0.1 + 1.8 * points) * (end - start)
    if for_greeks:  # half of gamma comes from that turn, however early it is, so the points go evenly in log w
        first = jnp.maximum(start, _SHARP_STARTS[0])
        span, is_sharp = jnp.log(jnp.maximum(end / first, 1.0)), start < _SHARP_STARTS[1] * end
        w = jnp.where(is_sharp, first * jnp.exp(span * points), w)
        stretch = jnp.where(is_sharp, span * w, stretch)
    inverse = 1 / (1 + w * w)
    root_share, root_left = 2 * w * inverse, (1 - w * w) * inverse
    weight = stretch * 4 * root_share * root_left * inverse

    squared = clenshaw(coefficients(scheme, depth), jnp.minimum(root_left * lax.rsqrt(put.moving_share), 1.0))
    later = jnp.sqrt(jnp.maximum(squared, (1e-6 * depth[0]) ** 2))
    t, std = expiry * root_share**2, vol * jnp.sqrt(expiry) * root_share
    d2 = (height + later + put.drift * t) / std
    interest = rate * jnp.exp(-rate * t) * normal.cdf(-d2, scheme.normal_degree)
    forgone = q * jnp.exp(log_spot - q * t) * normal.cdf(-d2 - std, scheme.normal_degree)

    t_end = expiry * (2 * end / (1 + end * end)) ** 2
    certain = jnp.exp(-rate * t_end) - jnp.exp(-rate * expiry)
    certain -= jnp.exp(log_spot) * (jnp.exp(-q * t_end) - jnp.exp(-q * expiry))
    # A product, because XLA would fuse a sum with its terms, and then not vectorise them.
    total = jnp.tensordot(weights.ravel(), weight * (interest - forgone), 1, precision="highest")
    return expiry * total + jnp.where(put.drift < 0, certain, 0.0)


def _window(put: Put, depth: Array, height: Array) -> tuple[Array, Array]:
    """The range of w in which exercise is in doubt. At low vol it is a sliver of the life."""
    distance = jnp.maximum(height + depth, 0.0)
    reach = _REACH * put.vol * jnp.sqrt(put.expiry)
    closing = put.drift * put.expiry - depth  # the boundary rises no faster than a straight line
    falling = -(put.drift + put.vol**2) * put.expiry
    root = reach + jnp.sqrt(jnp.maximum(reach**2 - 4 * closing * distance, 0.0))
    sunk = (reach + jnp.sqrt(reach**2 + 4 * jnp.abs(falling) * distance)) / (2 * falling)
    end = jnp.minimum(jnp.where(closing > 0, root / (2 * closing), jnp.where(falling > 0, sunk, 1.0)), 1.0)
    start = jnp.minimum(2 * distance / root, end)
    return start / (1 + jnp.sqrt(1 - start**2)), end / (1 + jnp.sqrt(1 - end**2))
