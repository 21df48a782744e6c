"""The Greeks of any differentiable pricer."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.domains import domains_of
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.solution import DERIVATIVES, Solution, Wanted
from jaxopt_pricing.market import Driftless, shifted
from jaxopt_pricing.models.base import Model, flat_parameters, with_parameters
from jaxopt_pricing.numerics.branching import optimisation_barrier
from jaxopt_pricing.pytrees import Numeric, numbers_of, replace

# Past this many derivatives, one reverse pass is cheaper than a forward pass for each.
FORWARD_PASSES = 14


class Greeks(NamedTuple):
    """Each option's price and sensitivities, per unit and not per percent.

    Each array has the shape of the options. The sensitivity to a parameter with an axis of its own has that axis last.
    A field that was not asked for is None.

    >>> import jaxopt_pricing as jp
    >>> call = jp.Option(100, 1, "call"), jp.Market(100, 0.05)
    >>> print(f"{jp.greeks(*call, jp.BlackScholes(0.2)).model.vol:.2f}")
    37.52
    """

    price: Array
    delta: Numeric = None
    gamma: Numeric = None
    theta: Numeric = None  # a year, as time passes
    rho: Numeric = None
    dividend_rho: Numeric = None
    vega: Numeric = None  # to `vol`, `sigma` or the square root of `v0`
    vanna: Numeric = None
    volga: Numeric = None
    charm: Numeric = None  # delta's change a year, as time passes
    model: Any = None  # a model whose fields hold the sensitivity to each parameter
    stderr: Any = None  # from a simulation, the Greeks' standard errors

    def to_dict(self) -> dict[str, np.ndarray]:
        """Flat columns for a DataFrame, with a row for each option: `delta`, `d_kappa`, `d_xi[2]`, `price_stderr`."""
        fields = {name: getattr(self, name) for name in self._fields[:-2] if getattr(self, name) is not None}
        if self.model is not None:
            fields |= {f"d_{name}": value for name, value in flat_parameters(self.model).items()}
        columns = {}
        for name, values in fields.items():
            values = np.asarray(values)
            for place in np.ndindex(values.shape[np.ndim(self.price) :]):
                columns[f"{name}{list(place) or ''}"] = values[(..., *place)].ravel()
        errors = {} if self.stderr is None else self.stderr.to_dict()
        return columns | {f"{name}_stderr": column for name, column in errors.items()}


def moved(problem: Problem, shifts: dict[str, Numeric]) -> Problem:
    """The problem after shifts in "spot", "time", "rate", "yield", "vol", or any that `shift_names` lists.

    "model" takes a vector, with an entry for each of the `parameter_shifts`.
    """
    option, market, model = problem.aged(shifts["time"]) if "time" in shifts else problem
    if "spot" in shifts:
        market = replace(market, spot=market.spot + shifts["spot"])
    if "rate" in shifts:
        market = replace(market, rate=shifted(market.rate, shifts["rate"]))
    if (income := "rate" if isinstance(market, Driftless) else "yield") in shifts:
        market = replace(market, dividend_yield=shifted(market.dividend_yield, shifts[income]))
    if "vol" in shifts:
        model = model.with_vol_shift(shifts["vol"])
    if "model" in shifts:
        model = model_shifted(model, shifts["model"])
    for name in filter(lambda name: ":" in name, shifts):
        kind, *assets = name.split(":")
        one, *other = (jnp.eye(problem.assets)[int(asset)] for asset in assets)
        if kind == "spot":
            market = replace(market, spot=market.spot + shifts[name] * one)
        elif kind == "vol":
            model = model.with_vol_shift_of(int(assets[0]), shifts[name])
        else:
            pair = jnp.outer(one, other[0])
            model = replace(model, correlation=model.correlation + shifts[name] * (pair + pair.T))
    values = flat_parameters(model)
    for shift, (name, index) in parameter_shifts(model).items():
        if shift in shifts:
            values[name] += shifts[shift] * (1 if index is None else np.arange(len(values[name])) == index)
    return Problem(option, market, with_parameters(model, values))


def shift_names(problem: Problem, *inputs: str) -> list[str]:
    """The shifts that move these inputs. A basket has a spot and a vol for each asset, and a model many numbers."""
    assets = range(problem.assets)
    names = {"model": list(parameter_shifts(problem.model))}
    if assets:
        names = {each: [f"{each}:{i}" for i in assets] for each in ("spot", "vol")}
        names["model"] = names["vol"] + [f"correlation:{i}:{j}" for i in assets for j in range(i)]
    return list(dict.fromkeys(name for each in inputs for name in names.get(each, [each])))


def first_order_inputs(wanted: Wanted) -> list[str]:
    return [DERIVATIVES[greek][0] for greek in wanted.greeks or () if len(DERIVATIVES[greek]) == 1]


def parameter_shifts(model: Model) -> dict[str, tuple[str, int | None]]:
    """A shift for each number in the model: the parameter's name, and the index along any axis of its own."""
    batched = domains_of(type(model))
    found: dict[str, tuple[str, int | None]] = {}
    for name, value in flat_parameters(model).items():
        if name in batched or np.ndim(value) != 1:
            found[f"model.{name}"] = name, None
        else:
            found |= {f"model.{name}[{index}]": (name, index) for index in range(len(value))}
    return found


def has_many_parameters(model: Model) -> bool:
    return len(parameter_shifts(model)) > FORWARD_PASSES


def model_shifted(model: Model, shifts: Array) -> Model:
    """The model after a vector of shifts, in the order of `parameter_shifts`."""
    values = flat_parameters(model)
    return with_parameters(model, {name: values[name] + part for name, part in by_parameter(model, shifts).items()})


def by_parameter(model: Model, stacked: Array) -> dict[str, Array]:
    """An array whose first axis follows `parameter_shifts`, split by name. A parameter's own axis goes last."""
    places: dict[str, list[int]] = {}
    vectors = set()
    for place, (name, index) in enumerate(parameter_shifts(model).values()):
        places.setdefault(name, []).append(place)
        vectors |= set() if index is None else {name}
    return {
        name: numbers_of(stacked).moveaxis(stacked[at[0] : at[-1] + 1], 0, -1) if name in vectors else stacked[at[0]]
        for name, at in places.items()
    }


def as_model(model: Model, sensitivities: dict[str, Array], axes: int) -> Model:
    """The model with these in place of its parameters, less those to any padding on their own axes."""
    values, found = flat_parameters(model), dict(sensitivities)
    for name, each in sensitivities.items():
        if each.ndim > axes and each.shape[-1] != (length := np.shape(values[name])[-1]):
            found[name] = jax.device_put(np.asarray(each)[..., :length])  # only concrete inputs are padded
    return with_parameters(model, found | ({"models": None, "_fitted": None} if hasattr(model, "models") else {}))


def derivatives(function: Callable[[Problem], Any], problem: Problem, names: list[str]) -> tuple[Any, dict[str, Any]]:
    """The value of `function` and its derivative along each named shift.

    One shift moves every option at once, and each feels only its own part, so one forward pass serves the whole chain.
    """
    if not names:
        return function(problem), {}

    def along(shifts: Array) -> Any:
        return function(moved(problem, dict(zip(names, shifts, strict=True))))

    origin, directions = jnp.zeros(len(names)), jnp.eye(len(names))
    value, tangents = jax.vmap(lambda direction: jax.jvp(along, (origin,), (direction,)), out_axes=(None, 0))(
        directions
    )
    return value, {name: jax.tree.map(lambda t, i=index: t[i], tangents) for index, name in enumerate(names)}


def collect(problem: Problem, wanted: Wanted, price: Numeric, derivative: Callable[..., Numeric]) -> Greeks:
    """The wanted Greeks, from the `derivative` along one shift or two. Here `model` is a dict by parameter."""
    assets, stack = range(problem.assets), numbers_of(price).stack

    def greek(inputs: tuple[str, ...]) -> Array:
        if not assets or {"spot", "vol"}.isdisjoint(inputs):
            return derivative(*inputs)
        each = [[name if name == "time" else f"{name}:{i}" for name in inputs] for i in assets]
        return stack([derivative(*names) for names in each], axis=-1)

    def to_correlation(i: int, j: int) -> Array:
        return 0 * price if i == j else derivative(f"correlation:{max(i, j)}:{min(i, j)}")

    def to_parameters() -> dict[str, Array]:
        if not assets:
            return by_parameter(problem.model, stack([*map(derivative, parameter_shifts(problem.model)), price]))
        rows = [stack([to_correlation(i, j) for j in assets], axis=-1) for i in assets]
        of_vols = {"vols": greek(("vol",))} if "vols" in flat_parameters(problem.model) else {}
        return of_vols | {"correlation": stack(rows, axis=-1)}

    found = {name: to_parameters() if name == "model" else greek(DERIVATIVES[name]) for name in wanted.greeks or ()}
    if "gamma" in found and has_cross_gammas(problem):
        rows = [stack([derivative(f"spot:{min(i, j)}", f"spot:{max(i, j)}") for j in assets], axis=-1) for i in assets]
        found["gamma"] = stack(rows, axis=-1)
    return Greeks(price, **found)


def terms_of(problem: Problem, wanted: Wanted) -> list[tuple[str, ...]]:
    """The shifts of each derivative that `collect` will ask for. The price, which has none, comes first."""
    terms: list[tuple[str, ...]] = [()]

    def noted(*names: str) -> np.ndarray:
        terms.append(names)
        return np.zeros(())

    collect(problem, wanted, np.zeros(()), noted)
    return list(dict.fromkeys(terms))


def has_cross_gammas(problem: Problem) -> bool:
    """Whether gamma is a matrix, as it is under `Joint`."""
    return hasattr(problem.model, "models")


def differentiate(solve_price: Callable[[Problem], Solution], problem: Problem, wanted: Wanted) -> Solution:
    """Whatever is wanted, by automatic differentiation of a price."""
    if wanted.greeks is None:
        return solve_price(problem)

    def pricer(at: Problem) -> tuple[Array, Array, Array]:
        price, error, status = solve_price(at)
        return jnp.broadcast_to(price, problem.shape), error, status.astype(float)

    outer, inner = (shift_names(problem, *(pair[side] for pair in wanted.pairs)) for side in (0, 1))
    others = [name for name in shift_names(problem, *first_order_inputs(wanted)) if name not in inner]
    (price, error, status), first = derivatives(pricer, problem, others)
    more, second = derivatives(lambda at: derivatives(pricer, at, inner)[1], problem, outer) if inner else ({}, {})
    greeks = collect(
        problem, wanted, price, lambda *names: (second[names[0]] if names[1:] else first | more)[names[-1]][0]
    )
    return Solution(greeks, error, status.astype(jnp.int8))


def taylor_term(inputs: tuple[str, ...], shifts: dict[str, Array]) -> Numeric:
    """What multiplies the derivative in these `inputs` in a Taylor series."""
    product = math.prod(shifts[name] for name in inputs)
    return product / 2 if len(set(inputs)) < len(inputs) else product


def greeks_of_expansion(price_near: Callable[[dict[str, Array]], Array], problem: Problem, wanted: Wanted) -> Greeks:
    """The Greeks of a cheap stand-in for a pricer, which takes shifts in the spot, the vol, the time and the rates."""
    names = ["spot", "vol", "time", *(name for name in ("rate", "yield") if wanted.moves(name))]
    inner = [pair[1] for pair in wanted.pairs]
    pairs = wanted.pairs + [(name, name) for name in first_order_inputs(wanted) if name not in inner]
    pairs = pairs or [("spot", "spot")]
    unit, origin = dict(zip(names, np.eye(len(names)), strict=True)), jnp.zeros(len(names))

    def twice(outer: Array, inner: Array) -> Any:
        def once(at: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda shifts: price_near(dict(zip(names, shifts, strict=True))), (at,), (inner,))

        (price, first), (_, second) = jax.jvp(once, (origin,), (outer,))
        return price, first, second

    directions = (jnp.asarray(np.array([unit[pair[side]] for pair in pairs])) for side in (0, 1))
    price, first, second = optimisation_barrier(jax.vmap(twice, out_axes=(None, 0, 0))(*directions))
    found = {key: part[at] for at, pair in enumerate(pairs) for key, part in [(pair[1:], first), (pair, second)]}
    return collect(problem, wanted, price, lambda *names: found[names])


def differentiate_singly(pricer: Callable[[Problem], Array], problem: Problem, wanted: Wanted) -> Greeks:
    """The Greeks, one derivative at a time, which is the faster for a Black-Scholes pricer with no loop."""
    pricer = jax.jit(pricer)

    def along(names: tuple[str, ...], at: Problem) -> Array:
        if not names:
            return pricer(at)
        name = "vol" if names[0] == "model.vol" else names[0]
        return jax.jvp(lambda shift: along(names[1:], moved(at, {name: shift})), (jnp.zeros(()),), (jnp.ones(()),))[1]

    return collect(problem, wanted, pricer(problem), lambda *names: along(names, problem))
