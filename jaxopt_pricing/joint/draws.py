"""How each of several models turns the same few kinds of draw into its own step. Each keeps its own law."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.errors import InputError
from jaxopt_pricing.models.base import Model, Transition, advanced, square_root_of
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.elementary import epsilon, safe_sqrt
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric

_FOR_JUMPS = 3


class Draws(NamedTuple):
    """One asset's, for one step."""

    brownian: Sequence[Array]  # normals: the spot's, and any that is the variance's alone
    others: Noise  # for the jumps, or for whatever else a model draws
    event: Array  # a uniform, for a scheduled move


def counts_of(models: Sequence[Model]) -> tuple[int, int]:
    """How many `brownian` draws, and how many `others`, serve any of them."""
    brownian = [1 + (square_root_of(each) is not None) for each in models]
    others = [
        _FOR_JUMPS if each.jump_families(0) else each.factors - own for each, own in zip(models, brownian, strict=True)
    ]
    return max(brownian), max(others)


def stepped(models: Sequence[Model], draws: Sequence[Draws], state: Any, t: Array, dt: Array, paths: Any) -> Transition:
    steps, states = [], iter(state)
    for asset, (model, own) in enumerate(zip(models, draws, strict=True)):
        own_state, places = tuple(next(states) for _ in model.initial_state), {n: x[asset] for n, x in paths.items()}
        steps.append(advanced(model, own_state, t, dt, _noise(model, own, t, dt), **places))
    returns, likelihood = jnp.stack([step.log_return for step in steps]), sum(step.log_likelihood for step in steps)
    return Transition(returns, tuple(part for step in steps for part in step.state), likelihood)


def _noise(model: Model, draws: Draws, t: Array, dt: Array) -> Noise:
    period, normals = jnp.sum(model.period_ends < t + dt / 2), [draws.brownian[0]]
    if (variance := getattr(model.dynamics(period), "variance", None)) is not None:
        (spots, own), rest = draws.brownian, safe_sqrt(1 - jnp.square(variance.rho))
        normals = [rest * spots - variance.rho * own, variance.rho * spots + rest * own]
    uniforms = [jnp.clip(normal.cdf(each, 12), 1e-7, 1 - 1e-7) for each in normals]
    if not (families := model.jump_families(period)):
        count = model.factors
        return Noise((*normals, *draws.others.normal)[:count], (*uniforms, *draws.others.uniform)[:count])
    counts, size = _ranked_jumps(families, dt, *draws.others.uniform[:_FOR_JUMPS])
    uniforms = [*uniforms, counts[0], draws.event, *counts[1:]][: model.factors]
    return Noise((*normals, *[size] * (model.factors + 1 - len(normals))), tuple(uniforms))


def _ranked_jumps(families: list[Any], dt: Array, rank: Array, first: Array, spare: Array) -> tuple[list[Array], Array]:
    """The uniform for each family's count, and the normal for their size.

    The rarest family takes the ends of the `rank`: its falls the bottom, deepest first, and its rises the top. A
    commoner one takes the ends of what is left. So assets that share a rank jump together, large with large.
    """
    counts, quantile, has_jumped = [], 0.5 + 0 * rank, jnp.zeros(rank.shape, bool)
    for rate, mean, std in families[::-1]:
        chance = jnp.clip(-jnp.expm1(-without_derivative(rate) * lax.stop_gradient(dt)), 1e-30, 1 - epsilon())
        falls = chance * normal.cdf(lax.stop_gradient(jnp.clip(-mean / (std + 1e-12), -8.0, 8.0)))
        is_fall, is_rise = rank < falls, 1 - rank < chance - falls
        jumps = (is_fall | is_rise) & ~has_jumped
        quantile = jnp.where(jumps, jnp.where(is_fall, rank / chance, 1 - (1 - rank) / chance), quantile)
        # A count of at least 1 has a uniform above its chance of 0.
        counts.append(jnp.where(has_jumped, spare, jumps * (1 - chance * (1 - first))))
        rank, has_jumped = (rank - falls) / (1 - chance), has_jumped | jumps
    return counts[::-1], normal_quantile(quantile)


def normal_quantile(uniform: Array) -> Array:
    """In single precision, as all the draws are."""
    odd = jnp.clip((2 * uniform - 1).astype(jnp.float32), -0.9999999, 0.9999999)
    return lax.erf_inv(odd).astype(float) * 2**0.5


@jax.custom_jvp
def without_derivative(value: Numeric) -> Numeric:
    return value


@without_derivative.defjvp
def _refused(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "Paths cannot be differentiated in the correlation or the jump rates of a Joint whose models jump: those "
        "change which jumps come together. Differentiate price, or use greeks."
    )
