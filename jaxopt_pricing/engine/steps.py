"""How many time steps a simulation takes, where the model's step is not exact.

The quadratic-exponential scheme is biased by a step that is long beside the variance's memory, 1 / kappa, or beside the
time in which its noise carries it as far as its own size, 4 v / xi^2. The rule's weights keep that bias in a vanilla
under about 2e-4 of the spot.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.models.base import Model, square_root_of
from jaxopt_pricing.pytrees import Numeric

LEAST_STEPS, MOST_STEPS = 64, 2**14
_STEPS_A_REVERSION, _STEPS_A_TURN, _LOCAL_STEPS = 6, 2, 400
_ALLOWED_SHORTFALL, _LEAST_A_YEAR = 1.5, 50


def needed_steps(model: Model, horizon: Numeric) -> tuple[Array, Callable[[Array], Array] | None]:
    """How many the dynamics call for, and any clock, as `timeline` takes it, that gives busy periods more."""
    model, horizon = lax.stop_gradient((model, horizon))
    parts = getattr(model, "models", [model])
    each = [_for_variance(part, horizon) for part in parts if square_root_of(part) is not None]
    counts = [_LOCAL_STEPS * float(any(part.has_local_vol for part in parts)), *(count for count, _ in each)]
    if grids := [part.step_ends for part in parts if part.has_leverage]:
        count, clock = _as_dense_as(grids, horizon)
        return jnp.array([count, *counts]).max(), clock
    return jnp.array(counts).max(), each[0][1] if len(each) == len(parts) == 1 else None


def are_enough(steps: int, model: Model, horizon: Numeric) -> Array:
    return ~(needed_steps(model, horizon)[0] > _ALLOWED_SHORTFALL * steps)


def _for_variance(model: Model, horizon: Array) -> tuple[Array, Callable[[Array], Array]]:
    ends = jnp.clip(jnp.append(model.period_ends, horizon), 0.0, horizon)

    def through(level: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        kappa, theta, xi, _, speed = model.dynamics(period[0]).variance  # type: ignore[union-attr, misc]
        later = theta + (level - theta) * jnp.exp(-kappa * speed * period[1])
        pace = _STEPS_A_REVERSION * kappa + _STEPS_A_TURN * xi**2 / (2 * (level + later) + 1e-3)
        return later, speed * period[1] * pace

    periods = jnp.arange(len(ends)), jnp.diff(ends, prepend=0.0)
    counts = jnp.cumsum(lax.scan(through, jnp.asarray(model.initial_variance, float), periods)[1])
    shares = jnp.append(0.0, (counts + 1e-9 * ends / horizon) / (counts[-1] + 1e-9))
    return counts[-1], lambda share: (share + jnp.interp(share * horizon, jnp.append(0.0, ends), shares)) / 2


def _as_dense_as(grids: list[Array], horizon: Array) -> tuple[Array, Callable[[Array], Array]]:
    """At each time, as the densest of these lists of times."""
    knots = jnp.sort(jnp.clip(jnp.concatenate([*grids, jnp.array([0.0, horizon])]), 0.0, horizon))
    passed = [jnp.interp(knots, ends, jnp.cumsum(jnp.diff(ends, prepend=ends[0]) > 0)) for ends in grids]
    steps = jnp.maximum(jnp.diff(jnp.array(passed)).max(axis=0), _LEAST_A_YEAR * jnp.diff(knots))
    counts = jnp.append(0.0, jnp.cumsum(steps))
    return counts[-1], lambda share: jnp.interp(share * horizon, knots, counts / counts[-1])
