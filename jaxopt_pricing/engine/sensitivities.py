"""The Greeks of any differentiable pricer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.contracts.options import Bermudan
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.market import shifted
from jaxopt_pricing.pytrees import Numeric, replace


class Greeks(NamedTuple):
    """Each option's price and sensitivities, per unit and not per percent."""

    price: Array
    delta: Array
    gamma: Array
    theta: Array  # a year, as time passes
    rho: Array
    dividend_rho: Array
    vega: Array  # to `vol`, `sigma` or the square root of `v0`
    vanna: Array
    volga: Array
    charm: Array  # delta's change a year, as time passes
    model: Any  # a model whose fields hold the sensitivity to each parameter
    stderr: Any = None  # from a simulation, the Greeks' standard errors


def moved(problem: Problem, shifts: dict[str, Numeric]) -> Problem:
    """The problem after shifts in "spot", "time", "rate", "yield", "vol", a "model." column, or a basket's `Shifts`."""
    option, market, model = problem
    if "spot" in shifts:
        market = replace(market, spot=market.spot + shifts["spot"])
    if "rate" in shifts:
        market = replace(market, rate=shifted(market.rate, shifts["rate"]))
    if "yield" in shifts:
        market = replace(market, dividend_yield=shifted(market.dividend_yield, shifts["yield"]))
    if "time" in shifts:
        option = replace(option, expiry=option.expiry - shifts["time"])
        if isinstance(option.exercise, Bermudan):
            option = replace(option, exercise=option.exercise.aged(shifts["time"]))
        if market.dividends is not None:
            market = replace(market, dividends=replace(market.dividends, times=market.dividends.times - shifts["time"]))
    if "vol" in shifts:
        model = model.with_vol_shift(shifts["vol"])
    for name in filter(lambda name: ":" in name, shifts):
        kind, *assets = name.split(":")
        one, *other = (jnp.eye(problem.assets)[int(asset)] for asset in assets)
        if kind == "spot":
            market = replace(market, spot=market.spot + shifts[name] * one)
        elif kind == "vol":
            model = replace(model, vols=model.vols + shifts[name] * one)
        else:
            pair = jnp.outer(one, other[0])
            model = replace(model, correlation=model.correlation + shifts[name] * (pair + pair.T))
    changes = {
        name: value + shifts[key] for name, value in model.parameters.items() if (key := f"model.{name}") in shifts
    }
    return Problem(option, market, replace(model, **changes))


def slopes(function: Callable[[Problem], Any], problem: Problem, names: list[str]) -> tuple[Any, dict[str, Any]]:
    """The value of `function` and its derivative along each named shift.

    One shift moves every option at once, and each feels only its own part, so one forward pass serves the whole chain.
    """

    def along(shifts: Array) -> Any:
        return function(moved(problem, dict(zip(names, shifts, strict=True))))

    origin, directions = jnp.zeros(len(names)), jnp.eye(len(names))
    value, tangents = jax.vmap(lambda direction: jax.jvp(along, (origin,), (direction,)), out_axes=(None, 0))(
        directions
    )
    return value, {name: jax.tree.map(lambda t, i=index: t[i], tangents) for index, name in enumerate(names)}


class Shifts(NamedTuple):
    """The names of the shifts behind the Greeks. A basket has a spot and a vol for each asset."""

    spots: list[str]
    vols: list[str]
    others: list[str]

    @classmethod
    def of(cls, problem: Problem) -> "Shifts":
        assets, common = range(problem.assets), ["rate", "yield", "time"]
        if not assets:
            return cls(["spot"], ["vol"], common + [f"model.{name}" for name in problem.model.parameters])
        pairs = [f"correlation:{i}:{j}" for i in assets for j in range(i)]
        return cls([f"spot:{i}" for i in assets], [f"vol:{i}" for i in assets], common + pairs)


def collect(problem: Problem, price: Array, first: dict[str, Array], second: Callable[[str, str], Array]) -> Greeks:
    """The Greeks, from the slope along each shift, and `second`: the slope of a slope along a spot or a vol.

    A basket's per-asset Greeks are lists here, so that every array has the shape of the batch.
    """
    spots, vols, _ = Shifts.of(problem)

    def each(greek: Callable[[str, str], Array]) -> Any:
        found = list(map(greek, spots, vols))
        return found if problem.assets else found[0]

    vega = each(lambda _, vol: first[vol])
    if assets := range(problem.assets):
        pairs = [[first.get(f"correlation:{max(i, j)}:{min(i, j)}", 0 * price) for i in assets] for j in assets]
        model = replace(problem.model, vols=vega, correlation=pairs)
    else:
        model = replace(problem.model, **{name: first[f"model.{name}"] for name in problem.model.parameters})
    return Greeks(
        price=price,
        delta=each(lambda spot, _: first[spot]),
        gamma=each(lambda spot, _: second(spot, spot)),
        theta=first["time"],
        rho=first["rate"],
        dividend_rho=first["yield"],
        vega=vega,
        vanna=each(lambda spot, vol: second(vol, spot)),
        volga=each(lambda _, vol: second(vol, vol)),
        charm=each(lambda spot, _: second("time", spot)),
        model=model,
    )


def differentiate(pricer: Callable[[Problem], Array], problem: Problem) -> Greeks:
    spots, vols, others = Shifts.of(problem)
    price, first = slopes(pricer, problem, others)
    inner, second = slopes(lambda bumped: slopes(pricer, bumped, spots + vols)[1], problem, [*spots, *vols, "time"])
    return collect(problem, price, first | inner, lambda outer, name: second[outer][name])


def differentiate_singly(pricer: Callable[[Problem], Array], problem: Problem) -> Greeks:
    """`differentiate` for Black-Scholes, one derivative at a time. It is the faster for a pricer with no loop."""

    def along(name: str, function: Callable[[Problem], Array]) -> Callable[[Problem], Array]:
        return lambda at: jax.jvp(lambda shift: function(moved(at, {name: shift})), (jnp.zeros(()),), (jnp.ones(()),))[
            1
        ]

    pricer = jax.jit(pricer)
    delta, vega = along("spot", pricer), along("vol", pricer)
    first: list[Callable[[Problem], Array]] = [
        pricer,
        delta,
        along("spot", delta),
        along("time", pricer),
        along("rate", pricer),
        along("yield", pricer),
    ]
    found = [greek(problem) for greek in [*first, vega, along("vol", delta), along("vol", vega), along("time", delta)]]
    return Greeks._make([*found, replace(problem.model, vol=found[6]), None])
