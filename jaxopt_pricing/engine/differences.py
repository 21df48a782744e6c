"""Greeks by central differences, for a pricer that is too large to differentiate, or whose payoff jumps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks, collect, moved, parameter_shifts
from jaxopt_pricing.engine.solution import Wanted
from jaxopt_pricing.engine.timeline import first_event
from jaxopt_pricing.models.base import declaration, flat_parameters, vol_of
from jaxopt_pricing.numerics.branching import where_needed

_RESPONSIVE_BUMP = 2.5  # when the parameters follow the spot, a simulation's paths differ more, and gamma is noisier


def differenced_greeks(
    price_at: Callable[[Problem, Problem], Array], problem: Problem, wanted: Wanted, size: float
) -> Greeks:
    """From `price_at(bumped, problem)`, for options with one expiry and model. `size` is a bump's relative size.

    The pricer takes its grids and its random numbers from its second argument, and is compiled once.
    """
    option, market, model = problem
    vol, first = jnp.maximum(vol_of(model), 0.05), first_event(problem)
    share = 2 * size * jnp.minimum(vol * (option.expiry * first) ** 0.25, 0.3)
    sizes: dict[str, Any] = {"vol": size * vol, "time": 2 * size * first, "rate": size / 20, "yield": size / 20}
    if response := getattr(market, "response", None):
        share, sizes["time"] = _RESPONSIVE_BUMP * share, jnp.minimum(sizes["time"], response.longest_time)
    spot = share * market.spot
    inputs = [name for name in sizes if wanted.moves(name)]
    names, up = inputs, jnp.array([sizes[name] for name in inputs], float)
    down = -up
    if wanted.moves("model"):
        names = inputs + list(parameter_shifts(model))
        down, up = map(jnp.append, (down, up), _parameter_bumps(problem, size))

    def bumped(shifts: Array) -> Problem:
        of_model = {"model": shifts[len(inputs) :]} if wanted.moves("model") else {}
        return moved(problem, dict(zip(inputs, shifts, strict=False)) | of_model)

    @jax.jit
    def prices(shifts: Array) -> Array:
        def near(way: Array) -> Problem:
            if response:
                return response.after(problem, dict(zip(inputs, shifts, strict=True)) | {"spot": way * share})
            return moved(bumped(shifts), {"spot": way * spot})

        ways = np.array([0.0, -1.0, 1.0] if wanted.moves("spot") else [0.0])
        return jax.vmap(lambda way: price_at(near(way), problem))(ways)

    def is_felt(shifts: Array) -> Array | bool:
        """A period that starts after the expiry moves nothing."""
        if not (len(model.period_ends) and model.has_exponent):
            return True
        before, after = (
            each.characteristic_exponent(jnp.array(1 - 0.5j), option.expiry) for each in (model, bumped(shifts).model)
        )
        return (before != after) | shifts[: len(inputs)].any()

    def scenario(base: Array, shifts: Array) -> tuple[Array, Array]:
        is_base = ~shifts.any()
        found = where_needed(is_base | is_felt(shifts), lambda: prices(shifts), base)
        return jnp.where(is_base, found, base), found

    scenarios = jnp.concatenate([0 * up[None], jnp.diag(down), jnp.diag(up)])
    base, found = lax.scan(scenario, jnp.zeros_like(jax.eval_shape(prices, up)), scenarios)
    below, above = jnp.split(found[1:], 2)

    def derivative(name: str, along: str | None = None) -> Array:
        if name == "spot":
            return (base[1] + base[2] - 2 * base[0]) / spot**2 if along else (base[2] - base[1]) / (2 * spot)
        at = names.index(name)
        if along == "vol":
            return (above[at, 0] + below[at, 0] - 2 * base[0]) / up[at] ** 2
        change = (above[at] - below[at]) / (up[at] - down[at])
        return (change[2] - change[1]) / (2 * spot) if along else change[0]

    return collect(problem, wanted, base[0], derivative)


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
