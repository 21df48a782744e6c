"""Levenberg-Marquardt as an optax transformation, and the loop that drives it or any other.

The loop runs in Python: an evaluation outlasts the call, and no number of parameters needs compiling.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_pricing.toolkit import Numeric, epsilon, promoting

if TYPE_CHECKING:  # the default fit never needs it, and it is slow to import
    import optax

Optimizer: TypeAlias = "optax.GradientTransformation"

_TRIALS, _MOST_CORRECTION = 3, 0.25  # a step is shortened until its correction is under this share of it
_MEMORY = 3  # gains over which progress is judged
_POLISHING_STEPS, _POLISHED = 5, 1e-11
_PATIENCE = 40, 500  # steps, for an optimiser that does not know the curvature: at loose and at tight tolerances


class Box(NamedTuple):
    lower: Numeric
    upper: Numeric

    def holds_back(self, point: Numeric, direction: Numeric) -> Numeric:
        return ((point <= self.lower) & (direction <= 0)) | ((point >= self.upper) & (direction >= 0))


_UNBOUNDED = Box(-np.inf, np.inf)


class Point(NamedTuple):
    """The loss at a vector of parameters, with its gradient and a positive approximation of its Hessian."""

    params: Numeric
    value: Numeric
    gradient: Numeric
    curvature: Numeric

    def newton_step(self, ridge: Numeric, box: Box) -> Numeric:
        """The damped step. What would cross a bound stops there, and the rest is solved again."""
        xp = _numbers(*self, ridge)
        system = self.curvature + xp.diag(ridge + epsilon() * xp.diag(self.curvature).max() + 1e-30)
        step, is_free = xp.zeros_like(self.params), ~box.holds_back(self.params, -self.gradient)
        for _ in range(1 if box is _UNBOUNDED else 3):
            held = xp.where(is_free, 0.0, step)
            aim = self.params + held - _solved(system, self.gradient + self.curvature @ held, is_free)
            step, crosses = xp.clip(aim, *box) - self.params, (aim < box.lower) | (aim > box.upper)
            if xp is np and not (is_free & crosses).any():
                break
            is_free &= ~crosses
        return step

    def predicted_gain(self, step: Numeric) -> Numeric:
        return -step @ (self.gradient + self.curvature @ step / 2)


class LevenbergMarquardtState(NamedTuple):
    accepted: Point
    damping: Numeric
    promised: Numeric  # the gain that the last step should have made


class _LevenbergMarquardt(NamedTuple):
    """Its two functions take NumPy's arrays or JAX's."""

    damping: float = 1e-2

    def init(self, params: Numeric) -> LevenbergMarquardtState:
        xp = _numbers(params)
        nowhere = Point(params, xp.array(np.inf), xp.zeros_like(params), xp.eye(len(params)))
        return LevenbergMarquardtState(nowhere, xp.array(self.damping), xp.array(np.nan))

    def update(
        self,
        gradient: Numeric,
        state: LevenbergMarquardtState,
        params: Numeric = None,
        *,
        value: Numeric,
        curvature: Numeric,
        bounds: Box = _UNBOUNDED,
        metric: Numeric = None,
        second_order: Callable[[Numeric], Numeric] | None = None,
        **_: Any,
    ) -> tuple[Numeric, LevenbergMarquardtState]:
        before, point = state.accepted, Point(params, value, gradient, curvature)
        xp, improved = _numbers(*point, *before), value < before.value
        with np.errstate(all="ignore"):  # Nielsen's rule: trust the quadratic model as far as it predicted the gain
            ratio = xp.nan_to_num((before.value - value) / state.promised, nan=0.5)
        factor = xp.where(improved, xp.maximum(0.2, 1 - (2 * xp.clip(ratio, 0.0, 1.0) - 1) ** 3), 5.0)
        damping = xp.clip(state.damping * xp.where(xp.isinf(before.value), 1.0, factor), 1e-14, 1e10)
        accepted = Point(*(xp.where(improved, new, old) for new, old in zip(point, before, strict=True)))
        scale = xp.diag(accepted.curvature) if metric is None else metric
        promised = accepted.predicted_gain(step := accepted.newton_step(damping * scale, bounds))
        # Geodesic acceleration (Transtrum and Sethna 2012): a straight step would climb the wall of a curved valley.
        for _trial in range(_TRIALS * (second_order is not None)):
            shifted = accepted._replace(gradient=accepted.gradient + second_order(step))  # type: ignore[misc]
            corrected = shifted.newton_step(damping * scale, bounds)
            if np.linalg.norm(corrected - step) <= _MOST_CORRECTION * np.linalg.norm(step):
                step = corrected
                break
            damping = 5 * damping
            promised = accepted.predicted_gain(step := accepted.newton_step(damping * scale, bounds))
        return accepted.params - params + step, LevenbergMarquardtState(accepted, damping, promised)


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

    def __init__(self, optimizer: Optimizer, evaluate: Callable[[np.ndarray], Point], start: Point, box: Box) -> None:
        import optax

        self.optimizer, self.evaluate, self.start, self.box = (
            optax.with_extra_args_support(optimizer),
            evaluate,
            start,
            box,
        )
        is_free = box.lower < box.upper
        scaled = start.curvature * np.outer(is_free, is_free) / start.value + 0.3 * np.eye(len(is_free))
        self.directions = np.linalg.solve(np.linalg.cholesky(scaled), np.diag(1.0 * is_free))

    def init(self, params: np.ndarray) -> Any:
        return (place := jnp.zeros(len(params))), self.optimizer.init(place)

    @promoting
    def update(self, gradient: Any, state: Any, params: Any, *, value: Any, curvature: Any, **_: Any) -> Any:
        (place, state), (value, gradient, curvature) = state, self._seen(Point(params, value, gradient, curvature))

        def seen_at(place: Any) -> tuple[Any, ...]:
            with jax.disable_jit(False):
                return self._seen(self.evaluate(self._params(place)))

        loss = jax.custom_jvp(lambda place: seen_at(place)[0])
        loss.defjvp(lambda primals, tangents: ((found := seen_at(*primals))[0], found[1] @ tangents[0]))
        extras = {
            "value": value,
            "grad": gradient,
            "curvature": curvature,
            "value_fn": lambda at, curvature=None: loss(at),
        }
        with jax.disable_jit():  # so that a line search calls the loss with numbers
            updates, state = self.optimizer.update(gradient, state, place, **extras)
        return self._params(place + updates) - params, (place + updates, state)

    def _params(self, place: Any) -> np.ndarray:
        return np.clip(self.start.params + np.asarray(place) @ self.directions, *self.box)

    def _seen(self, point: Point) -> tuple[Any, ...]:
        moving = self.directions * ~self.box.holds_back(point.params, -point.gradient)
        with np.errstate(all="ignore"):
            parts = point.value, moving @ point.gradient, moving @ point.curvature @ moving.T
            return tuple(jnp.asarray(np.nan_to_num(part / self.start.value, posinf=1e30)) for part in parts)


class Outcome(NamedTuple):
    best: Point
    extra: Any  # what `evaluate` returned beside the best point
    steps: int
    converged: bool


def minimize(
    evaluate: Callable[[np.ndarray], tuple[Point, Any]],
    start: np.ndarray,
    box: Box,
    optimizer: "Optimizer | None",
    max_steps: int,
    tolerance: float,
    exact: float,
    second_order: Callable[[Point, Any, np.ndarray], np.ndarray] | None = None,
) -> Outcome:
    """Step within the `box` until a step gains less than `tolerance` of the loss, or that is below `exact`.

    `second_order(point, extra, step)` is what the curvature of the errors along a step adds to the gradient.
    """
    point, extra = best, _ = evaluate(np.clip(start, *box))
    if not exact < best.value < np.inf:
        return Outcome(best, extra, 1, bool(best.value <= exact))
    method: Any = (
        _Preconditioned(optimizer, lambda at: evaluate(at)[0], best, box) if optimizer else _LevenbergMarquardt()
    )
    memory = int(np.clip(0.16 / tolerance, *_PATIENCE)) if optimizer else _MEMORY
    # The coordinates are all of one scale, so damping by plain distance keeps a weak parameter from leaping.
    state, metric, values = method.init(best.params), np.full(len(start), 10 * best.value), [best.value]
    # A few steps more make refits of nearly the same quotes comparable, as bumping one of them needs.
    polishing = _POLISHING_STEPS * (tolerance < 1e-5)
    for steps in range(1, max_steps):
        known = {"value": point.value, "curvature": point.curvature, "bounds": box, "metric": metric}
        known |= {"second_order": functools.partial(second_order, best, extra)} if second_order else {}
        updates, state = method.update(point.gradient, state, point.params, **known)
        trial = np.clip(point.params + updates, *box)
        promised = best.predicted_gain(best.newton_step(1e-8 * metric, box)) if optimizer else state.promised
        is_settled = 0 <= promised < (0.01 if point is best else 0.1) * tolerance * best.value
        polishing -= is_settled
        if (is_settled and (polishing < 0 or promised < _POLISHED * best.value)) or best.value < exact:
            return Outcome(best, extra, steps, True)
        if (
            len(values) > memory
            and not is_settled
            and values[-memory - 1] - best.value < _MEMORY * tolerance * best.value
        ):
            return Outcome(best, extra, steps, not optimizer or bool(point.value < 1.1 * best.value + 1e6 * exact))
        point, found = evaluate(trial)
        if point.value < best.value:
            best, extra = point, found
        values += [best.value] * (point is best or bool(optimizer))
    return Outcome(best, extra, max_steps, False)


def _numbers(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _solved(system: Numeric, right: Numeric, is_free: Numeric) -> Numeric:
    """The solution of a positive definite system in its free unknowns, and 0 in the others."""
    if _numbers(system, right) is jnp:
        system = jnp.where(is_free[:, None] & is_free[None], system, jnp.eye(len(right), dtype=system.dtype))
        return jax.scipy.linalg.solve(system, jnp.where(is_free, right, 0.0), assume_a="pos")
    from scipy.linalg.lapack import dposv  # slow to import

    found, own = np.zeros(len(right)), system[np.ix_(is_free, is_free)]
    if is_free.any():
        _, solution, failed = dposv(own, right[is_free])
        found[is_free] = right[is_free] / np.diag(own) if failed else solution
    return found
