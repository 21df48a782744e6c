"""Dupire's local volatility."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.local_vol.dupire import BURST_SPAN, dupire_table
from jaxopt_pricing.models.base import LEAST_VOL_SHARE, Dynamics, Model, Transition, schedule
from jaxopt_pricing.models.black_scholes import BlackScholes, normal_return
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, pytree, replace


@pytree
class LocalVol(Model):
    """A vol that depends on the time, and on the spot over its forward (Dupire 1994).

    Args:
        times: (periods,), increasing years. Row i holds until `times[i]`, and the last goes on for ever.
        moneyness: (levels,), increasing. The vol is linear in its logarithm between them, and flat outside.
        vols: (periods, levels).

    >>> import jaxopt_pricing as jp
    >>> flat = jp.LocalVol([1.0], [0.5, 2.0], [[0.2, 0.2]])
    >>> print(f"{jp.price(jp.Option(100, 1, 'call'), jp.Market(100, 0.05), flat):.2f}")
    10.45
    """

    has_local_vol, exact_steps, vol_is_state = True, False, False

    times: Numeric = schedule()
    moneyness: Numeric = schedule()
    vols: Numeric = schedule()
    # The table holds each of these moves as a burst of diffusion. That is too abrupt for paths, which take the move.
    _bursts: Any = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        times, levels = (
            domains.check_times("times", self.times),
            domains.check_times("moneyness", self.moneyness, domains.POSITIVE),
        )
        vols = domains.NON_NEGATIVE.check("vols", self.vols)
        if np.shape(vols) != (len(times), len(levels)) or not np.size(vols):
            raise InputError(
                f"vols needs a row for each of the {len(times)} times and a column for each of the {len(levels)} "
                f"levels of moneyness, but has shape {np.shape(vols)}."
            )
        self.__dict__.update(times=times, moneyness=levels, vols=vols)

    @staticmethod
    def from_model(model: Model, horizon: float) -> "LocalVol":
        """The one with the same European prices as `model`, up to `horizon` years. The model must be concrete."""
        *table, bursts = dupire_table(model, horizon)
        return replace(LocalVol(*table), _bursts=bursts)

    def is_valid(self) -> Numeric:
        return jnp.all(self.vols >= 0) & domains.are_times(self.moneyness, domains.POSITIVE)

    @property
    def vol(self) -> Array:
        """At the forward, over all the periods."""
        return self.lognormal(self.times[-1] + 1e-6).vol

    def lognormal(self, expiry: Numeric) -> BlackScholes:
        """The model with as much variance at the forward, which sets the scale of a grid."""
        spans = jnp.diff(jnp.clip(jnp.append(self.period_ends, expiry), 0.0, expiry), prepend=0.0)
        variances = jnp.asarray(self.vols)[:, jnp.argmin(jnp.abs(jnp.log(self.moneyness)))] ** 2
        return replace(object.__new__(BlackScholes), vol=jnp.sqrt(spans @ variances / expiry + 1e-12))

    def with_vol_shift(self, shift: Numeric) -> Self:
        return replace(self, vols=jnp.maximum(self.vols + shift, LEAST_VOL_SHARE * self.vols))

    def aged(self, elapsed: Numeric) -> Self:
        bursts = self._bursts and replace(self._bursts, times=self._bursts.times - elapsed)
        return replace(self, times=self.times - elapsed, _bursts=bursts)

    @property
    def bursts(self) -> tuple[Any, Numeric]:
        return self._bursts, 1.0

    @property
    def period_ends(self) -> Numeric:
        return self.times[:-1]

    def dynamics(self, period: Numeric) -> Dynamics:
        return Dynamics(None, jnp.zeros_like)

    def local_variance(self, period: Numeric, log_moneyness: Array) -> Array:
        return jnp.interp(log_moneyness, jnp.log(self.moneyness), jnp.asarray(self.vols)[period]) ** 2

    def path_variance(self, t: Array, log_moneyness: Array) -> Array:
        variance = self.local_variance(jnp.sum(self.period_ends < t), log_moneyness)
        return jnp.where(self._bursts.are_between(t, t + BURST_SPAN).any(), 0.0, variance) if self._bursts else variance

    def advance(self, state: tuple[Array, ...], t: Array, dt: Array, noise: Noise, **paths: Array) -> Transition:
        move = self._bursts.step(t, t + dt, noise.uniform[0])[0] if self._bursts else 0.0
        variance = self.path_variance(t + dt / 2, paths["log_return"])
        return Transition(move + normal_return(variance * dt, noise.normal[0]), ())
