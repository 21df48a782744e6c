"""The binomial tree of Cox, Ross and Rubinstein (1979), with Broadie and Detemple's refinements (1996).

Over each step dt the spot is multiplied by u = exp(vol sqrt(dt)) with chance p = (exp((r - q) dt) - 1 / u) / (u - 1 /
u), or else divided by it, and V = max(payoff, exp(-r dt) (p V_up + (1 - p) V_down)).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.batches.device import has_wide_blocks
from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.contracts.options import Bermudan
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.exercise import kinked_max
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.methods.base import Method, unmet
from jaxopt_pricing.numerics.elementwise import forward_differentiated
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import is_concrete, pytree, static

_STAGES = 4
_LARGEST_LOG = 35.0  # keeps nodes that are never reached from overflowing


class Terms(NamedTuple):
    """A batch of options, one in each entry."""

    spot: Array
    strike: Array
    sign: Array
    rate: Array
    dividend_yield: Array
    vol: Array
    expiry: Array
    elapsed: Array  # zero, but its derivative moves a Bermudan's dates


@pytree
class Binomial(Method):
    """A tree of `steps` steps. Memory is linear in the steps, for gradients too.

    `smooth` takes the last step by the Black-Scholes formula (BBS), and `extrapolate` adds Richardson's extrapolation
    from half as many steps to that (BBSR). Bermudan dates move to the nearest step.

    A plain tree is piecewise linear in the spot, so derivatives come from a finer trinomial tree.

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", "american"), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.Binomial(50)):.4f}")
    7.9666
    """

    steps: int = static(500)
    smooth: bool = static(False)
    extrapolate: bool = static(False)

    def __post_init__(self) -> None:
        domains.check_count("steps", self.steps, least=1 + self.extrapolate)

    def refusal(self, problem: Problem) -> str | None:
        styles = ("european", "american", "bermudan")
        return unmet(problem, styles=styles, lognormal=True, curves=False, dividends=False)

    def levels(self, problem: Problem) -> tuple[Method, ...]:
        option, market, model = problem
        inputs = market.rate, market.dividend_yield, option.expiry, model.vol
        if is_concrete(inputs):
            rate, dividend_yield, expiry, vol = map(np.asarray, inputs)
            step = expiry / (self.steps // (1 + self.extrapolate))
            if np.any((expiry > 0) & (vol <= np.abs(rate - dividend_yield) * np.sqrt(step))):
                raise InputError(
                    f"The vol is too low for a tree of {self.steps} steps: its probabilities would leave [0, 1]. "
                    "Use more steps, or FiniteDifference."
                )
        return (self,)

    def layout(self, problem: Problem) -> Layout:
        return Layout(option_bytes=80 * (self.steps + 1000), shapes=((1, 1), (16, 1)))

    def price(self, problem: Problem) -> Array:
        option, market, model = problem
        columns = market.spot, option.strike, option.sign, market.rate, market.dividend_yield, model.vol
        shape = problem.shape
        terms = Terms(
            *(
                jnp.broadcast_to(column, shape).ravel()
                for column in (*columns, option.expiry + option.elapsed, option.elapsed)
            )
        )

        def tree(steps: int) -> Array:
            is_smooth, exercisable = self.smooth or self.extrapolate, _exercisable(problem, terms.expiry, steps)
            return _tree(steps, is_smooth, option.style, option.has_straddles, terms, exercisable).reshape(shape)

        if not self.extrapolate:
            return tree(self.steps)
        half = self.steps // 2
        return jnp.maximum((self.steps * tree(self.steps) - half * tree(half)) / (self.steps - half), 0.0)


def _exercisable(problem: Problem, expiry: Array, steps: int) -> Array:
    """For a Bermudan, whether each option may be exercised at each step, (steps + 1, options)."""
    exercise = problem.option.exercise
    if not isinstance(exercise, Bermudan):
        return jnp.zeros((steps + 1, 1), bool)
    nearest = jnp.maximum(jnp.round(jax.vmap(exercise.schedule)(expiry) / expiry[:, None] * steps), 1).astype(int)
    return jnp.zeros((steps + 1, len(expiry)), bool).at[nearest, jnp.arange(len(expiry))[:, None]].set(True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _tree(steps: int, smooth: bool, style: str, straddles: bool, terms: Terms, exercisable: Array) -> Array:
    root = _roll_back(steps, smooth, style, straddles, terms, exercisable)[0]
    return jnp.maximum(root, _exercise(terms, terms.spot, straddles)) if style == "american" else root


@functools.partial(_tree.defjvp, symbolic_zeros=True)
@promoting
def _tree_jvp(steps: int, smooth: bool, style: str, straddles: bool, primals: tuple, tangents: tuple) -> tuple:
    terms, exercisable = primals
    moving = {name: move for name, move in tangents[0]._asdict().items() if isinstance(move, Array)}
    smoothed = forward_differentiated(functools.partial(_smoothed_tree, steps, style, straddles))
    changes = {name: getattr(terms, name) for name in moving}
    _, tangent = jax.jvp(lambda changes: smoothed(terms._replace(**changes), exercisable), (changes,), (moving,))
    return _tree(steps, smooth, style, straddles, terms, exercisable), tangent


def _smoothed_tree(steps: int, style: str, straddles: bool, terms: Terms, exercisable: Array) -> Array:
    """A trinomial tree around the forward, whose nodes stay put as the spot and the vol move."""
    # Second derivatives see the boundary move only if several nodes resolve it, which takes many steps to a date.
    dates, between = (min(steps, max(steps // 5, 100), 400), 32) if style == "american" else (steps, -(-200 // steps))
    centre, dt = lax.stop_gradient(terms.spot), terms.expiry / (dates * between)
    pitch = lax.stop_gradient(terms.vol * jnp.sqrt(3 * dt))
    half = math.ceil(3.5 * math.sqrt(dates * between))
    nodes = centre * jnp.exp(jnp.clip(np.arange(-half, half + 1)[:, None] * pitch, -_LARGEST_LOG, _LARGEST_LOG))
    fall, rise = -jnp.expm1(-pitch), jnp.expm1(pitch)
    down, up = (terms.vol**2 * dt / (move * (fall + rise)) for move in (fall, rise))
    carry, discount = terms.rate - terms.dividend_yield, jnp.exp(-terms.rate * dt)

    def diffuse(_: Array, values: Array) -> Array:
        change = down * (values[:-2] - values[1:-1]) + up * (values[2:] - values[1:-1])
        return discount * (values + jnp.pad(change, ((1, 1), (0, 0))))

    def date_back(values: Array, date: Array) -> tuple[Array, None]:
        if style != "european":
            best = kinked_max(values, _exercise(terms, nodes * jnp.exp(carry * gap * date), straddles), axis=0)
            values = best if style == "american" else jnp.where(exercisable[date], best, values)
        return lax.fori_loop(0, between, diffuse, values), None

    gap = dt * between
    last = black.price(nodes * jnp.exp(carry * terms.expiry), terms.strike, terms.vol * jnp.sqrt(gap), terms.sign)
    values = lax.scan(date_back, discount**between * last, jnp.arange(dates - 1, 0, -1))[0]
    low, middle, high = values[half - 1 : half + 2]
    below, above = centre * fall, centre * rise
    curvature = ((high - middle) / above - (middle - low) / below) / (below + above)
    derivative = (middle - low) / below + curvature * below
    move = terms.spot - centre
    hold = middle + move * (derivative + move * curvature)
    delta = derivative + 2 * move * curvature
    hold += terms.elapsed * (
        terms.rate * hold
        - (terms.rate - terms.dividend_yield) * terms.spot * delta
        - (terms.vol * terms.spot) ** 2 * curvature
    )
    exercise = _exercise(terms, terms.spot, straddles)
    return jnp.where(hold > exercise, hold, exercise) if style == "american" else hold


def _exercise(terms: Terms, spots: Array, straddles: bool) -> Array:
    gain = spots - terms.strike
    return jnp.where(terms.sign == 0, jnp.abs(gain), terms.sign * gain) if straddles else terms.sign * gain


def _roll_back(steps: int, smooth: bool, style: str, straddles: bool, terms: Terms, exercisable: Array) -> Array:
    """Today's holding value."""
    dt = terms.expiry / steps
    move = terms.vol * jnp.sqrt(dt)
    growth, discount = jnp.exp((terms.rate - terms.dividend_yield) * dt), jnp.exp(-terms.rate * dt)
    chance = (growth - jnp.exp(-move)) / (2 * jnp.sinh(move))
    up = discount * jnp.where((chance > 0) & (chance < 1), chance, jnp.nan)
    down = discount - up

    def spots_at(level: int) -> Array:
        log_moves = (2 * np.arange(level + 1)[:, None] - level) * move
        return terms.spot * jnp.exp(jnp.minimum(log_moves, 0.3 * jnp.finfo(move.dtype).maxexp))

    level = steps - smooth
    spots = spots_at(level)
    if smooth:
        values = discount * black.price(spots * growth, terms.strike, move, terms.sign)
    else:
        values = jnp.maximum(_exercise(terms, spots, straddles), 0.0)

    def exercised(values: Array, spots: Array, level: Array | int) -> Array:
        if style == "european":
            return values
        best = jnp.maximum(values, _exercise(terms, spots, straddles))
        return best if style == "american" else jnp.where(exercisable[level], best, values)

    # The live part shrinks a node a step. A scan needs one shape, so it is cut down between a few stages.
    stride, unroll = -(-level // _STAGES), 4 if has_wide_blocks() else 2  # the fastest on an H100, and on a CPU
    if smooth and level:
        values = exercised(values, spots, level)
    while level > 1:
        count, spots = min(stride, level - 1), spots_at(level)

        def step_back(values: Array, done: Array, spots: Array = spots, level: int = level) -> tuple[Array, None]:
            held = down * values + up * jnp.concatenate([values[1:], values[-1:]])
            return exercised(held, spots * jnp.exp(done * move), level - done), None

        values = lax.scan(step_back, values, jnp.arange(1, count + 1), unroll=unroll)[0][:-count]
        level -= count
    return down * values[:-1] + up * values[1:] if level else values
