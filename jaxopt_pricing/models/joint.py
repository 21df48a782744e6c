"""Several underlyings, each under a model of its own."""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.models.base import Model, Transition, advanced, batched_fields, schedule, vol_of
from jaxopt_pricing.models.multi_black_scholes import checked_correlation, cholesky, is_correlation
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, pytree, replace


@pytree
class Joint(Model):
    """Any `models` of one asset, tied together. Each keeps its own law, and so its own vanilla prices.

    `correlation`, a number or a matrix, is that of the spots' Brownian motions W. A variance is driven by
    rho W + sqrt(1 - rho^2) Y, with a Y of its own. Jumps are independent, so returns are less correlated than that:
    see `return_correlation`. For a model of your own, the first draw is taken to be its spot's.

    >>> import jax, jaxopt_pricing as jp
    >>> model = jp.Joint([jp.BlackScholes(0.2), jp.Heston(0.04, 2, 0.04, 0.5, -0.7)], 0.5)
    >>> market = jp.Market.joint([jp.Market(100, 0.05), jp.Market(50, 0.05, 0.02)])
    >>> jp.simulate(market, model, [0.5, 1], 1000, key=jax.random.key(0)).spot.shape
    (1000, 2, 2)
    """

    is_multi_asset, vol_is_state = True, False

    models: Any = schedule()
    correlation: Numeric = 0.0

    def __post_init__(self) -> None:
        models = tuple(self.models) if isinstance(self.models, list | tuple) else ()
        if not models or not all(isinstance(each, Model) and not each.is_multi_asset for each in models):
            raise InputError("Joint needs a list of models of one asset each. For a fit, pass fit.model.")
        if any(np.ndim(value) for each in models for value in batched_fields(each).values()):
            raise InputError("Each of a Joint's models must be one model, and not a batch. Use jax.vmap.")
        given, unit = domains.REAL.check("correlation", self.correlation), np.eye(len(models))
        matrix = given if np.ndim(given) else unit + (1 - unit) * given
        self.__dict__.update(models=models, correlation=checked_correlation(matrix, len(models)))

    def is_valid(self) -> Array:
        checks = [is_correlation(self.correlation)]
        for each in self.models:
            checks += [domain.contains(getattr(each, name)) for name, domain in domains.domains_of(type(each)).items()]
            checks += [each.is_valid(), domains.vectors_are_valid(each)]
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
    def factors(self) -> int:
        return sum(map(_draws, self.models))

    @property
    def initial_state(self) -> tuple[Numeric, ...]:
        return tuple(part for each in self.models for part in each.initial_state)

    @property
    def period_ends(self) -> Numeric:
        """Every model's, and the times of their moves, in no order."""
        moves = (each.scheduled_moves.times for each in self.models if each.scheduled_moves is not None)
        return jnp.concatenate([*(each.period_ends for each in self.models), *moves])

    def with_vol_shift_of(self, asset: int, shift: Numeric) -> Self:
        models = (each.with_vol_shift(shift) if at == asset else each for at, each in enumerate(self.models))
        return replace(self, models=tuple(models))

    def aged(self, elapsed: Numeric) -> Self:
        return replace(self, models=tuple(each.aged(elapsed) for each in self.models))

    def without_paths(self) -> str | None:
        return next(filter(None, (each.without_paths() for each in self.models)), None)

    def advance(self, state: tuple[Array, ...], t: Array, dt: Array, noise: Noise, **paths: Array) -> Transition:
        loadings, steps, states = cholesky(self.correlation), [], iter(state)
        firsts = np.cumsum([0, *map(_draws, self.models)])
        for asset, model in enumerate(self.models):
            normals, uniforms = (list(draws[firsts[asset] : firsts[asset + 1]]) for draws in noise)
            normals[0] = jnp.asarray(sum(loadings[asset, at] * noise.normal[firsts[at]] for at in range(asset + 1)))
            dynamics = model.dynamics(jnp.sum(model.period_ends < t + dt / 2))
            if dynamics is not None and dynamics.variance is not None:
                (spots, own), rho = normals[:2], dynamics.variance.rho
                rest = safe_sqrt(1 - jnp.square(rho))
                normals[:2] = rest * spots - rho * own, rho * spots + rest * own
                uniforms[1] = _uniform(normals[1])
            uniforms[0] = _uniform(normals[0])
            own_state, places = (
                tuple(next(states) for _ in model.initial_state),
                {n: x[asset] for n, x in paths.items()},
            )
            steps.append(advanced(model, own_state, t, dt, Noise(tuple(normals), tuple(uniforms)), **places))
        returns, likelihood = jnp.stack([step.log_return for step in steps]), sum(step.log_likelihood for step in steps)
        return Transition(returns, tuple(part for step in steps for part in step.state), likelihood)


def _draws(model: Model) -> int:
    """A model that jumps gets one to spare, so that the jumps' sizes are its own."""
    return model.factors + hasattr(model, "jump_rate")


def _uniform(draw: Array) -> Array:
    return jnp.clip(normal.cdf(draw, 12), 1e-7, 1 - 1e-7)
