"""One backward solve for knock-out options, by the modified Craig-Sneyd scheme (in 't Hout and Foulon 2010).

With J the generator of the jumps, the value solves, on the live side of the barrier,

    dV/dt + (r - q) S V_S + v S^2 V_SS / 2 + rho xi v S V_Sv + kappa (theta - v) V_v + xi^2 v V_vv / 2 + J V - r V = 0.

Early exercise is by Ikonen and Toivanen's operator splitting (2009).
A barrier is a sharp edge, which differences respect and Fourier modes do not. Arrays are (nodes, options, variances).
Each option has its own nodes, which run from the dead side of its barrier to the live one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxopt_pricing.engine.marching import march
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import Timeline
from jaxopt_pricing.market import accrued
from jaxopt_pricing.methods.exotic.jump_kernel import Kernel, diffusion_variance, has_jumps
from jaxopt_pricing.methods.tridiagonal import Bands, solver
from jaxopt_pricing.numerics.branching import where_needed
from jaxopt_pricing.numerics.interpolation import interpolate

# The implicit share of a step. The first damps the edge that a date leaves, and the second keeps two axes stable.
_DAMPING_THETA, _STABLE_THETA = 1 - 0.5**0.5, 1 / 3


class Mesh(NamedTuple):
    spots: Float[Array, "nodes options"]
    dead: Float[Array, "nodes options"]  # how much of each node's cell is beyond the barrier
    variances: Float[Array, " variances"]
    ghosts: int  # nodes beyond a barrier that is watched continuously
    far: Float[Array, " options"] | None = None  # any second barrier, or NaN

    @property
    def is_continuous(self) -> bool:
        return self.ghosts > 0


def _differences(nodes: Array) -> tuple[Bands, Bands]:
    """First and second derivatives along the first axis. At the two ends, a function is taken to be a line."""
    gaps, ends = jnp.diff(nodes, axis=0), [(1, 1)] + [(0, 0)] * (nodes.ndim - 1)
    below, above = gaps[:-1], gaps[1:]
    down, up = 1 / (below * (below + above)), 1 / (above * (below + above))
    lower, upper = (
        jnp.pad(-above * down, ends).at[-1].set(-1 / gaps[-1]),
        jnp.pad(below * up, ends).at[0].set(1 / gaps[0]),
    )
    down, up = jnp.pad(2 * down, ends), jnp.pad(2 * up, ends)
    return Bands(lower, -lower - upper, upper), Bands(down, -down - up, up)


def _variance_differences(nodes: Array) -> list[Array]:
    """Matrices of the first and second derivatives, and of two first ones that lean up and down to damp ripples.

    They are dense anyway, so away from the ends they take five nodes or four. With three, these made most of the error.
    """
    cells, units = jnp.arange(len(nodes)), jnp.eye(len(nodes))
    depth = jnp.minimum(cells, cells[::-1])[:, None]

    def weights(order: int, width: int, shift: int, at: Array = nodes) -> Array:
        if not order:
            return interpolate(nodes, units, at, width, cells + shift, True).T
        return jax.jvp(lambda at: weights(order - 1, width, shift, at), (at,), (1 + 0 * at,))[1]

    first, second = (bands.times(units) for bands in _differences(nodes[:, None]))
    centred = [jnp.where(depth > 1, weights(order, 5, 0), plain) for order, plain in [(1, first), (2, second)]]
    return centred + [jnp.where(depth > 0, weights(1, 4, shift), first) for shift in (0, -1)]


def sweep(
    problem: Problem,
    mesh: Mesh,
    steps: Timeline,
    payoff: Float[Array, "nodes options"],
    rebate: Float[Array, " options"],
) -> Float[Array, "nodes options variances"]:
    """Today's values, from the `payoff` at each node. The `rebate` is paid on knocking out."""
    (option, market, model), spots, v = problem, mesh.spots, mesh.variances
    side, has_variance = jnp.sign(spots[1] - spots[0]), len(v) > 1
    s, dead, rebate = spots[..., None], mesh.dead[..., None], rebate[:, None]
    live = 1 - dead * mesh.is_continuous
    is_beside = live * jnp.roll(dead, 1, axis=0) * mesh.is_continuous
    first_difference, second_difference = _differences(s)
    inner = (live * s).at[:: len(s) - 1].set(0.0)  # the ends have no diffusion to balance a mixed term
    if has_variance:
        v_first, v_second, *v_leaning = _variance_differences(v)

    def jumps_in(period: Array) -> tuple[Array, Bands]:
        """The generator's far entries, and its three middle diagonals."""
        weights = jnp.pad(
            jax.vmap(Kernel.of(model.dynamics(period).jump_exponent).weights, 1)(spots), [(0, 0), (0, 0), (1, 1)]
        )
        lower, middle, upper = (band[..., 0].T[:, None] * weights for band in second_difference)
        whole = (middle + jnp.roll(lower, -1, 2) + jnp.roll(upper, 1, 2)) * live[..., 0].T[..., None]
        masks = [jnp.eye(len(spots), k=offset) for offset in (-1, 0, 1)]
        return whole * (1 - sum(masks)), Bands(*((whole * mask).sum(axis=2).T[..., None] for mask in masks))

    def shifted(values: Array, targets: Array) -> Array:
        def one(nodes: Array, values: Array, at: Array) -> Array:
            return interpolate(nodes[mesh.ghosts :], values[mesh.ghosts :].T, at, 4).T

        found = jax.vmap(one, 1, 1)(side * spots, values, side * targets)
        is_hit = (side * (targets - spots[mesh.ghosts]) <= 0)[..., None] * dead[1] * mesh.is_continuous
        if mesh.far is not None and mesh.is_continuous:
            is_hit += (side * (targets - mesh.far) >= 0)[..., None]
        return jnp.where(is_hit + 1 - live > 0, rebate, found)

    # A holder exercises just before touching a barrier, so the barrier's own node may.
    is_ghost = (jnp.arange(len(spots)) < mesh.ghosts)[:, None, None] * dead > 0
    exercise = (
        None
        if option.exercise == "european"
        else jnp.where(is_ghost, -1e30, option.exercise_value(s.swapaxes(1, 2)).swapaxes(1, 2))
    )
    is_american = option.exercise == "american"

    def through_events(values: Array, step: Timeline) -> Array:
        if exercise is not None and not is_american:
            values = jnp.where(step.exercisable, jnp.maximum(values, exercise), values)
        if not mesh.is_continuous:
            values += step.exercisable * dead * (rebate - values)
        if (moves := model.scheduled_moves) is not None:

            def moved() -> Array:
                rise, fall, up = (
                    jnp.broadcast_to(each, moves.times.shape)[step.move] for each in (*moves.outcomes, moves.up)
                )
                return up * shifted(values, spots * jnp.exp(rise)) + (1 - up) * shifted(values, spots * jnp.exp(fall))

            values = where_needed(step.move >= 0, moved, values)
        if market.dividends is not None:
            paid = jnp.maximum(spots - step.dividend, 0.0)
            values = where_needed(step.pays, lambda: shifted(values, paid), values)
        return jnp.maximum(values, exercise) if exercise is not None and is_american else values

    def stepped(values: Array, step: Timeline, period: Array, jumps: tuple[Array, Bands], push: Array) -> Array:
        variance, exponent = model.dynamics(period)
        interest, income = (accrued(r, step.end) - accrued(r, step.start) for r in (market.rate, market.dividend_yield))
        dt, is_jumpy = step.end - step.start, has_jumps(exponent)
        is_damping = step.exercisable & (not mesh.is_continuous) | (not has_variance)
        theta = jnp.where(is_damping, _DAMPING_THETA, _STABLE_THETA)
        clock = dt * (variance.speed if has_variance else 0.0)
        spread = (clock * v + dt * diffusion_variance(exponent)) * s**2 / 2
        if model.has_local_vol:
            forward = market.forward((step.start + step.end) / 2)
            spread = dt * model.local_variance(period, jnp.log(spots / forward))[..., None] * s**2 / 2
        along = Bands(
            *(
                live * (spread * b + (interest - income) * s * a) + dt * j
                for a, b, j in zip(first_difference, second_difference, jumps[1], strict=True)
            )
        )
        # A drift away from the barrier leaves a layer there, which sends out ripples if it is thinner than a cell.
        smoothing = is_beside * jnp.maximum(-along.lower, 0.0) / (second_difference.lower + 1e-30)
        along = Bands(*(band + smoothing * each for band, each in zip(along, second_difference, strict=True)))
        along = along._replace(middle=along.middle - live * interest)
        solve_along = solver(Bands(-theta * along.lower, 1 - theta * along.middle, -theta * along.upper))
        if has_variance:
            drift = variance.kappa * (variance.theta - v)
            drift = drift.at[-1].min(0.0)
            upwind = jnp.where(drift[:, None] > 0, *v_leaning)
            across = clock * (drift[:, None] * upwind + (variance.xi**2 * v / 2)[:, None] * v_second)
            inverse = jnp.linalg.inv(jnp.eye(len(v)) - theta * across)
            mixed = (clock * variance.rho * variance.xi * v.at[-1].set(0.0))[:, None] * v_first

        def explicit(values: Array) -> Array:
            far = where_needed(
                is_jumpy, lambda: dt * jnp.einsum("oij,jov->iov", jumps[0], values, precision="highest"), 0 * values
            )
            return far + inner * first_difference.times(_by(mixed, values)) if has_variance else far

        def implicit(values: Array) -> Array:
            return along.times(values) + _by(across, values) if has_variance else along.times(values)

        def solved(change: Array) -> Array:
            return _by(inverse, solve_along(change)) if has_variance else solve_along(change)

        change = explicit(values) + implicit(values) + dt * push
        if has_variance:  # before the solves: after them, a fast variance would amplify the roughness that it leaves
            change -= _ripples(values, along, 1 - variance.rho**2, live)
        guess = solved(change)
        return values + solved(change + explicit(guess) / 2 + (0.5 - theta) * implicit(guess))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(jumps_in, 0))

    def jumps_if_any(period: Array) -> Any:
        if model.has_local_vol:
            return nothing
        return where_needed(has_jumps(model.dynamics(period).jump_exponent), lambda: jumps_in(period), nothing)

    def step_back(carry: Any, step: Timeline) -> Any:
        values, last, jumps, push = carry
        period = jnp.sum(model.period_ends < (step.start + step.end) / 2)
        if len(model.period_ends):
            jumps = where_needed(period != last, lambda: jumps_if_any(period), jumps)
        values = through_events(values, step)

        def with_exercise() -> tuple[Array, Array]:
            """`push` is what being exercised adds to the value, for each year."""
            held, dt = stepped(values, step, period, jumps, push), step.end - step.start
            if exercise is None or not is_american:
                return held, push
            return jnp.maximum(held - dt * push, exercise), live * jnp.maximum(
                push + (exercise - held) / jnp.maximum(dt, 1e-9), 0.0
            )

        values, push = where_needed(step.end > step.start, with_exercise, (values, push))
        return values, period, jumps, push

    last = jnp.broadcast_to(payoff[..., None] + dead * (rebate - payoff[..., None]), (*spots.shape, len(v)))
    first = last, jnp.array(-1), nothing if len(model.period_ends) else jumps_if_any(jnp.array(0))
    return march(step_back, (*first, 0 * last if is_american else jnp.zeros(())), steps)[0]


def _ripples(values: Array, along: Bands, own_share: Array, live: Array) -> Array:
    """The damping of a third-order upwind difference, where drift swamps the spot's `own_share` of the diffusion."""
    drift, diffusion = lax.stop_gradient((along.upper - along.lower, (along.upper + along.lower) * own_share))
    strength = jnp.minimum(jnp.abs(drift) / 12, 1 / 20) * drift**2 / (drift**2 + diffusion**2 + 1e-30)
    fourth = jnp.pad(jnp.diff(values, 4, axis=0) * live[:-4], [(2, 2), (0, 0), (0, 0)])
    return strength * fourth


def _by(matrix: Array, values: Array) -> Array:
    return jnp.matmul(values.reshape(-1, len(matrix)), matrix.T, precision="highest").reshape(values.shape)
