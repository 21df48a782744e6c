"""Greeks by central differences, for several assets. Every bump of the spots shares one set of paths."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.batches.blocks import map_blocks
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.response import on_same_dates
from jaxopt_pricing.engine.sensitivities import Greeks, collect, has_cross_gammas, moved, shift_names
from jaxopt_pricing.engine.solution import Wanted
from jaxopt_pricing.engine.timeline import first_event
from jaxopt_pricing.models.multi_black_scholes import is_correlation
from jaxopt_pricing.pytrees import Numeric, replace

_CORRELATION_BUMP = 0.02
_SCENARIOS_AT_ONCE = 15


def joint_greeks(
    price_at: Callable[[Problem, Problem], Array], problem: Problem, wanted: Wanted, size: float
) -> Greeks:
    """As `differenced_greeks`."""
    (option, market, model), assets = problem, range(problem.assets)
    names = shift_names(problem, *(name for name in ("vol", "time", "rate", "yield", "model") if wanted.moves(name)))
    names = [
        name for name in names if wanted.moves("vol") or not (name.startswith("vol") and has_cross_gammas(problem))
    ]
    responses = getattr(market, "response", None)
    times = [2 * size * first_event(problem), *(each.longest_time for each in responses or () if each)]
    sizes = {f"vol:{asset}": size * model.vols[asset] for asset in assets}
    sizes |= {"time": functools.reduce(jnp.minimum, times), "rate": size / 20, "yield": size / 20}
    bumps = {name: sizes.get(name, _CORRELATION_BUMP) for name in names}
    spots = 3 * size * jnp.minimum(model.vols * jnp.sqrt(option.expiry), 0.3) * market.spot
    unit, pairs = np.eye(problem.assets), list(itertools.combinations(assets, 2)) * ("gamma" in (wanted.greeks or ()))
    ways = np.array([*unit, *(unit[i] + unit[j] for i, j in pairs)])[: None if wanted.moves("spot") else 0]

    around = np.vstack([0 * unit[0], ways, -ways])

    def price(shifts: dict[str, Array], way: Numeric = around[0]) -> Array:
        shifts = shifts | {f"spot:{i}": way[i] * spots[i] for i in assets}
        near = _responded(problem, shifts) if responses else moved(problem, shifts)
        # A bump out of the correlation matrices has no price.
        return jnp.where(is_correlation(near.model.correlation), price_at(near, problem), jnp.nan)

    def both_ways(group: list[str]) -> dict[str, Array]:
        """Each name's shift, in scenarios that bump each in turn up, and then each down."""
        steps = jnp.diag(jnp.array([bumps[name] for name in group], float))
        return dict(zip(group, jnp.hstack([steps, -steps]), strict=True))

    def at_once(group: list[str], has_ways: bool) -> Array:
        """What a group's bumps leave alone, such as the random numbers and the jumps, is computed once for all."""
        each = around if has_ways else around[:1]

        def prices(shifts: dict[str, Array]) -> Array:
            return jax.vmap(lambda way: price(shifts, way))(each) if has_ways else price(shifts)[None]

        if group == ["time"]:  # which moves the steps, so that nothing is shared
            return lax.map(prices, both_ways(group))
        return map_blocks(jax.vmap(prices), both_ways(group), max(_SCENARIOS_AT_ONCE // len(each), 2))

    # The spots and the rates leave the models' own paths alone.
    rates = [name for name in names if name in ("rate", "yield")]
    shifts = {name: jnp.append(np.zeros(len(around)), each) for name, each in both_ways(rates).items()}
    first = jax.vmap(price)(shifts, np.pad(around, ((0, 2 * len(rates)), (0, 0))))
    base, groups = first[: len(around)], [(rates, first[len(around) :, None])]
    for group, greek in [([name for name in names if ":" in name], "vanna"), (["time"] * ("time" in names), "charm")]:
        groups += [(group, at_once(group, greek in (wanted.greeks or ())))] if group else []
    up = {name: found[at] for group, found in groups for at, name in enumerate(group)}
    down = {name: found[len(group) + at] for group, found in groups for at, name in enumerate(group)}

    def curvature(way: int) -> Array:
        return base[1 + way] + base[1 + len(ways) + way] - 2 * base[0]

    def delta_of(values: Array, asset: int) -> Array:
        return (values[1 + asset] - values[1 + len(ways) + asset]) / (2 * spots[asset])

    def derivative(name: str, along: str | None = None) -> Array:
        i, j = (int(each.rpartition(":")[2]) if each and each.startswith("spot") else -1 for each in (name, along))
        if i >= 0 and (along is None or i == j):
            return curvature(i) / spots[i] ** 2 if along else delta_of(base, i)
        if i >= 0:
            return (curvature(len(unit) + pairs.index((min(i, j), max(i, j)))) - curvature(i) - curvature(j)) / (
                2 * spots[i] * spots[j]
            )
        bump = bumps[name]
        if along == name:
            return (up[name][0] + down[name][0] - 2 * base[0]) / bump**2
        middle = base[: len(up[name])]
        one_sided = jnp.where(jnp.isnan(up[name]), middle - down[name], up[name] - middle)
        change = jnp.where(jnp.isnan(up[name] + down[name]), one_sided, (up[name] - down[name]) / 2) / bump
        return delta_of(change, j) if along else change[0]

    return collect(problem, wanted, base[0], derivative)


def _responded(problem: Problem, shifts: dict[str, Array]) -> Problem:
    """Each asset's parameters respond to its own spot and vol."""
    responses = problem.market.response  # type: ignore[attr-defined]
    taken = {f"vol:{asset}" for asset, response in enumerate(responses) if response}
    option, market, joint = moved(problem, {name: shift for name, shift in shifts.items() if name not in taken})

    def own(asset: int) -> dict[str, Array]:
        share = shifts[f"spot:{asset}"] / problem.market.spot[asset]
        return shifts | {"spot": share, "vol": shifts.get(f"vol:{asset}", jnp.zeros(()))}

    models = tuple(
        response.applied(model, problem.option.expiry, own(asset)) if response else model
        for asset, (model, response) in enumerate(zip(joint.models, responses, strict=True))
    )
    parts = tuple(on_same_dates(part, shifts) for part in market.parts)  # type: ignore[attr-defined]
    return Problem(option, replace(on_same_dates(market, shifts), parts=parts), replace(joint, models=models))
