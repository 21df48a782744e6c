"""The Greeks of any differentiable pricer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.domains import domains_of
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.market import Driftless, shifted
from jaxopt_pricing.models.base import flat_parameters, with_parameters
from jaxopt_pricing.numerics.batching import stored
from jaxopt_pricing.pytrees import Numeric, replace


class Greeks(NamedTuple):
    """Each option's price and sensitivities, per unit and not per percent.

    Each array has the shape of the options. A slope in a parameter with an axis of its own has that axis last.

    >>> import jaxopt_pricing as jp
    >>> call = jp.Option(100, 1, "call"), jp.Market(100, 0.05)
    >>> print(f"{jp.greeks(*call, jp.BlackScholes(0.2)).model.vol:.2f}")
    37.52
    """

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
    """The problem after shifts in "spot", "time", "rate", "yield", "vol" or any of its other `Shifts`."""
    option, market, model = problem
    if "spot" in shifts:
        market = replace(market, spot=market.spot + shifts["spot"])
    if "rate" in shifts:
        market = replace(market, rate=shifted(market.rate, shifts["rate"]))
    if (income := "rate" if isinstance(market, Driftless) else "yield") in shifts:
        market = replace(market, dividend_yield=shifted(market.dividend_yield, shifts[income]))
    if "time" in shifts:
        option, model = option.aged(shifts["time"]), model.aged(shifts["time"])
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
    values = flat_parameters(model)
    for shift, (name, index) in parameter_shifts(model).items():
        if shift in shifts:
            values[name] += shifts[shift] * (1 if index is None else np.arange(len(values[name])) == index)
    return Problem(option, market, with_parameters(model, values))


def parameter_shifts(model: Any) -> dict[str, tuple[str, int | None]]:
    """A shift for each number in the model: the parameter's name, and the index along any axis of its own."""
    batched = domains_of(type(model))
    found: dict[str, tuple[str, int | None]] = {}
    for name, value in flat_parameters(model).items():
        if name in batched or np.ndim(value) != 1:
            found[f"model.{name}"] = name, None
        else:
            found |= {f"model.{name}[{index}]": (name, index) for index in range(len(value))}
    return found


def model_shifted(model: Any, shifts: Array) -> Any:
    """The model after a vector of shifts, in the order of `parameter_shifts`."""
    values = flat_parameters(model)
    return with_parameters(model, {name: values[name] + part for name, part in by_parameter(model, shifts).items()})


def by_parameter(model: Any, stacked: Array) -> dict[str, Array]:
    """An array whose first axis follows `parameter_shifts`, split by name. A parameter's own axis goes last."""
    places: dict[str, list[int]] = {}
    vectors = set()
    for place, (name, index) in enumerate(parameter_shifts(model).values()):
        places.setdefault(name, []).append(place)
        vectors |= set() if index is None else {name}
    return {
        name: jnp.moveaxis(stacked[at[0] : at[-1] + 1], 0, -1) if name in vectors else stacked[at[0]]
        for name, at in places.items()
    }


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
            return cls(["spot"], ["vol"], common + list(parameter_shifts(problem.model)))
        pairs = [f"correlation:{i}:{j}" for i in assets for j in range(i)]
        return cls([f"spot:{i}" for i in assets], [f"vol:{i}" for i in assets], common + pairs)


def collect(problem: Problem, price: Array, first: dict[str, Array], second: Callable[[str, str], Array]) -> Greeks:
    """The Greeks, from the slope along each shift, and `second`: the slope of a slope along a spot or a vol.

    A basket's per-asset Greeks are lists here, and `model` is a dict, so that every array has the shape of the batch.
    """
    spots, vols, _ = Shifts.of(problem)

    def each(greek: Callable[[str, str], Array]) -> Any:
        found = list(map(greek, spots, vols))
        return found if problem.assets else found[0]

    vega = each(lambda _, vol: first[vol])
    if assets := range(problem.assets):
        pairs = [[first.get(f"correlation:{max(i, j)}:{min(i, j)}", 0 * price) for i in assets] for j in assets]
        model = {"vols": vega, "correlation": pairs}
    else:
        model = {}
        for shift, (name, index) in parameter_shifts(problem.model).items():
            if shift in first:
                model[name] = first[shift] if index is None else [*model.get(name, []), first[shift]]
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


def greeks_of_expansion(price_near: Callable[[dict[str, Array]], Array], problem: Problem, names: list[str]) -> Greeks:
    """The Greeks of a cheap stand-in for a pricer, which takes shifts in the spot, the vol, the time and `names`."""
    names = ["spot", "vol", "time", *names]
    pairs = [("spot", "spot"), ("spot", "vol"), ("vol", "vol"), ("spot", "time"), *((name, name) for name in names[3:])]
    unit, origin = dict(zip(names, np.eye(len(names)), strict=True)), jnp.zeros(len(names))

    def derivatives(outer: Array, inner: Array) -> Any:
        def slope(at: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda shifts: price_near(dict(zip(names, shifts, strict=True))), (at,), (inner,))

        (price, first), (_, second) = jax.jvp(slope, (origin,), (outer,))
        return price, first, second

    directions = (jnp.asarray(np.array([unit[pair[side]] for pair in pairs])) for side in (0, 1))
    price, first, second = stored(jax.vmap(derivatives, out_axes=(None, 0, 0))(*directions))
    slope_of = dict.fromkeys(["rate", "yield"], 0 * price) | {pair[1]: first[at] for at, pair in enumerate(pairs)}
    return collect(problem, price, slope_of, lambda name, along: second[pairs.index((along, name))])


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
    return Greeks._make([*found, {"vol": found[6]}, None])
