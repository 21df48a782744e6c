"""Black-Scholes on curves and cash dividends, for options that each have a vol of their own.

With z the Brownian motion over the root of the expiry T, and F the forward, the spot is

    S = F(t) exp(vol sqrt(T) z - vol^2 t / 2).

In z, every option's discounted value solves one heat equation, dV/dt + V_zz / (2 T) = 0. So the options of an expiry
share their nodes and their steps, and a step is two matrix products: into that equation's modes, and out again. The
unknown is the excess of the value over the gain from exercise, which is 0 where exercise is best. Exercise between two
steps is credited by the trapezoid rule, as on the Fourier grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.exercise import kinked_max, pasted, plain_max
from jaxopt_pricing.engine.marching import march, richardson
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks, greeks_of_expansion, moved
from jaxopt_pricing.engine.solution import Solution, Wanted
from jaxopt_pricing.engine.timeline import Timeline, timeline
from jaxopt_pricing.market import accrued
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.fourier_grid.plan import carry_breaks, dividends_paid
from jaxopt_pricing.numerics.branching import where_needed
from jaxopt_pricing.numerics.elementary import epsilon, is_double
from jaxopt_pricing.numerics.interpolation import interpolate
from jaxopt_pricing.numerics.tables import tabulated
from jaxopt_pricing.pytrees import Numeric, pytree

_TOLERANCE = 2e-5  # of the spot or the strike
_NODES, _READ_NODES, _STEPS = 64, 28, 28  # the last are those of a coarse solve
_REACH, _CORES = 5.5, (0.3, 0.8)  # in z. The nodes are finest within a core: of the fine grid, and of a coarser one.
_NARROWEST, _WIDEST, _MOST_PAID = 1e-3, 1.0, 0.15  # the limits: standard deviations, and dividends over the spot
_TIME_SHARE, _SPACE_SHARE = 0.12, 0.5  # the error's share of the change from half the steps, and from coarser nodes
_LAYER_WIDTH, _SLACK = 1.8, 5e-6  # in standard deviations of the first step, and as a share of the strike
_VOL_BUMP = 0.025  # a second difference must span the noise of the boundary's passing from node to node
_WIDER = 2.5  # times that, for the volga of a call whose exercise before a dividend leaves a kink between nodes
# Past this carry over the life, second derivatives need a finer grid this far inside or outside the boundary.
_MOST_CARRY, _INSIDE, _OUTSIDE = 0.01, 0.1, 1.2


class Modes(NamedTuple):
    """The heat equation on nodes that crowd at the spot."""

    z: Float[Array, " nodes"]
    decay: Float[Array, " modes"]  # of each mode, over the whole life
    into: Float[Array, "nodes modes"]
    out_of: Float[Array, "modes nodes"]

    def diffused(self, values: Float[Array, "options nodes"], share: Numeric) -> Float[Array, "options nodes"]:
        """The mean of `values`, seen this `share` of the life earlier."""
        kept = jnp.exp(-jnp.minimum(share * self.decay, 45.0))  # subnormal numbers would slow the product tenfold
        return jnp.matmul(jnp.matmul(values, self.into, precision="highest") * kept, self.out_of, precision="highest")


@tabulated
def _modes(core: float) -> Modes:
    """By staggered differences of sixth order, reflected at the ends, and scaled to be symmetric."""
    pitch, cells = 2 * np.arcsinh(_REACH / core) / _NODES, np.arange(_NODES)
    places, faces = pitch * (cells + 0.5 - _NODES / 2), pitch * (cells[1:] - _NODES / 2)
    difference = np.zeros((_NODES - 1, _NODES))
    for offset, weight in enumerate([75 / 64, -25 / 384, 3 / 640]):
        for node, sign in [(cells[1:] + offset, 1), (cells[:-1] - offset, -1)]:
            mirrored = np.minimum(np.maximum(node, -1 - node), 2 * _NODES - 1 - node)
            np.add.at(difference, (cells[:-1], mirrored), sign * weight)
    root_width, gap = np.sqrt(core * pitch * np.cosh(places)), core * pitch * np.cosh(faces)
    scaled = difference / root_width
    decay, vectors = np.linalg.eigh(scaled.T / gap @ scaled / 2)
    return Modes._make([core * np.sinh(places), decay, root_width[:, None] * vectors, vectors.T / root_width])


class Solved(NamedTuple):
    """Today's values, before exercise."""

    excess: Float[Array, "*solves options nodes"]
    missed: Float[Array, "*solves options nodes"]  # of a European's value, where the nodes do not resolve its payoff


@pytree
class StandardisedGrid(Method):
    """The first level for a Black-Scholes chain with a vol for each option, where `FourierGrid` could share nothing."""

    name = "FourierGrid"

    def layout(self, problem: Problem) -> Layout:
        own = {"strike", "spot", "kind", "model.vol"}
        return Layout(set(problem.columns()) - own, 3e5, 25_000, ((1, 32), (1, 96)), "row")

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        return _solve_row(problem, wanted)


def _solve_row(row: Problem, wanted: Wanted) -> Solution:
    anchor, tiny = lax.stop_gradient(row), 1e-6 if is_double(1.0) else 3e-3
    sizes = {"time": tiny * anchor.option.expiry, "rate": tiny, "yield": tiny, "vol": _VOL_BUMP * anchor.model.vol}
    names = [name for name in sizes if wanted.moves(name) or (name == "vol" and wanted.moves("model"))]
    is_widened = row.market.dividends is not None and "volga" in (wanted.greeks or ())
    bumps = [(name, 1.0) for name in names] + [("vol", _WIDER), ("vol", -_WIDER)] * is_widened
    bumps += [("vol", -1.0)] * ("vol" in names)
    # A fine solve, one with half the steps, one on coarser nodes too, and then a fine one for each bump.
    ways = {name: np.array([0.0] * 3 + [way * (name == other) for other, way in bumps]) for name in names}
    parts, grids = np.array([2, 1, 1] + [2] * len(bumps)), np.array([0, 0, 1] + [0] * len(bumps))
    tables, breaks = jax.tree.map(lambda *each: jnp.stack(each), *map(_modes, _CORES)), carry_breaks(_common(anchor))

    def steps_of(at: Problem, parts: Numeric) -> Timeline:
        return timeline(_common(at), _STEPS, 2, True, (_STEPS, parts), _common(anchor), breaks)

    def solve(scenario: tuple[Array, Array, dict[str, Array]]) -> Solved:
        at = moved(row, {name: way * sizes[name] for name, way in scenario[2].items()})
        modes = jax.tree.map(lambda table: table[scenario[1]], tables)
        return _sweep(at, _centre(at, anchor), modes, steps_of(at, scenario[0]))

    solved = lax.map(solve, (parts, grids, ways))
    middle = slice((_NODES - _READ_NODES) // 2, (_NODES + _READ_NODES) // 2)
    is_held = (solved.excess[0] > 0) | (row.option.style != "american")
    # Paths that are exercised soon never meet the payoff's kink.
    excess = (solved.excess + is_held[:, middle].all(axis=-1, keepdims=True) * solved.missed)[..., middle]
    layer_width = _LAYER_WIDTH * anchor.model.vol * jnp.sqrt(steps_of(anchor, 1).end[0])

    def vol_curvature(up: Array) -> Array:
        found = up + excess[-1] - 2 * excess[0]
        if not is_widened:
            return found
        is_kinked = jnp.reshape((anchor.option.sign > 0) & (dividends_paid(_common(anchor)) > 0), (-1, 1))
        return jnp.where(is_kinked, (excess[-3] + excess[-2] - 2 * excess[0]) / _WIDER**2, found)

    def price_near(shifts: dict[str, Array]) -> Array:
        shifts = {name: shift for name, shift in shifts.items() if name in (*names, "spot")}
        values = richardson(*excess[:2])
        for place, name in enumerate(names if shifts else []):
            change, share = excess[3 + place] - excess[0], jnp.reshape(shifts[name] / sizes[name], (-1, 1))
            curvature = vol_curvature(excess[3 + place]) if name == "vol" else 0.0
            values += share * (change + (share - 1) * curvature / 2)
        return _read(at := moved(row, shifts), _centre(at, anchor), tables.z[0, middle], values, layer_width)

    values = price_near({}) if wanted.greeks is None else _greeks(price_near, row, wanted.greeks)
    error = _error(anchor, tables.z[grids[:3], middle], lax.stop_gradient(excess[:3]))
    if wanted.pairs:
        error = jnp.where(_is_unresolved(anchor, tables.z[0], is_held), jnp.inf, error)
    scale = jnp.maximum(anchor.market.spot, anchor.option.strike)
    return Solution.of(values, error, max(_TOLERANCE, 200 * epsilon()) * scale)


def _greeks(price_near: Callable[[dict[str, Array]], Array], row: Problem, names: tuple[str, ...]) -> Greeks:
    """The model's one sensitivity is vega."""
    asked = tuple(dict.fromkeys("vega" if name == "model" else name for name in names))
    found = greeks_of_expansion(price_near, row, Wanted(asked))
    found = found._replace(model={"vol": found.vega})
    return Greeks(found.price, **{name: getattr(found, name) for name in names})


def _error(row: Problem, z: Float[Array, "3 nodes"], excess: Float[Array, "3 options nodes"]) -> Array:
    probes = np.array([-0.25, 0.0, 0.25])  # a change passes through 0 where the error does not
    excess = jnp.maximum(excess, 0.0) if row.option.style == "american" else excess
    seen = jax.vmap(lambda nodes, values: interpolate(nodes, values, probes, 6))(z, excess)
    in_time, in_space = jnp.abs(jnp.diff(seen, axis=0)).max(axis=-1)
    std = row.model.vol * jnp.sqrt(row.option.expiry)
    fits = (std > _NARROWEST) & (std < _WIDEST) & (dividends_paid(_common(row)) < _MOST_PAID * row.market.spot)
    return jnp.where(fits, _TIME_SHARE * in_time + _SPACE_SHARE * in_space, jnp.inf)


def _is_unresolved(row: Problem, z: Array, is_held: Array) -> Array:
    option, market, _ = row
    carry = jnp.maximum(*(jnp.abs(accrued(rate, option.expiry)) for rate in (market.rate, market.dividend_yield)))
    is_near = (is_held & (jnp.abs(z) < _INSIDE)).any(axis=-1) & (~is_held & (jnp.abs(z) < _OUTSIDE)).any(axis=-1)
    return is_near & (carry > _MOST_CARRY)


def _common(row: Problem) -> Problem:
    """What the row's options have in common."""
    return row.with_columns({"strike": 1.0, "spot": 1.0, "model.vol": 1.0})


def _centre(row: Problem, anchor: Problem) -> Array:
    """The spot at z = 0. As the vol or the time moves, it keeps the strike on its node, and so nearly the boundary."""
    std, fixed = (each.model.vol * jnp.sqrt(each.option.expiry) + 1e-30 for each in (row, anchor))
    depth = jnp.clip(jnp.log(anchor.market.spot / anchor.option.strike) / fixed, -_REACH, _REACH)
    return anchor.market.spot * jnp.exp(depth * (std - fixed))


def _sweep(row: Problem, centre: Array, modes: Modes, steps: Timeline) -> Solved:
    (option, market, model), is_american = row, row.option.style == "american"
    sign, strike, centre, vol = (jnp.reshape(each, (-1, 1)) for each in (option.sign, option.strike, centre, model.vol))
    std = jnp.clip(vol * jnp.sqrt(option.expiry), _NARROWEST / 2, 2 * _WIDEST)
    rise, times = jnp.exp(std * modes.z), jnp.append(0.0, steps.end)
    growth = jnp.exp(market.log_growth(times))
    paid = jnp.append(0.0, jnp.cumsum(lax.stop_gradient(steps.dividend / growth[1:])))
    dates = _Date(times, market.discount(times), growth, paid)

    def spots(date: _Date) -> Array:
        """The nodes follow the forward, down through the dividends too."""
        convexity = std**2 * date.time / (2 * option.expiry)
        return jnp.maximum(centre - date.paid, centre / 2) * date.growth * jnp.exp(-convexity) * rise

    def before_dividend(excess: Array, amount: Array, start: _Date, end: _Date) -> Array:
        before = spots(end._replace(paid=start.paid))
        after = jnp.maximum(before - amount, 0.0)
        excess = jax.vmap(lambda *inputs: interpolate(*inputs, 6))(spots(end), excess, after)
        excess += end.discount * sign * (after - before)
        return kinked_max(excess, 0 * excess) if is_american else excess

    def step_back(state: tuple[Array, Array], step: Timeline, start: _Date, end: _Date) -> tuple[Array, Array]:
        """The state is the excess, and the length of the step just taken."""
        held, later = state
        dt, best, credit = step.end - step.start, held, jnp.zeros(())
        if is_american:
            best = jnp.where(step.exercisable & (later > 0), plain_max(held, 0 * held), held)
            credit = ~step.pays * jnp.minimum(dt / jnp.where(later > 0, later, 1.0), 2.0) * (best - held) / 2
        elif option.style == "bermudan":
            best = jnp.where(step.exercisable, kinked_max(held, 0 * held), held)
        if market.dividends is not None:
            best = where_needed(step.pays, lambda: before_dividend(best, step.dividend, start, end), best)
        of_spot = spots(start) * (end.discount * end.growth / start.growth - start.discount)
        waiting = sign * (of_spot - strike * (end.discount - start.discount))  # what it adds to the gain
        return modes.diffused(best + credit, dt / option.expiry) - credit + waiting, jnp.where(dt > 0, dt, later)

    starts, ends, expiry = (_Date(*(each[part] for each in dates)) for part in (slice(-1), slice(1, None), -1))
    last = spots(expiry)
    shortfall = expiry.discount * kinked_max(sign * (strike - last), 0 * last)
    excess, _ = march(step_back, (shortfall, jnp.zeros(())), steps, starts, ends)
    exact = expiry.discount * black.price(last * jnp.exp(std**2 / 2), strike, std, -sign)
    return Solved(excess, exact - modes.diffused(shortfall, 1.0))


class _Date(NamedTuple):
    time: Array
    discount: Array
    growth: Array  # of the forward, before cash dividends
    paid: Array  # the dividends so far, each over the growth to its own date


def _read(row: Problem, centre: Array, z: Array, excess: Float[Array, "options nodes"], layer_width: Array) -> Array:
    option, market, model = row
    std, gain = model.vol * jnp.sqrt(option.expiry), option.exercise_value(market.spot)
    place, middle = jnp.log(market.spot / centre) / std, slice(len(z) // 2 - 3, len(z) // 2 + 3)
    over = jnp.sum(interpolate(z[middle], jnp.eye(6), place, 6).T * excess[:, middle], axis=-1)
    if option.style == "american":
        x, at = jnp.log(centre / option.strike)[:, None] + std[:, None] * z, jnp.log(market.spot / option.strike)
        near, applies = jax.vmap(pasted, (0, 0, 0, 0, None, 0))(
            x, excess / option.strike[:, None], option.sign + 0 * std, layer_width, _SLACK, at
        )
        over = jnp.where(applies, option.strike * near, jnp.where(over > 0, over, 0.0))
    return jnp.where(gain + over > 0, gain + over, 0.0)
