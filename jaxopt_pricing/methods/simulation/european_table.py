"""European prices at every date and state of a simulation, interpolated from one batch of Fourier prices."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.methods.fourier.lewis import matching_variance, time_value
from jaxopt_pricing.models.base import Model, square_root_of
from jaxopt_pricing.numerics.elementary import log, safe_sqrt

_NODES = 56  # on each side of the strike
_VARIANCES = 20
_TOP = 0.88  # of sqrt(v) / (sqrt(v) + typical vol)


class EuropeanTable(NamedTuple):
    """Time values over the smaller of forward and strike, at log-moneyness ±`scale` sinh(`pitch` j), from j = -1."""

    values: Array  # (dates, variances, 2, nodes)
    scale: Array
    pitch: Array
    typical_vol: Array

    @staticmethod
    def suits(model: Model) -> bool:
        """Whether the model can be restarted from any state, and that state is at most one square-root variance."""
        state = model.initial_state
        restarts = model.has_exponent and model.with_state(state) is not None
        return restarts and len(state) == (square_root_of(model) is not None)

    @classmethod
    def build(cls, model: Model, expiry: Array, time_left: Array) -> "EuropeanTable":
        live = time_left > 0
        time_left = jnp.where(live, time_left, expiry)
        std = jnp.sqrt(matching_variance(model.aged(expiry - time_left), time_left)) + 1e-4
        scale = 0.2 * std
        pitch = jnp.arcsinh(jnp.minimum(2.5 + 7 * std, 20.0) / scale) / (_NODES - 2)
        distance = scale[:, None] * jnp.sinh(pitch[:, None] * np.arange(-1, _NODES - 1))
        forward = jnp.exp(jnp.concatenate([-distance, distance], axis=1))

        count, typical_vol = 1, jnp.ones(())
        if variance := square_root_of(fixed := lax.stop_gradient(model)):
            count, memory = (
                _VARIANCES,
                jnp.minimum(lax.stop_gradient(expiry) * variance.speed, 1 / (variance.kappa + 1e-6)),
            )
            typical_vol = jnp.sqrt(jnp.maximum(fixed.initial_state[0], variance.theta) + 1e-4)
            typical_vol += 0.25 * variance.xi * jnp.sqrt(memory)
            share = np.linspace(0.0, _TOP, count)
            model = model.with_state((jnp.tile((typical_vol * share / (1 - share)) ** 2, len(time_left))[:, None],))  # type: ignore[assignment]
        forward, left = jnp.repeat(forward, count, axis=0), jnp.repeat(time_left, count)[:, None]
        values = (
            time_value(model.aged(expiry - left), left, forward, jnp.ones(()), 1e-8) * jnp.repeat(live, count)[:, None]
        )
        # The node across the strike continues its own side's price, so that no stencil meets the kink.
        across = jnp.abs(forward - 1) * (np.arange(2 * _NODES) % _NODES == 0) * jnp.repeat(live, count)[:, None]
        values = (values + across) / jnp.where(np.arange(2 * _NODES) < _NODES, forward, 1.0)
        return cls(values.reshape(len(time_left), count, 2, _NODES), scale, pitch, typical_vol)

    def time_value(self, date: Array, log_moneyness: Array, state: tuple[Array, ...]) -> Array:
        """Per unit of strike, and undiscounted."""
        above = log_moneyness > 0
        ratio = jnp.where(above, log_moneyness, -log_moneyness) / self.scale[date]
        first, weights = _cubic(1 + log(ratio + jnp.sqrt(ratio**2 + 1)) / self.pitch[date], _NODES)
        first += above * _NODES
        count, flat = self.values.shape[1], self.values[date].ravel()
        level_weights = [jnp.ones(())]
        if count > 1:
            vol = safe_sqrt(state[0])
            level, level_weights = _cubic(vol / (vol + self.typical_vol) * ((count - 1) / _TOP), count)
            first += level * 2 * _NODES
        total = jnp.zeros(())
        for row, level_weight in enumerate(level_weights):
            near = (
                flat.at[first + (2 * _NODES * row + i)].get(mode="promise_in_bounds", wrap_negative_indices=False)
                for i in range(4)
            )
            total += level_weight * sum(weight * value for weight, value in zip(weights, near, strict=True))
        return total * jnp.exp(jnp.where(above, 0.0, log_moneyness))


def _cubic(position: Array, count: int) -> tuple[Array, list[Array]]:
    """The first of the four nodes around each position, and their Lagrange weights."""
    position = jnp.minimum(position, count - 1.0)
    first = jnp.clip(lax.stop_gradient(position).astype(jnp.int32) - 1, 0, count - 4)
    x = position - first
    return first, [math.prod((x - j) * (1 / (i - j)) for j in range(4) if j != i) for i in range(4)]  # type: ignore[misc]
