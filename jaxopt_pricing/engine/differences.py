"""Greeks by central differences, for a pricer that is too large to differentiate, or whose payoff jumps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks, collect, model_shifted, moved, parameter_shifts
from jaxopt_pricing.engine.timeline import first_event
from jaxopt_pricing.models.base import declaration, flat_parameters, vol_of
from jaxopt_pricing.numerics.batching import where_needed

_MARKET = "vol", "time", "rate", "yield"


def differenced_greeks(price_at: Callable[[Problem, Problem], Array], problem: Problem, size: float) -> Greeks:
    """From `price_at(bumped, problem)`, for options with one expiry and model. `size` is a bump's relative size.

    The pricer takes its grids and its random numbers from its second argument, and is compiled once.
    """
    option, market, model = problem
    vol, first = jnp.maximum(vol_of(model), 0.05), first_event(problem)
    spot = 2 * size * jnp.minimum(vol * (option.expiry * first) ** 0.25, 0.3) * market.spot
    down, up = _parameter_bumps(problem, size)
    common = jnp.stack([size * vol, 2 * size * first, size / 20, size / 20])
    down, up = jnp.append(-common, down), jnp.append(common, up)

    def prices(shifts: Array) -> Array:
        near = moved(problem, dict(zip(_MARKET, shifts, strict=False)))
        near = near._replace(model=model_shifted(near.model, shifts[len(_MARKET) :]))
        return jax.vmap(lambda way: price_at(moved(near, {"spot": way * spot}), problem))(np.array([0.0, -1.0, 1.0]))

    def exponent(shifts: Array) -> Array:
        return model_shifted(model, shifts[len(_MARKET) :]).characteristic_exponent(jnp.array(1 - 0.5j), option.expiry)

    def leg(base: Array, shifts: Array) -> tuple[Array, Array]:
        # A period that starts after the expiry moves nothing.
        is_base, is_felt = ~shifts.any(), (exponent(shifts) != exponent(0 * shifts)) | shifts[: len(_MARKET)].any()
        found = where_needed(is_base | is_felt, lambda: prices(shifts), base)
        return jnp.where(is_base, found, base), found

    prices, scenarios = jax.jit(prices), jnp.concatenate([0 * up[None], jnp.diag(down), jnp.diag(up)])
    base, found = lax.scan(leg, jnp.zeros_like(jax.eval_shape(prices, up)), scenarios)
    below, above = jnp.split(found[1:], 2)
    names = [*_MARKET, *parameter_shifts(model)]
    slopes = {name: (above[at] - below[at]) / (up[at] - down[at]) for at, name in enumerate(names)}

    def by_spot(values: Array) -> Array:
        return (values[2] - values[1]) / (2 * spot)

    seconds = {
        ("spot", "spot"): (base[1] + base[2] - 2 * base[0]) / spot**2,
        ("vol", "vol"): (above[0, 0] + below[0, 0] - 2 * base[0]) / up[0] ** 2,
        **{(name, "spot"): by_spot(slopes[name]) for name in ("vol", "time")},
    }
    firsts = {name: slope[0] for name, slope in slopes.items()} | {"spot": by_spot(base)}
    return collect(problem, base[0], firsts, lambda name, along: seconds[name, along])


def _parameter_bumps(problem: Problem, size: float) -> tuple[Array, Array]:
    """Down and up, in the order of `parameter_shifts`. Neither leaves the parameter's domain."""
    downs, ups = [jnp.zeros(0)], [jnp.zeros(0)]
    for name, value in flat_parameters(problem.model).items():
        declared, value = declaration(problem.model, name), jnp.ravel(value)
        low, high = declared.get("typical", (0.0, 1.0))
        bump = size * (jnp.minimum(jnp.abs(value), 10 * (high - low)) + 0.1 * (high - low))
        lower, upper = (
            getattr(declared.get("domain"), end, far) for end, far in [("lower", -np.inf), ("upper", np.inf)]
        )
        downs.append(-jnp.fmin(bump, 0.9 * (value - lower)))
        ups.append(jnp.fmin(bump, 0.9 * (upper - value)))
    return jnp.concatenate(downs), jnp.concatenate(ups)
