"""Levenberg-Marquardt as an optax transformation, and a compiled loop that drives any such transformation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.toolkit import Numeric, epsilon

if TYPE_CHECKING:  # a fit whose code is already compiled never needs it, and it is slow to import
    import optax

Optimizer: TypeAlias = "optax.GradientTransformation"

_POLISHING_STEPS = 5


class Point(NamedTuple):
    """The loss at a vector of parameters, with its gradient and a positive approximation of its Hessian."""

    params: Numeric
    value: Numeric
    gradient: Numeric
    curvature: Numeric

    def newton_step(self, damping: Array | float) -> Array:
        diagonal = jnp.diag(self.curvature)
        ridge = damping * diagonal + epsilon() * diagonal.max() + 1e-30
        return -jax.scipy.linalg.solve(self.curvature + jnp.diag(ridge), self.gradient, assume_a="pos")

    def predicted_gain(self, step: Numeric) -> Array:
        return -step @ (self.gradient + self.curvature @ step / 2)


class LevenbergMarquardtState(NamedTuple):
    accepted: Point
    damping: Array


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

    def init(params: Any) -> LevenbergMarquardtState:
        nowhere = Point(params, jnp.array(jnp.inf), jnp.zeros_like(params), jnp.eye(len(params)))
        return LevenbergMarquardtState(nowhere, jnp.array(damping))

    def update(gradient: Any, state: Any, params: Any = None, *, value: Array, curvature: Array, **_: Any) -> Any:
        before, improved = state.accepted, value < state.accepted.value
        # Nielsen's rule: trust the quadratic model as far as it predicted the gain.
        ratio = jnp.nan_to_num((before.value - value) / before.predicted_gain(params - before.params), nan=0.5)
        factor = jnp.where(improved, jnp.maximum(0.2, 1 - (2 * jnp.minimum(ratio, 1.0) - 1) ** 3), 5.0)
        factor = jnp.where(jnp.isinf(before.value), 1.0, factor)
        accepted = optax.tree.where(improved, Point(params, value, gradient, curvature), before)
        state = LevenbergMarquardtState(accepted, jnp.clip(state.damping * factor, 1e-10, 1e10))
        return accepted.params + accepted.newton_step(state.damping) - params, state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


class Outcome(NamedTuple):
    best: Point
    extra: Any  # what `evaluate` returned beside the best point
    steps: Array
    converged: Array


class Patience(NamedTuple):
    """Give up when this many evaluations in a row have not gained this share of the loss between them."""

    steps: Numeric
    gain: Numeric


class _Carry(NamedTuple):
    params: Array
    state: Any
    outcome: Outcome
    mark: Array  # the loss when it last gained enough
    idle: Array
    polishing: Array


def minimize(
    evaluate: Callable[[Array], tuple[Point, Any]],
    start: Array,
    optimizer: "Optimizer | None",
    max_steps: Array,
    patience: Patience,
    exact: float,
) -> Outcome:
    """Step until a Newton step would gain next to nothing, or the loss is below `exact`, whatever the optimiser.

    It gives up after `max_steps` evaluations, or when its `patience` runs out.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer or levenberg_marquardt())
    tolerance = max(1e-6, 1e3 * epsilon())

    @jax.custom_jvp
    def loss(params: Array) -> Array:  # for line searches
        return evaluate(params)[0].value

    @loss.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        point = evaluate(*primals)[0]
        return point.value, point.gradient @ tangents[0]

    def step(carry: _Carry) -> _Carry:
        params, state, outcome, mark, idle, polishing = carry
        point, extra = evaluate(params)
        improved = point.value < outcome.best.value
        best, extra = optax.tree.where(improved | (outcome.steps == 0), (point, extra), (outcome.best, outcome.extra))
        gained = point.value < mark * (1 - patience.gain)
        mark, idle = jnp.where(gained, point.value, mark), jnp.where(gained, 0, idle + 1)
        remaining = best.predicted_gain(best.newton_step(1e-6))
        # A flat valley can promise a little more than it ever delivers.
        settled = remaining <= tolerance * best.value * jnp.where(idle >= 10, 100, 1)
        converged = jnp.isfinite(best.value) & (settled | (best.value < exact))
        # A few steps more make refits of nearly the same quotes comparable, as bumping one of them needs.
        is_exact = (remaining <= 1e-5 * tolerance * best.value) | (best.value < exact)
        polishing = jnp.where(converged & is_exact, _POLISHING_STEPS, polishing + converged)
        updates, state = optimizer.update(
            point.gradient,
            state,
            params,
            value=point.value,
            grad=point.gradient,
            value_fn=lambda params, curvature=None: loss(params),
            curvature=point.curvature,
        )
        outcome = Outcome(best, extra, outcome.steps + 1, converged)
        return _Carry(params + updates, state, outcome, mark, idle, polishing)

    point, extra = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start))
    first = Outcome(point._replace(value=point.value + jnp.inf), extra, jnp.array(0), jnp.array(False))
    return lax.while_loop(
        lambda carry: (
            (carry.polishing < _POLISHING_STEPS) & (carry.outcome.steps < max_steps) & (carry.idle < patience.steps)
        ),
        step,
        _Carry(start, optimizer.init(start), first, first.best.value, jnp.array(0), jnp.array(0)),
    ).outcome
