"""Levenberg-Marquardt as an optax transformation, and the loop that drives it or any other."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxopt_pricing.toolkit import Numeric, epsilon, promoting, varying_with

if TYPE_CHECKING:  # the default fit never needs it, and it is slow to import
    import optax

Optimizer: TypeAlias = "optax.GradientTransformation"

_TRIALS, _MOST_CORRECTION = 3, 0.25  # a step is shortened until its correction is under this share of it
_PASSES = 3  # for a step, as parameters meet their bounds
_MEMORY = 3  # gains over which progress is judged
_POLISHING_STEPS, _POLISHED = 5, 1e-11
_PATIENCE = 40, 500  # steps, for an optimiser that does not know the curvature: at loose and at tight tolerances


class Box(NamedTuple):
    lower: Numeric = -np.inf
    upper: Numeric = np.inf

    def holds_back(self, point: Array, direction: Array) -> Array:
        return ((point <= self.lower) & (direction <= 0)) | ((point >= self.upper) & (direction >= 0))


class Point(NamedTuple):
    """The loss at a vector of parameters, with its gradient and a positive approximation of its Hessian."""

    params: Array
    value: Array
    gradient: Array
    curvature: Array

    def newton_step(self, ridge: Array, box: Box) -> tuple[Array, Callable[[Array], Array]]:
        """The damped step, and its system's solver. What would cross a bound stops there, and the rest adapts."""
        diagonal = ridge + epsilon() * jnp.diag(self.curvature).max() + 1e-30

        def solved(factor: Array, is_free: Array, right: Array) -> Array:
            found = cho_solve((factor, True), jnp.where(is_free, right, 0.0))
            return jnp.where(jnp.isnan(found), is_free * right / (jnp.diag(self.curvature) + diagonal), found)

        def take_pass(state: Any) -> Any:
            count, step, _, is_free, crosses = state
            is_free &= ~crosses
            system = jnp.where(is_free[:, None] & is_free[None], self.curvature, 0.0) + jnp.diag(
                jnp.where(is_free, diagonal, 1.0)
            )
            factor, held = lax.linalg.cholesky(system, symmetrize_input=False), jnp.where(is_free, 0.0, step)
            aim = self.params + held - solved(factor, is_free, self.gradient + self.curvature @ held)
            crosses = is_free & ((aim < box.lower) | (aim > box.upper))
            return count + 1, jnp.clip(aim, *box) - self.params, factor, is_free, crosses

        is_free = ~box.holds_back(self.params, -self.gradient)
        first = varying_with((jnp.array(0), 0 * self.params, self.curvature, is_free, is_free & False), self.value)
        _, step, factor, is_free, _ = lax.while_loop(
            lambda state: (state[0] == 0) | (state[4].any() & (state[0] < _PASSES)), take_pass, first
        )
        return step, functools.partial(solved, factor, is_free)

    def predicted_gain(self, step: Array) -> Array:
        return -step @ (self.gradient + self.curvature @ step / 2)


class LevenbergMarquardtState(NamedTuple):
    accepted: Point
    damping: Array
    promised: Array  # the gain that the last step should have made


class _LevenbergMarquardt(NamedTuple):
    damping: float = 1e-2

    def init(self, params: Array) -> LevenbergMarquardtState:
        zeros = jnp.zeros_like(params)
        nowhere = Point(params, zeros[0] + np.inf, zeros, jnp.diag(zeros + 1))
        return LevenbergMarquardtState(nowhere, zeros[0] + self.damping, zeros[0] + np.nan)

    @promoting
    def update(
        self,
        gradient: Array,
        state: LevenbergMarquardtState,
        params: Numeric = None,
        *,
        value: Array,
        curvature: Array,
        bounds: Box | None = None,
        metric: Numeric = None,
        second_order: Callable[[Array], Array] | None = None,
        **_: Any,
    ) -> tuple[Array, LevenbergMarquardtState]:
        before, box = state.accepted, bounds or Box()
        # Nielsen's rule: trust the quadratic model as far as it predicted the gain.
        improved, ratio = value < before.value, jnp.nan_to_num((before.value - value) / state.promised, nan=0.5)
        factor = jnp.where(improved, jnp.maximum(0.2, 1 - (2 * jnp.clip(ratio, 0.0, 1.0) - 1) ** 3), 5.0)
        damping = jnp.clip(state.damping * jnp.where(jnp.isinf(before.value), 1.0, factor), 1e-14, 1e10)
        accepted = _chosen(improved, Point(params, value, gradient, curvature), before)
        scale = jnp.diag(accepted.curvature) if metric is None else metric

        def propose(last: Any) -> Any:
            """With geodesic acceleration (Transtrum and Sethna 2012), to follow a valley that curves."""
            trials, damping = last[0] + 1, last[1] * jnp.where(last[0] > 0, 5.0, 1.0)
            step, solve = accepted.newton_step(damping * scale, box)
            promised, is_sound = accepted.predicted_gain(step), last[4] | True
            if second_order is not None:
                correction = -solve(second_order(step))
                is_sound = jnp.linalg.norm(correction) <= _MOST_CORRECTION * jnp.linalg.norm(step)
                step += jnp.where(is_sound, correction, 0.0)
            return trials, damping, step, promised, is_sound

        first = varying_with((jnp.array(0), damping, 0 * params, 0 * damping, jnp.array(False)), value)
        found = (
            lax.while_loop(lambda last: ~last[4] & (last[0] <= _TRIALS), propose, first)
            if second_order
            else propose(first)
        )
        return accepted.params - params + found[2], LevenbergMarquardtState(accepted, found[1], found[3])


def levenberg_marquardt(damping: float = 1e-2) -> "optax.GradientTransformationExtraArgs":
    """Damped Gauss-Newton steps for a vector of parameters, with one evaluation a step.

    Call `update(gradient, state, params, value=loss, curvature=J.T @ J)`. If the loss rose, the update goes back to
    the last accepted point and takes a shorter step from there.

    >>> import jaxopt_pricing as jp
    >>> from calibration import calibrate, levenberg_marquardt, read_chain, synthetic
    >>> chain = read_chain(synthetic.synthetic_quotes())
    >>> calibrate(chain, jp.BlackScholes, optimizer=levenberg_marquardt(damping=1.0)).converged
    True
    """
    import optax

    method = _LevenbergMarquardt(damping)
    return optax.GradientTransformationExtraArgs(method.init, method.update)  # type: ignore[arg-type]


class _Preconditioned:
    """A user's optimiser, in coordinates where the loss starts at 1 and is about equally steep in every direction."""

    def __init__(self, optimizer: Optimizer, evaluate: Callable[[Array], Point], start: Point, box: Box) -> None:
        import optax

        self.optimizer, self.evaluate, self.start, self.box = (
            optax.with_extra_args_support(optimizer),
            evaluate,
            start,
            box,
        )
        is_free = 1.0 * (box.lower < box.upper)
        scaled = start.curvature * jnp.outer(is_free, is_free) / start.value + 0.3 * jnp.eye(len(is_free))
        self.directions = solve_triangular(jnp.linalg.cholesky(scaled), jnp.diag(is_free), lower=True)

    def init(self, params: Array) -> Any:
        return (place := jnp.zeros_like(params)), self.optimizer.init(place)

    def update(self, gradient: Array, state: Any, params: Array, *, value: Array, curvature: Array, **_: Any) -> Any:
        (place, state), (value, gradient, curvature) = state, self._seen(Point(params, value, gradient, curvature))

        @jax.custom_jvp
        def loss(at: Array, slope: Array, value: Array) -> Array:
            return value

        def value_fn(at: Array, curvature: Any = None) -> Array:
            """For a line search."""
            value, slope, _ = self._seen(self.evaluate(self._params(lax.stop_gradient(at))))
            return loss(at, slope, value)

        loss.defjvp(lambda primals, tangents: (primals[2], primals[1] @ tangents[0]))
        extras = {"value": value, "grad": gradient, "curvature": curvature, "value_fn": value_fn}
        updates, state = self.optimizer.update(gradient, state, place, **extras)
        return self._params(place + updates) - params, (place + updates, state)

    def _params(self, place: Array) -> Array:
        return jnp.clip(self.start.params + place @ self.directions, *self.box)

    def _seen(self, point: Point) -> tuple[Array, ...]:
        moving = self.directions * ~self.box.holds_back(point.params, -point.gradient)
        parts = point.value, moving @ point.gradient, moving @ point.curvature @ moving.T
        return tuple(jnp.nan_to_num(part / self.start.value, posinf=1e30) for part in parts)


class Outcome(NamedTuple):
    best: Point
    extra: Any  # what `evaluate` returned beside the best point
    steps: Array
    converged: Array


class _Progress(NamedTuple):
    outcome: Outcome
    trial: Array
    state: Any
    first_value: Array
    values: Array  # the best so far after each step that counted, the latest first
    polishing: Array  # a few more steps make refits of nearly the same quotes comparable, as bumping one of them needs
    is_done: Array


def minimize(
    evaluate: Callable[[Array], tuple[Point, Any]],
    start: Array,
    box: Box,
    optimizer: "Optimizer | None",
    max_steps: Array,
    tolerance: Array,
    exact: Array,
    second_order: Callable[[Point, Any, Array], Array] | None = None,
) -> Outcome:
    """Step within the `box` until a step gains less than `tolerance` of the loss, or that is below `exact`.

    `second_order(point, extra, step)` is what the curvature of the errors along a step adds to the gradient.
    """
    evaluate, start = jax.jit(evaluate), jnp.clip(start, *box)
    method: Any = _LevenbergMarquardt()
    memory, most_memory = jnp.array(_MEMORY), _MEMORY
    if optimizer:
        method = _Preconditioned(optimizer, lambda at: evaluate(at)[0], evaluate(start)[0], box)
        memory, most_memory = jnp.clip(0.16 / tolerance, *_PATIENCE).astype(int), _PATIENCE[1]

    def take_step(last: _Progress) -> _Progress:
        point, found = evaluate(last.trial)
        steps = last.outcome.steps + 1
        is_better = (point.value < last.outcome.best.value) | (steps == 1)
        best, extra = _chosen(is_better, (point, found), last.outcome[:2])
        values = jnp.where(is_better | bool(optimizer), jnp.append(best.value, last.values[:-1]), last.values)
        # The coordinates are all of one scale, so damping by plain distance keeps a weak parameter from leaping.
        first_value = jnp.where(steps == 1, point.value, last.first_value)
        metric = jnp.full_like(start, 10.0) * first_value
        known = {"value": point.value, "curvature": point.curvature, "bounds": box, "metric": metric}
        known |= {"second_order": functools.partial(second_order, best, extra)} if second_order else {}
        updates, state = method.update(point.gradient, last.state, point.params, **known)
        promised = best.predicted_gain(best.newton_step(1e-8 * metric, box)[0]) if optimizer else state.promised
        is_settled = (promised >= 0) & (promised < jnp.where(is_better, 0.01, 0.1) * tolerance * best.value)
        polishing = last.polishing - is_settled
        is_there = (is_settled & ((polishing < 0) | (promised < _POLISHED * best.value))) | (best.value <= exact)
        has_stalled = ~is_settled & (values[memory] - best.value < _MEMORY * tolerance * best.value)
        converged = is_there | (has_stalled & ((not optimizer) | (point.value < 1.1 * best.value + 1e6 * exact)))
        is_done = is_there | has_stalled | (steps >= max_steps) | ~jnp.isfinite(best.value)
        trial = jnp.clip(point.params + updates, *box)
        return _Progress(Outcome(best, extra, steps, converged), trial, state, first_value, values, polishing, is_done)

    nothing, extra = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start))
    outcome, polishing = Outcome(nothing, extra, jnp.array(0), jnp.array(False)), _POLISHING_STEPS * (tolerance < 1e-5)
    first = _Progress(
        outcome, start, method.init(start), 0 * exact, jnp.full(most_memory + 1, np.inf), polishing, jnp.array(False)
    )
    return lax.while_loop(lambda last: ~last.is_done, take_step, varying_with(first, start, exact)).outcome


def _chosen(is_first: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, is_first), first, second)
