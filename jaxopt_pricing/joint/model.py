"""Several underlyings, each under a model of its own."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.batches.programs import Program
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.joint.draws import Draws, counts_of, stepped, without_derivative
from jaxopt_pricing.joint.pilot import Together, response_of
from jaxopt_pricing.joint.ties import Ties, ties_for
from jaxopt_pricing.models.base import Model, Transition, batched_fields, is_sound, schedule, vol_of
from jaxopt_pricing.models.multi_black_scholes import checked_correlation, cholesky, is_correlation
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, is_concrete, known_values, pytree, replace

_MOST_MISS = 0.015  # in a correlation: about twice the pilot's own error
_WAY_OUT = "Join LocalStochasticVol.from_model of each with a lower mixing, or LocalVol: those reach further."


@pytree
class Joint(Together):
    """Any `models` of one asset, tied together. Each keeps its own law, and so its own vanilla prices.

    Args:
        correlation: of the log returns, as a number or a matrix. The spots, the variances and the jumps are all tied,
            as closely as it takes. Scheduled moves are not, unless two models have the very same ones.
        horizon: the years over which the returns have that correlation. `return_correlation` gives it over others.

    Unless every model is Black-Scholes, a short simulation finds the ties, to about 0.01 in the correlation. One that
    the models cannot reach is refused. For a model of your own, the first draw is taken to be its spot's.

    >>> import jax, jaxopt_pricing as jp
    >>> model = jp.Joint([jp.BlackScholes(0.2), jp.Heston(0.04, 2, 0.04, 0.5, -0.7)], 0.5)
    >>> market = jp.Market.joint([jp.Market(100, 0.05), jp.Market(50, 0.05, 0.02)])
    >>> jp.simulate(market, model, [0.5, 1], 1000, key=jax.random.key(0)).spot.shape
    (1000, 2, 2)
    """

    vol_is_state = False

    models: Any = schedule()
    correlation: Numeric = 0.0
    horizon: dataclasses.InitVar[Numeric] = 1.0
    _fitted: Any = dataclasses.field(default=None, init=False, repr=False)  # the pilot's `Response`
    _ties: Any = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self, horizon: Numeric) -> None:  # type: ignore[override]
        models = tuple(self.models) if isinstance(self.models, list | tuple) else ()
        if not models or not all(isinstance(each, Model) and not each.is_multi_asset for each in models):
            raise InputError("Joint needs a list of models of one asset each. For a fit, pass fit.model.")
        if any(np.ndim(value) for each in models for value in batched_fields(each).values()):
            raise InputError("Each of a Joint's models must be one model, and not a batch. Use jax.vmap.")
        given, unit = domains.REAL.check("correlation", self.correlation), np.eye(len(models))
        matrix = given if np.ndim(given) else unit + (1 - unit) * given
        self.__dict__.update(models=models, correlation=checked_correlation(matrix, len(models)))
        if np.ndim(horizon := domains.POSITIVE.check("horizon", horizon)):
            raise InputError("horizon must be one number of years.")
        if len(models) > 1 and not (self.exact_steps or self.without_paths()):
            has_negative = (known := known_values(matrix)) is None or bool(np.min(np.asarray(known)) < 0)
            self.__dict__["_fitted"] = response_of(known_values(models) or models, horizon, has_negative)
            if is_concrete(self._fitted, matrix, horizon):
                self._check_reach(horizon)

    def _check_reach(self, horizon: float) -> None:
        asked, over = np.asarray(self.correlation), f"over {horizon:g} year{'s' * (horizon != 1)}"
        limits = np.clip(asked, *self.limits)
        if (misses := np.abs(limits - asked)).max() > _MOST_MISS:
            i, j = np.unravel_index(misses.argmax(), misses.shape)
            raise InputError(
                f"The log returns of models {i} and {j} cannot have a correlation of {asked[i, j]:g} {over}. Their "
                f"variances and jumps differ, so the furthest that they reach is {limits[i, j]:.2f}. {_WAY_OUT}"
            )
        achieved = np.asarray(_ties_for(asked, self._fitted).achieved)
        if not (misses := np.abs(achieved - asked)).max() <= _MOST_MISS:
            i, j = np.unravel_index(misses.argmax(), misses.shape)
            raise InputError(
                f"Each pair of these models can have its correlation {over}, but not all at once: models {i} and {j} "
                f"reach {achieved[i, j]:.2f}, and not {asked[i, j]:g}. {_WAY_OUT}"
            )

    @property
    def limits(self) -> tuple[Numeric, Numeric]:
        """The least and the most correlation that each pair can have. The least is measured only if one is negative."""
        if (response := self._fitted) is None:
            return -np.ones((self.assets,) * 2), np.ones((self.assets,) * 2)
        return response.bend[0] - response.linear[0], response.bend[1] + response.linear[1]

    def is_valid(self) -> Array:
        checks = [is_correlation(self.correlation), *map(is_sound, self.models)]
        if self._fitted is not None:
            asked, response = jax.lax.stop_gradient((self.correlation, self._fitted))
            limits = jnp.array([ties_for(asked, response).achieved, jnp.clip(asked, *self.limits)])
            checks.append((jnp.abs(limits - asked) <= 1.01 * _MOST_MISS).all())
        return functools.reduce(jnp.logical_and, checks)

    @property
    def assets(self) -> int:
        return len(self.models)

    @property
    def vols(self) -> Array:
        return jnp.stack([jnp.maximum(vol_of(each), 0.05) for each in self.models])

    @property
    def exact_steps(self) -> bool:  # type: ignore[override]
        return all(each.is_lognormal for each in self.models)

    @property
    def has_pathwise_derivatives(self) -> bool:
        return not counts_of(self.models)[1]

    @property
    def factors(self) -> int:
        """For each asset: its Brownian motions, and if any model jumps, its other draws, its event's and its choice."""
        brownian, others = counts_of(self.models)
        return self.assets * (brownian + (others and others + 2))

    def with_parts(self, parts: Sequence[Model]) -> Self:
        return replace(self, models=tuple(parts))

    def refitted(self) -> Self:
        return self.with_parts([each.refitted() for each in self.models])

    def with_vol_shift_of(self, asset: int, shift: Numeric) -> Self:
        return self.with_parts(
            [each.with_vol_shift(shift) if at == asset else each for at, each in enumerate(self.models)]
        )

    def aged(self, elapsed: Numeric) -> Self:
        return self.with_parts([each.aged(elapsed) for each in self.models])

    def without_paths(self) -> str | None:
        return next(filter(None, (each.without_paths() for each in self.models)), None)

    def ready(self) -> Self:
        if self._fitted is None:
            return replace(self, _ties=Ties(cholesky(self.correlation)[None], self.correlation, self.correlation))
        correlation = self.correlation if self.has_pathwise_derivatives else without_derivative(self.correlation)
        return replace(self, _ties=ties_for(correlation, jax.lax.stop_gradient(self._fitted)))

    def advance(self, state: tuple[Array, ...], t: Array, dt: Array, noise: Noise, **paths: Array) -> Transition:
        (loadings, chances, _), (brownian, others) = self._ties or self.ready()._ties, counts_of(self.models)
        draws: list[Draws] = []
        for asset in range(self.assets):
            normals, uniforms = (view[asset :: self.assets][brownian:] for view in noise)
            motions: list[Any] = [
                sum(loadings[kind, asset, at] * noise.normal[kind * self.assets + at] for at in range(asset + 1))
                for kind in range(brownian)
            ]
            own = Draws(motions, Noise(normals[:others], uniforms[:others]), uniforms[others] if others else motions[0])
            for at, earlier in enumerate(draws * bool(others)):
                place = uniforms[-1] - jnp.abs(chances[asset, :at]).sum()
                is_taken = (place > 0) & (place <= jnp.abs(chances[asset, at]))
                own = _shared(own, earlier, is_taken, chances[asset, at] < 0, self._fitted.same_events[asset, at] > 0.5)
            draws.append(own)
        return stepped(self.models, draws, state, t, dt, paths)


_ties_for = Program(ties_for)


def _shared(own: Draws, earlier: Draws, is_taken: Array, is_mirrored: Array, is_same_name: Array) -> Draws:
    def chosen(is_taken: Array, middle: float, mine: Array, theirs: Array) -> Array:
        return jnp.where(is_taken, jnp.where(is_mirrored, 2 * middle - theirs, theirs), mine)

    views = zip((0.0, 0.5), own.others, earlier.others, strict=True)
    others = (tuple(map(functools.partial(chosen, is_taken, middle), *pair)) for middle, *pair in views)
    return Draws(own.brownian, Noise(*others), chosen(is_taken & is_same_name, 0.5, own.event, earlier.event))
