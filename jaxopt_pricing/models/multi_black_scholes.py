"""Several correlated assets, each with a constant volatility."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.models.base import Model, Step
from jaxopt_pricing.numerics.elementary import epsilon, safe_sqrt
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.numerics.tangents import blind_at_zero
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree, replace

_ROUNDING = 1e-6


@pytree
class MultiBlackScholes(Model):
    """Geometric Brownian motions with these `vols`, and a `correlation` matrix that defaults to the identity.

    Args:
        vols: (..., assets).
        correlation: (assets, assets).

    >>> import jaxopt_pricing as jp
    >>> jp.MultiBlackScholes([0.2, 0.3], [[1, 0.5], [0.5, 1]]).assets
    2
    """

    is_multi_asset = True

    vols: Numeric = domains.within(domains.VOL)
    correlation: Numeric = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not np.ndim(self.vols) or not self.assets:
            raise InputError(f"vols={self.vols} must list one vol for each asset.")
        given = np.eye(self.assets) if self.correlation is None else self.correlation
        self.__dict__["correlation"] = checked_correlation(given, self.assets)

    def is_valid(self) -> Array:
        return is_correlation(self.correlation)

    def with_vol_shift_of(self, asset: int, shift: Numeric) -> "MultiBlackScholes":
        return replace(self, vols=self.vols + shift * jnp.eye(self.assets)[asset])

    @property
    def assets(self) -> int:
        return np.shape(self.vols)[-1]

    @property
    def factors(self) -> int:
        return self.assets

    @property
    def initial_state(self) -> tuple[()]:
        return ()

    @property
    def loadings(self) -> Array:
        """Each asset's exposure to each independent factor."""
        return jnp.asarray(self.vols)[:, None] * cholesky(self.correlation)

    def step(self, variance: Array, dt: Array, noise: Noise) -> Step:
        loadings = self.loadings * jnp.sqrt(dt)
        shocks = sum(loadings[:, [factor]] * normal for factor, normal in enumerate(noise.normal))
        return Step(shocks - jnp.asarray(self.vols)[:, None] ** 2 * dt / 2, variance)


def cholesky(correlation: Numeric) -> Array:
    """A factor that allows a singular matrix."""
    rest, columns = jnp.asarray(correlation), []
    for index in range(len(rest)):
        usable = (pivot := rest[index, index]) > 100 * epsilon()
        column = jnp.where(usable, rest[index], 0.0) / jnp.where(usable, safe_sqrt(pivot), 1.0)
        rest -= jnp.outer(column, column)
        columns.append(column.at[index].add(blind_at_zero(pivot - 100 * epsilon())))
    return jnp.stack(columns, axis=1)


def shortfall(correlation: Numeric, least: float) -> Array:
    """How far its smallest eigenvalue is below the `least`."""
    return jnp.maximum(least - jnp.linalg.eigvalsh(lax.stop_gradient(correlation))[0], 0.0)


def loosened(model: Any, share: Array) -> Any:
    """With its correlation moved this share of the way to none."""
    return replace(model, correlation=(1 - share) * model.correlation + share * jnp.eye(model.assets))


def checked_correlation(given: Numeric, assets: int) -> Numeric:
    matrix = domains.REAL.check("correlation", given)
    if np.shape(matrix) != (assets,) * 2:
        raise InputError(f"correlation must be a {assets} by {assets} matrix, but has shape {np.shape(matrix)}.")
    if is_concrete(matrix):
        for fault, is_present in _faults(np.asarray(matrix), np).items():
            if is_present:
                raise InputError(f"correlation is not a correlation matrix: {fault}.")
    return matrix


def is_correlation(matrix: Numeric) -> Array:
    faults = _faults(lax.stop_gradient(jnp.asarray(matrix)), jnp)
    return jnp.isfinite(matrix).all() & ~jnp.array(list(faults.values())).any()


def _faults(matrix: Numeric, numbers: Numeric) -> dict[str, Numeric]:
    return {
        "it is not symmetric": abs(matrix - matrix.T).max() > _ROUNDING,
        "its diagonal is not all 1": abs(numbers.diag(matrix) - 1).max() > _ROUNDING,
        "an entry lies outside [-1, 1]": abs(matrix).max() > 1 + _ROUNDING,
        "it is not positive semi-definite": numbers.linalg.eigvalsh(matrix)[0] < -_ROUNDING,
    }
