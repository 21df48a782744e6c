"""How far to bump each input of a finite difference. A bump is small beside the nearest feature of the price.

That is the spread of the spot by the next observation, the spread between assets that move together, a barrier, the
next event, or the edge of a parameter's domain. `size` is a bump's share of a parameter.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import parameter_shifts
from jaxopt_pricing.engine.timeline import first_event, first_shock
from jaxopt_pricing.methods.fourier.lewis import matching_variance
from jaxopt_pricing.models.base import Model, declaration, flat_parameters, vol_of, with_parameters
from jaxopt_pricing.numerics.stencils import offsets
from jaxopt_pricing.pytrees import Numeric, replace

SIMULATED = 0.05  # large enough to be quiet. It biases a Greek by under 1%.
_STDS, _WIDEST_STD, _LEAST_VOL = 2.5, 0.3, 0.01  # the spot moves by `size` times the first, in standard deviations
_LEAST_OWN_SHARE = 0.1
_CORRELATION, _RIDGE = 0.4, 1e-6
_TIMES, _RATES = ("expiry", "times", "start", "next_date", "_elapsed", "_age"), ("rate", "dividend_yield", "rates")


def bumps_of(problem: Problem, names: list[Any], size: float) -> Array:
    """(2, names): the offsets of these shifts, for one expiry and model. In a row, spots have an axis of options."""
    problem = lax.stop_gradient(problem)
    model, kinds = problem.model, {name.partition(":")[0].partition(".")[0] for name in names}
    found = {"time": 2 * size * first_event(problem) * np.array([1.0, 2.0])}  # it passes one way
    if kinds & {"spot", "rate", "yield"}:
        shares = _spot_shares(problem, size)
        found |= dict.fromkeys(["rate", "yield"], _rate_bumps(problem, shares, size))
        found |= _by_asset(problem, "spot", _spot_bumps(problem, shares))
    if "vol" in kinds:
        vols = model.vols if problem.assets else vol_of(model)
        found |= _by_asset(problem, "vol", offsets(size * jnp.maximum(vols, 0.05) * _own_shares(problem), vols))
    if "correlation" in kinds:
        pairs = _correlation_bumps(model, size)
        found |= {f"correlation:{i}:{j}": pairs[:, i, j] for i, j in np.ndindex(pairs.shape[1:])}
    if "model" in kinds:
        by_name = _parameter_bumps(model, size)
        found |= {
            shift: by_name[name] if index is None else by_name[name][:, index]
            for shift, (name, index) in parameter_shifts(model).items()
        }
    return jnp.stack([found[name] for name in names], axis=1) if names else jnp.zeros((2, 0))


def leaf_bumps(problem: Problem, size: float) -> list[Array]:
    """The offsets of every number in one option's problem, as `jax.grad` needs them."""
    problem = lax.stop_gradient(problem)
    shares, spot = _spot_shares(problem, size), problem.market.spot

    def of_leaf(path: Any, leaf: Array) -> Array:
        name = getattr(path[-1], "name", "")
        if name in _RATES:
            return _rate_bumps(problem, shares, size).reshape(2, *[1] * leaf.ndim) + jnp.zeros_like(leaf)
        if name in _TIMES:
            return offsets(size * first_event(problem) + 0 * leaf, np.inf if name in ("_elapsed", "_age") else leaf)
        if name == "mixing":
            return offsets(size, leaf, 1 - leaf)
        # A level acts as the spot does. What a contract's own terms mean is unknown, so they are taken for levels.
        scale = jnp.min(spot) + 0 * leaf if name == "amounts" else jnp.where(leaf == 0, 1.0, jnp.abs(leaf))
        bump = shares.min() * scale
        if name in ("barrier", "lower", "upper") and problem.option.dates is None:
            return offsets(bump, *_rooms(leaf - spot, bump, problem.option.is_beyond(spot) & (leaf == spot)))
        return offsets(bump, jnp.where((leaf >= 0) & (leaf < bump), 0.0, np.inf))

    def of_model(bumps: Any, model: Model) -> Any:
        bumps = bumps.with_parts(tuple(map(of_model, bumps.parts, model.parts)))
        if not model.is_multi_asset:
            return with_parameters(bumps, _parameter_bumps(model, size))
        of_vols = {} if model.parts else {"vols": bumps_of(problem, _names(problem, "vol"), size)}
        return replace(bumps, correlation=_correlation_bumps(model, size), **of_vols)  # type: ignore[attr-defined]

    option, market, model = jax.tree.map_with_path(of_leaf, problem)
    return jax.tree.leaves((option, replace(market, spot=_spot_bumps(problem, shares)), of_model(model, problem.model)))


def _names(problem: Problem, kind: str) -> list[str]:
    return [f"{kind}:{asset}" for asset in range(problem.assets)] or [kind]


def _by_asset(problem: Problem, kind: str, bumps: Array) -> dict[str, Array]:
    return dict(zip(_names(problem, kind), bumps.T if problem.assets else [bumps], strict=True))


def _spot_shares(problem: Problem, size: float) -> Array:
    option, _, model = problem
    dates = jnp.append(option.schedule(), option.expiry)
    time = first_shock(problem) if option.style == "barrier" else jnp.min(dates, where=dates > 0, initial=dates[-1])
    if option.style == "asian":  # which is smooth in any one fixing
        time = jnp.mean(dates[: max(option.dates, 1)].clip(0.0)) / 1.5 + 1e-3 * option.expiry
    if problem.assets:
        std = model.vols * jnp.sqrt(time)
    else:
        std = jnp.maximum(vol_of(model), _LEAST_VOL) * jnp.sqrt(time)
        if size >= SIMULATED:  # today's vol may be far below the mean, and jumps leave a narrow peak
            std = jnp.sqrt(std * jnp.sqrt(matching_variance(model, time) + _LEAST_VOL**2 * time))
    return _STDS * size * jnp.clip(std, _LEAST_VOL * jnp.sqrt(time), _WIDEST_STD) * _own_shares(problem)


def _own_shares(problem: Problem) -> Numeric:
    """The share of each asset's noise that the others do not explain."""
    if not problem.assets:
        return 1.0
    return jnp.maximum(lax.rsqrt(jnp.diag(_precision(problem.model.correlation))), _LEAST_OWN_SHARE)


def _precision(correlation: Array) -> Array:
    return jnp.linalg.inv(correlation + _RIDGE * jnp.eye(len(correlation)))


def _spot_bumps(problem: Problem, shares: Array) -> Array:
    """No bump crosses a barrier that is always watched."""
    option, spot = problem.option, problem.market.spot
    rooms: list[Any] = [np.inf, np.inf]
    if option.style == "barrier" and option.dates is None:
        for side, level in option.walls:
            rooms = list(map(jnp.minimum, rooms, _rooms(spot - level, shares * spot, side < 0)))
    return offsets(shares * spot + 0 * jnp.minimum(rooms[0], 0.0), *rooms)


def _rooms(gap: Array, bump: Array, is_above_in_a_tie: Array) -> tuple[Array, Array]:
    """Below and above a value that is `gap` above an edge, up to which the price is smooth."""
    is_near, is_above = jnp.abs(gap) <= bump, (gap > 0) | ((gap == 0) & is_above_in_a_tie)
    return jnp.where(is_near & is_above, 0.0, np.inf), jnp.where(is_near & ~is_above, 0.0, np.inf)


def _rate_bumps(problem: Problem, shares: Array, size: float) -> Array:
    """They move the forward by no more than a bump in the spot would."""
    return offsets(jnp.minimum(size / 20, shares.min() / problem.option.expiry))


def _correlation_bumps(model: Any, size: float) -> Array:
    """Each pair's stays among the correlation matrices, and within what its models can reach."""
    precision, (least, most) = _precision(model.correlation), getattr(model, "limits", (-1.0, 1.0))
    scale = jnp.sqrt(jnp.outer(jnp.diag(precision), jnp.diag(precision)))
    rooms = zip((1, -1), (model.correlation - least, most - model.correlation), strict=True)
    return offsets(
        _CORRELATION * size + 0 * scale,
        *(jnp.minimum(1 / jnp.abs(scale + way * precision), room) for way, room in rooms),
    )


def _parameter_bumps(model: Model, size: float) -> dict[str, Array]:
    found = {}
    for name, value in flat_parameters(model).items():
        declared = declaration(model, name)
        (low, high), domain = declared.get("typical", (0.0, 1.0)), declared.get("domain")
        value = jnp.clip(value, -10 * (high - low) + min(low, 0.0))  # a jump may be to ruin
        rooms = (value - domain.lower, domain.upper - value) if domain else ()
        found[name] = offsets(size * (jnp.minimum(jnp.abs(value), 10 * (high - low)) + 0.1 * (high - low)), *rooms)
    return found
