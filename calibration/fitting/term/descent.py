"""Minimising within bounds, from Python: an evaluation outlasts the call, and no size needs compiling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from calibration.fitting.optimiser import Optimizer, Outcome, Point
from jaxopt_pricing.toolkit import promoting

Evaluate = Callable[[np.ndarray], tuple[Point, Any]]
_MEMORY = 3  # steps over which the gain is judged
_PATIENCE = 40  # likewise, for an optimiser that does not know the curvature


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    def holds_back(self, point: np.ndarray, push: np.ndarray) -> np.ndarray:
        return ((point <= self.lower) & (push <= 0)) | ((point >= self.upper) & (push >= 0))


def damped_newton(evaluate: Evaluate, start: np.ndarray, box: Box, max_steps: int, tolerance: float) -> Outcome:
    """Levenberg-Marquardt, until a step gains less than `tolerance` of the loss. The damping is in plain distance."""
    best, extra = evaluate(np.clip(start, *box))
    damping, values = max(best.value, 1.0) / 10, [best.value]
    for steps in range(1, max_steps):
        step = _bounded_step(best, box, damping)
        promised = best.predicted_gain(step)
        is_stalled = len(values) > _MEMORY and values[-_MEMORY - 1] - best.value < _MEMORY * tolerance * best.value
        if not np.isfinite(best.value) or is_stalled or 0 <= promised < 0.01 * tolerance * best.value:
            return Outcome(best, extra, steps, np.isfinite(best.value))  # type: ignore[arg-type]
        trial, found = evaluate(best.params + step)
        if trial.value < best.value:
            damping *= max(0.2, 1 - (2 * min((best.value - trial.value) / promised, 1.0) - 1) ** 3)
            best, extra = trial, found
            values.append(best.value)
        else:
            damping *= 4
    return Outcome(best, extra, max_steps, False)  # type: ignore[arg-type]


def _bounded_step(point: Any, box: Box, damping: float) -> np.ndarray:
    """What would cross a bound stops there, and the rest is solved again."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve  # slow to import, and only this fit needs it

    step, free = np.zeros_like(point.params), ~box.holds_back(point.params, -point.gradient)
    for _ in range(3):
        if not free.any():
            break
        system = point.curvature[np.ix_(free, free)] + damping * np.eye(free.sum())
        pull = (point.gradient + point.curvature @ (step * ~free))[free]
        try:
            step[free] = -cho_solve(cho_factor(system, check_finite=False), pull, check_finite=False)
        except LinAlgError:
            step[free] = -pull / np.diag(system)
        wanted = point.params + step
        step, crossed = np.clip(wanted, *box) - point.params, (wanted < box.lower) | (wanted > box.upper)
        if not (free & crossed).any():
            break
        free &= ~crossed
    return step


@promoting
def with_optimizer(
    optimizer: Optimizer,
    evaluate: Evaluate,
    start: np.ndarray,
    box: Box,
    max_steps: int,
    tolerance: float,
) -> Outcome:
    """Any optax transformation. It works where the loss starts at 1 and is about equally steep in every direction."""
    import optax
    from scipy.linalg import solve_triangular

    best, extra = evaluate(origin := np.clip(start, *box))
    if not np.isfinite(scale := best.value):
        return Outcome(best, extra, 1, False)  # type: ignore[arg-type]
    free = box.lower < box.upper
    root = np.linalg.cholesky(best.curvature * np.outer(free, free) / scale + 0.3 * np.eye(len(origin)))
    whiten = solve_triangular(root, np.diag(1.0 * free), lower=True)

    def whitened(place: Any) -> Point:
        nonlocal best, extra
        with jax.disable_jit(False):
            point, found = evaluate(np.clip(origin + np.asarray(place) @ whiten, *box))
        if point.value < best.value:
            best, extra = point, found
        moving = whiten * ~box.holds_back(point.params, -point.gradient)  # type: ignore[arg-type]
        parts = point.value, moving @ point.gradient, moving @ point.curvature @ moving.T
        return Point(place, *(jnp.asarray(np.nan_to_num(part / scale)) for part in parts))

    @jax.custom_jvp
    def loss(place: Any) -> Any:
        return whitened(place).value

    loss.defjvp(lambda primals, tangents: ((point := whitened(*primals)).value, point.gradient @ tangents[0]))
    optimizer, place, values = optax.with_extra_args_support(optimizer), jnp.zeros(len(origin)), []
    state = optimizer.init(place)
    for steps in range(1, max_steps):
        _, value, gradient, curvature = whitened(place)
        values.append(best.value)
        if steps > _PATIENCE and values[-_PATIENCE] - best.value < _MEMORY * tolerance * best.value:
            return Outcome(best, extra, steps, value * scale < 1.1 * best.value)  # type: ignore[arg-type]
        with jax.disable_jit():  # so that a line search calls the loss with numbers
            extras = {"value": value, "grad": gradient, "curvature": curvature}
            updates, state = optimizer.update(
                gradient, state, place, value_fn=lambda at, curvature=None: loss(at), **extras
            )
        place += updates
    return Outcome(best, extra, max_steps, False)  # type: ignore[arg-type]
