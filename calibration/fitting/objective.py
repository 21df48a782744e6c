"""What a fit minimises, and the one derivative of its minimum.

At the minimum the loss's gradient g is 0, and it stays so as the quotes q move. With H its Hessian, the implicit
function theorem gives the change in the coordinates c that are not held by a bound:

    H dc = -(dg/dq) dq.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_pricing as jp
from calibration.fitting.loss import Penalty, Rules
from calibration.fitting.optimiser import Box, Point
from calibration.fitting.pricer import Pricer
from calibration.fitting.quotes import Quotes
from calibration.fitting.vector import is_like
from jaxopt_pricing.toolkit import Numeric, Program, epsilon, jvp_of_moving, numbers_of, promoting, pytree, replace


@pytree
class Linear:
    """The loss around a point, in its coordinates. The quotes' axes are flattened into one."""

    errors: Numeric  # of the model's vols
    jacobian: Numeric  # (quotes, parameters)
    scores: Numeric  # the loss's derivative in each error
    weights: Numeric  # and its second derivative
    of_priors: Numeric  # their Hessian
    of_loose_priors: Numeric  # the same, with each widened to what is plausible
    is_free: Numeric

    @property
    def hessian(self) -> Numeric:
        """Gauss and Newton's, which leaves out the curvature of the errors."""
        rows = self.jacobian * numbers_of(self).maximum(self.weights, 0.0)[:, None] ** 0.5
        return rows.T @ rows + self.of_priors

    def solve(self, forces: Numeric, hessian: Numeric = None) -> Numeric:
        """The moves of the free coordinates that balance the columns of `forces`. One that nothing resists is huge."""
        numbers, hessian = numbers_of(self, forces, hessian), self.hessian if hessian is None else hessian
        scale = numbers.where(self.is_free, (numbers.abs(numbers.diag(hessian)) + 1e-30) ** -0.5, 0.0)[:, None]
        system = scale * hessian * scale.T + numbers.diag(numbers.where(self.is_free, 500 * epsilon(), 1.0))
        return (scale * numbers.linalg.solve(system, scale * forces.reshape(len(scale), -1))).reshape(forces.shape)

    def at(self, quotes: np.ndarray, parameters: np.ndarray) -> "Linear":
        """For these alone, in NumPy."""
        errors, jacobian, scores, weights, *priors, is_free = jax.device_get(jax.tree.leaves(self))
        jacobian, priors = (
            jacobian[quotes].take(parameters, axis=1),
            [each[np.ix_(parameters, parameters)] for each in priors],
        )
        return Linear(errors[quotes], jacobian, scores[quotes], weights[quotes], *priors, is_free[parameters])  # type: ignore[call-arg]


@pytree
class Objective:
    template: Any  # a model in the shape of the one to fit
    quotes: Quotes
    precision: Numeric  # of each quote, or 0 for padding
    rules: Rules
    penalty: Penalty

    @property
    def box(self) -> Box:
        return Box(*map(self.penalty.coordinates.of, (self.rules.lower, self.rules.upper)))

    def with_rules(self, **changes: Numeric) -> "Objective":
        return replace(self, rules=replace(self.rules, **changes))

    def parameters(self, point: Numeric) -> Numeric:
        """Within their bounds, and exactly on one if they rest there."""
        numbers, (lower, upper), rules = numbers_of(self.rules, point), self.box, self.rules
        inside = self.penalty.coordinates.parameters(point)[0]
        return numbers.where(point <= lower, rules.lower, numbers.where(point >= upper, rules.upper, inside))

    def errors(self, vols: Array) -> Array:
        return jnp.where(self.precision == 0, 0.0, vols - self.quotes.filled().vol)

    def of_priors(self, point: Array, stiffness: Numeric = 1.0) -> Point:
        """All of the loss but the quotes' terms."""
        parameters, stretch = self.penalty.coordinates.parameters(point)
        offsets, precision = parameters - self.rules.prior, self.rules.prior_precision * self.precision.sum()
        own = precision @ offsets**2 / 2, precision * offsets * stretch, jnp.diag(precision * stretch**2)
        return Point(point, *map(jnp.add, own, self.penalty.at(point, stiffness)[1:]))

    @jax.default_matmul_precision("highest")
    def linear(self, point: Array) -> Linear:
        parameters, stretch = self.penalty.coordinates.parameters(point)
        vols, jacobian = Pricer.of(self.template, self.quotes).linearised(self.template, parameters)
        errors, (lower, upper) = self.errors(vols), self.box
        _, slopes, weights = self.rules.terms(errors, self.precision)
        return Linear(
            errors.ravel(),
            jnp.where(self.precision[..., None] == 0, 0.0, jacobian * stretch).reshape(-1, len(point)),
            (slopes * errors).ravel(),
            weights.ravel(),
            self.of_priors(point).curvature,
            self.penalty.at(point, is_loose=True).curvature,
            (point > lower) & (point < upper),
        )

    @jax.default_matmul_precision("highest")
    def gradient(self, point: Array) -> tuple[Array, Linear]:
        linear = self.linear(point)
        return linear.scores @ linear.jacobian + self.of_priors(point).gradient, linear


@Program
def linear_at(objective: Objective, point: Array) -> Linear:
    return objective.linear(point)


@jax.custom_jvp
def at_minimum(point: Array, objective: Objective) -> Array:
    """The `point`, which minimises the objective, with the derivatives that keep it so."""
    return point


@functools.partial(at_minimum.defjvp, symbolic_zeros=True)
@promoting
@jax.default_matmul_precision("highest")
def _at_minimum_jvp(primals: tuple[Array, Objective], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    point, objective = at_minimum(*primals), primals[1]
    (_, linear), (force, _) = jvp_of_moving(lambda moved: moved.gradient(point), primals[1:], tangents[1:])
    # With a period for each expiry the errors lie within the spreads, and their curvature would cost a pass for each of
    # hundreds of parameters.
    is_close = is_like(objective.template, jp.TermBates)
    hessian = linear.hessian if is_close else jax.jacfwd(lambda at: objective.gradient(at)[0])(point)
    return point, -linear.solve(jnp.eye(len(point)), hessian) @ force
