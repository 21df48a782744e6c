"""Local-stochastic volatility."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.local_vol.leverage import Leverage, calibrated, mixed
from jaxopt_pricing.methods.fourier.lewis import matching_variance
from jaxopt_pricing.models.base import LEAST_VOL_SHARE, Dynamics, Model, Transition, batched_fields, is_sound, schedule
from jaxopt_pricing.models.bates import Bates, bates_step
from jaxopt_pricing.models.black_scholes import BlackScholes
from jaxopt_pricing.models.heston import Heston
from jaxopt_pricing.models.merton import Merton
from jaxopt_pricing.models.term_bates import TermBates
from jaxopt_pricing.numerics.random import Noise, seed_from
from jaxopt_pricing.pytrees import Numeric, is_concrete, numbers_of, pytree, replace, static

_MIXING = domains.Domain(0.0, 1.0)
_STEPS = 400  # for a year. A longer horizon takes more, as its root.


@pytree
class LocalStochasticVol(Model):
    """A stochastic variance v and jumps, with a leverage L that restores another model's European prices.

        dS / S = (r - q) dt + L(t, S) sqrt(v) dW + jumps.

    Build it with `from_model`. It is priced by simulation.

    >>> import jax, jaxopt_pricing as jp
    >>> heston, key = jp.Heston(0.04, 2.0, 0.04, 0.5, -0.7), jax.random.key(0)
    >>> model = jp.LocalStochasticVol.from_model(heston, 1.0, mixing=0.5, key=key)
    >>> put = jp.Option(100, 1, "put"), jp.Market(100, 0.05)
    >>> bool(abs(jp.price(*put, model, key=key) - jp.price(*put, heston)) < 0.1)
    True
    """

    has_leverage, exact_steps, vol_is_state = True, False, False

    source: Any = schedule()
    mixing: Numeric = schedule()
    _fitted: Leverage = dataclasses.field(repr=False, metadata={"schedule": True})
    paths: int = static()
    steps: int = static()
    _age: Numeric = dataclasses.field(default=0.0, init=False, repr=False)
    _vol_factor: Numeric = dataclasses.field(default=1.0, init=False, repr=False)

    @staticmethod
    def from_model(
        model: Model,
        horizon: Numeric,
        *,
        mixing: Numeric = 0.5,
        key: Array | None = None,
        paths: int = 2**16,
        steps: int | None = None,
    ) -> "LocalStochasticVol":
        """The one with the same European prices as `model`, up to `horizon` years.

        Args:
            model: one `TermBates`, `Bates`, `Heston`, `Merton` or `BlackScholes`.
            mixing: from 0 to 1. It scales the vol of variance and the sizes of the jumps, so that at 0 the result is
                local vol, and at 1 it is `model`. A scheduled move keeps its size. To a barrier, this share of it is a
                gap, and the rest is a burst of diffusion, as in `LocalVol`.
            key: for the particles that find the leverage.
            paths, steps: how many particles, and time steps. The default is 400 steps up to a year, and more beyond.
        """
        if type(model) in (BlackScholes, Merton):
            vol, *jumps = model.parameters.values()
            model = (Bates if jumps else Heston)(vol**2, 1.0, vol**2, 0.0, 0.0, *jumps)
        if type(model) not in (Heston, Bates, TermBates):
            raise InputError(
                f"LocalStochasticVol cannot mix {type(model).__name__}. It takes TermBates, Bates, Heston, Merton or "
                "BlackScholes. For a fit, pass fit.model."
            )
        horizon, mixing = domains.POSITIVE.check("horizon", horizon), _MIXING.check("mixing", mixing)
        if any(map(np.ndim, (horizon, mixing, *batched_fields(model).values()))):
            raise InputError("from_model takes one model, one horizon and one mixing, and not a batch. Use jax.vmap.")
        steps = steps or _STEPS * math.ceil(math.sqrt(horizon) - 0.1 if is_concrete(horizon) and horizon > 1 else 1)
        domains.check_count("paths", paths, least=2)
        domains.check_count("steps", steps)
        words = seed_from(key)
        seed = numbers_of(words).concatenate([words >> 16, words & 0xFFFF]).astype(float)
        return LocalStochasticVol(model, mixing, calibrated(paths, steps, model, mixing, horizon, seed), paths, steps)

    def is_valid(self) -> Numeric:
        return is_sound(self.source) & _MIXING.contains(self.mixing) & (self._fitted.ends[-1] > 0)

    @property
    def parts(self) -> tuple[Model, ...]:
        return (self.source,)

    def with_parts(self, parts: Sequence[Model]) -> Self:
        return replace(self, source=parts[0])

    def refitted(self) -> Self:
        inputs = self.source, self.mixing, self._fitted.ends[-1], self._fitted.seed
        return replace(self, _fitted=calibrated(self.paths, self.steps, *inputs))

    @property
    def vol(self) -> Array:
        """Over the whole horizon."""
        return jnp.sqrt(matching_variance(self.source, horizon := self._fitted.ends[-1]) / horizon + 1e-12)

    def with_vol_shift(self, shift: Numeric) -> Self:
        return replace(self, _vol_factor=jnp.maximum(self._vol_factor + shift / self.vol, LEAST_VOL_SHARE))

    def aged(self, elapsed: Numeric) -> Self:
        return replace(self, _age=self._age + elapsed)

    def leverage(self, t: Numeric, log_moneyness: Array) -> Array:
        """L, at the log of the spot over its forward."""
        return self._vol_factor * self._fitted.at(t + self._age, jnp.asarray(log_moneyness))

    @property
    def _mixed(self) -> Any:
        return mixed(self.source, self.mixing).aged(self._age)

    @property
    def step_ends(self) -> Numeric:
        return self._fitted.ends - self._age

    @property
    def period_ends(self) -> Numeric:
        return self._mixed.period_ends

    @property
    def scheduled_moves(self) -> Any:
        return self._mixed.scheduled_moves

    @property
    def bursts(self) -> tuple[Any, Numeric]:
        return self.scheduled_moves, 1 - self.mixing

    def dynamics(self, period: Numeric) -> Dynamics:
        return self._mixed.dynamics(period)

    def jump_families(self, period: Numeric) -> list[Any]:
        return self._mixed.jump_families(period)

    @property
    def factors(self) -> int:
        return self.source.factors

    @property
    def initial_variance(self) -> Numeric:
        return self.source.initial_variance

    def advance(self, state: tuple[Array, ...], t: Array, dt: Array, noise: Noise, **paths: Array) -> Transition:
        return bates_step(self._mixed, state[0], t, dt, noise, self.leverage(t + dt / 2, paths["log_return"]))
