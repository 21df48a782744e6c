"""Whether a fitted model's dynamics can be believed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_pricing as jp
from jaxopt_pricing.toolkit import Program

_NEAR_ZERO, _MOSTLY = 0.01, 0.8  # as a share of the variance's mean; and of the time
_POINTS = 200
# Between neighbouring periods: the most for a ratio, or for `rho` a difference. A weekend is a fifth of a weekday.
_MOST_APART = {"theta": 6.0, "xi": 3.0, "speed": 25.0, "rho": 0.8}


def time_near_zero(model: jp.Model, horizon: float) -> float:
    """The share of the time that the variance spends near zero, from gamma laws with its exact mean and variance."""
    from scipy.special import gammainc  # slow to import

    if getattr((padded := model.padded()).dynamics(0), "variance", None) is None:
        return 0.0
    step, mean, variance, shapes = horizon / _POINTS, float(model.initial_variance), 0.0, []
    periods = np.searchsorted(np.asarray(model.period_ends), step * (np.arange(_POINTS) + 0.5))
    for kappa, theta, xi, _, speed in np.asarray(_variances(padded, periods)):
        decay = np.exp(-kappa * speed * step)
        later = theta + (mean - theta) * decay
        mean, variance = later, decay**2 * variance + decay * xi**2 * speed * step * (mean + later) / 2
        shapes.append(mean**2 / (variance + 1e-30) + 1e-30)
    return float(np.mean(gammainc(shapes, _NEAR_ZERO * np.array(shapes))))


@Program
def _variances(model: Any, periods: Array) -> Array:
    return jax.vmap(lambda period: jnp.hstack(model.dynamics(period).variance))(periods)


def variance_warnings(model: jp.Model, last_expiry: float) -> list[str]:
    if (share := time_near_zero(model, min(last_expiry, 1.0))) < _MOSTLY:
        return []
    return [
        f"The variance is mostly at zero: on about {share:.0%} of days, the vol is under a tenth of its mean. "
        "Prices of listed options may be right, but do not trust those that depend on the path."
    ]


def period_warnings(model: jp.TermBates) -> list[str]:
    found = []
    for name, most in _MOST_APART.items():
        values = np.broadcast_to(getattr(model, name), model.times.shape)
        gaps = np.abs(np.diff(values)) if name == "rho" else np.exp(np.abs(np.diff(np.log(values + 1e-12))))
        if (gaps > most).any():
            at = int(gaps.argmax())
            found.append(
                f"Neighbouring periods are wildly apart: {name} goes from {values[at]:.3g} to {values[at + 1]:.3g} on "
                f"day {365 * model.times[at]:.0f}. Check the quotes of the expiries there."
            )
    return found
