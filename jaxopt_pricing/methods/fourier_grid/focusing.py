"""A grid that is focused on today's exercise boundary: its nodes, its first step and its boundary layer.

A `focus` is the boundary's log-moneyness, or infinity for a grid that is left as it was. `near` is the law's standard
deviation, or 1 if that is less. The constants were found by trial, against finer grids and the pricing equation.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks
from jaxopt_pricing.engine.timeline import graded_share
from jaxopt_pricing.models.base import square_root_of, vol_of

# In standard deviations, the nodes are finest this far short of the focus, over a core this wide. The core grows for a
# focus beyond the usual one, lest the strike have too few nodes.
_SHORT_OF_FOCUS, _CORE, _USUAL_FOCUS, _FURTHEST_FOCUS = 0.2, 0.15, 1.5, 3.5
# The first step spreads the spot this far, in cores over the count of nodes. Much less, and the boundary's kink rings.
_FIRST_SPREAD, _LEAST_CROWDING = 22.0, 0.85
# Of a coarse first step to a fine one. At 4, extrapolating would cancel the loss from holding, which marks exercise.
_MOST_STEP_RATIO = 3.55
# The least boundary layer, as a share of the boundary's distance from the strike: with a variance, and without one.
_LAYER_RANGE, _LAYER_WITHOUT = (0.045, 0.065), 0.07
_LAYER_OF_CURVATURE = 0.3
# On 931 random Heston ladders with low vols, these limits left no unflagged error over 3.2% in the pricing equation.
_MOST_SHARPNESS, _LEAST_FELLER = 6.0, 0.2
_RIPPLES_FROM, _LAYER_FROM, _LAYER_TO = -0.2, 0.7, 1.02  # as shares of the way from the strike to the boundary
# Two grids agree within this share of a Greek, once that has been raised by this share of its usual size.
_AGREEMENT, _USUAL_SHARE = 0.1, 0.2


def focus_for(boundary: Array, near: Array) -> Array:
    """The `boundary`, unless it is so far off that gamma hardly jumps."""
    return jnp.where(jnp.abs(boundary) < _FURTHEST_FOCUS * near, boundary, jnp.inf)


def offset_and_core(focus: Array, near: Array) -> tuple[Array, Array]:
    depth = jnp.abs(focus) / near
    return depth - _SHORT_OF_FOCUS, _CORE * jnp.maximum(1.0, 1 + depth - _USUAL_FOCUS)


def crowding(problem: Problem, focus: Array, near: Array, nodes: int, coarse_steps: Array) -> Array:
    """How to grade the steps. The first one layer widths the boundary, so it is as short as the nodes allow."""
    option, _, model = lax.stop_gradient(problem)
    spread = _FIRST_SPREAD * offset_and_core(focus, near)[1] * near / nodes
    share = spread**2 / (vol_of(model) ** 2 * option.expiry + 1e-30)
    coarse, fine = jnp.log(graded_share(np.array([1.0, 0.5]) / coarse_steps))
    power = jnp.clip(jnp.log(share) / fine, _LEAST_CROWDING, math.log(_MOST_STEP_RATIO) / (coarse - fine))
    return jnp.where(jnp.isfinite(focus), power, 1.0)


def least_layer_width(problem: Problem, focus: Array) -> Array:
    """Enough to clear the nodes' noise, and the move from a bump in a vol that is no axis.

    But gamma curves over a distance of about v0 / xi, and cannot be continued across that.
    """
    model, distance = lax.stop_gradient(problem.model), jnp.nan_to_num(jnp.abs(focus), posinf=0.0)
    if (variance := square_root_of(model)) is None:
        return _LAYER_WITHOUT * distance
    curvature_scale = model.initial_variance / (variance.xi + 1e-30)
    return jnp.clip(_LAYER_OF_CURVATURE * curvature_scale, _LAYER_RANGE[0] * distance, _LAYER_RANGE[1] * distance)


def rough_greeks(
    options: Problem, std: Array, boundary: Array, found: Greeks, other: Greeks | None
) -> dict[str, Array]:
    """Where each second-order Greek is in doubt, unless a coarser grid's `other` one agrees. No gamma is negative."""
    spot, expiry, flags = options.market.spot, options.option.expiry, {}
    vol, is_doubted = std / jnp.sqrt(expiry), _is_unresolved(options, boundary)
    usual = {"gamma": 1 / (spot * std), "vanna": 1 / vol, "volga": spot * std / vol**2, "charm": 1 / expiry}
    for name, size in usual.items():
        if (own := getattr(found, name)) is not None:
            allowed = _AGREEMENT * (jnp.abs(own) + _USUAL_SHARE * size)
            flags[name] = is_doubted & (True if other is None else jnp.abs(own - getattr(other, name)) > allowed)
            flags[name] |= (name == "gamma") & (own < -allowed)
    return flags


def _is_unresolved(options: Problem, boundary: Array) -> Array:
    """Which options' second derivatives even a focused grid may miss, given the `boundary`'s log-moneyness.

    That is where today's variance is small beside its own noise and drift, so that the boundary is far off and steep.
    If the variance also sticks at 0, where the boundary nears the strike, ripples reach every option in the money.
    """
    (option, market, model), distance = options, jnp.nan_to_num(jnp.abs(boundary), posinf=0.0)
    if (variance := square_root_of(model)) is None or not model.vol_is_state:
        return jnp.array(False)
    (kappa, theta, xi, _, _), v0 = variance, model.initial_variance + 1e-30
    depth, drift = distance / jnp.sqrt(v0 * option.expiry), kappa * theta * option.expiry / v0
    sharpness = distance * xi / v0 * jnp.sqrt(depth * jnp.sqrt(drift))
    way = jnp.log(market.spot / option.strike) / boundary
    start = jnp.where(2 * kappa * theta < _LEAST_FELLER * xi**2, _RIPPLES_FROM, _LAYER_FROM)
    return (sharpness > _MOST_SHARPNESS) & (way > start) & (way < _LAYER_TO)
