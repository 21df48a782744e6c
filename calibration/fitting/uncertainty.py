"""How well the quotes determine a fit. All is in NumPy, and in the objective's coordinates unless it says otherwise."""

from typing import Any, NamedTuple

import numpy as np

from calibration.fitting.coordinates import Coordinates
from calibration.fitting.loss import Rules
from calibration.fitting.minimum import Minimum
from calibration.fitting.objective import Linear, Objective
from calibration.fitting.quotes import flat_quotes
from calibration.fitting.spreads import tolerances
from calibration.fitting.vector import slots_of, typical_widths
from jaxopt_pricing.toolkit import replace

# Neighbouring strikes can all lie at one edge of their spreads, so an expiry tells at most so many numbers.
_INDEPENDENT_QUOTES = 5
_DECIDED = 0.5  # the prior decides a parameter if it leaves less than this share of its variance


class Uncertainty(NamedTuple):
    """Of the model's own parameters."""

    coordinates: Coordinates
    point: np.ndarray
    covariance: np.ndarray  # NaN for a parameter that is fixed or at a bound
    is_decided_by_prior: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """In the parameters. A move's size is a square root, which has no slope to go by near 0."""
        spread = np.sqrt(np.diag(self.covariance))
        (up, _), (down, _), (_, stretch) = (
            self.coordinates.parameters(self.point + way * spread) for way in (1, -1, 0)
        )
        return np.where(self.coordinates.is_squared, (up - down) / 2, spread * stretch)

    def around(self, places: list[int]) -> np.ndarray:
        """(points, 2): a pair of parameters, all round the ellipse at two standard errors. One with none stays put."""
        variances, axes = np.linalg.eigh(np.nan_to_num(self.covariance[np.ix_(places, places)]))
        angles, points = np.linspace(0.0, 2 * np.pi, 72), np.tile(self.point, (72, 1))
        points[:, places] += 2 * np.transpose([np.cos(angles), np.sin(angles)]) * variances.clip(0) ** 0.5 @ axes.T
        return self.coordinates.parameters(points)[0][:, places]


def at_bound(template: Any, rules: Rules, parameters: np.ndarray) -> np.ndarray:
    """Which parameters rest on a bound. Fixed ones do too."""
    ends, widths = np.array([rules.lower, rules.upper]), typical_widths(template)
    return (np.abs(parameters - ends) <= 2e-3 * np.maximum(np.abs(ends), 0.1 * widths)).any(axis=0)


def uncertainty_of(minimum: Minimum, linear: Linear, used: Any, is_close: bool) -> Uncertainty:
    """What the quotes allow, with the priors widened to all that is plausible. Its rows are the DataFrame's.

    A model that `is_close` has the freedom to price anywhere inside the spreads, so they are its noise. Any other's is
    the larger of each quote's error and a uniform draw from its spread, carried through the fit's own derivative.
    """
    quotes, unit = flat_quotes(used), np.eye(len(linear.is_free))
    coordinates, point, lower, upper = minimum.own(
        (minimum.objective.penalty.coordinates, minimum.point, *minimum.objective.box)
    )
    # An event with no size could still have one.
    linear = replace(linear, is_free=linear.is_free | (coordinates.is_squared & (lower < upper)))
    if is_close:
        _, rows, counts = np.unique(quotes.expiry, return_inverse=True, return_counts=True)
        noise = np.maximum(tolerances(quotes)[:, 0], np.abs(linear.errors))
        linear = replace(linear, weights=np.minimum(_INDEPENDENT_QUOTES / counts, 1.0)[rows] / noise**2)
    tight = linear.hessian
    covariance = inverse = linear.solve(unit, tight - linear.of_priors + linear.of_loose_priors)
    if not is_close:
        influence, weights = linear.jacobian @ inverse, np.maximum(linear.weights, 0.0)
        # A fit bends toward its most influential quotes and hides their noise, so scale their errors back up.
        leverage = np.minimum(weights * np.einsum("qp,qp->q", influence, linear.jacobian), 0.99)
        of_spread = weights * np.nan_to_num(quotes.half_spread[:, 0]) / np.sqrt(3)
        influence *= np.maximum(np.abs(linear.scores) / np.sqrt(1 - leverage), of_spread)[:, None]
        covariance = influence.T @ influence
    is_decided = np.diag(linear.solve(unit, tight)) < _DECIDED * np.diag(inverse)
    return Uncertainty(
        coordinates, point, np.where(np.outer(linear.is_free, linear.is_free), covariance, np.nan), is_decided
    )


def held_out_error(linear: Linear, used: Any) -> float:
    """The RMS vol error on every fifth quote, after a Gauss-Newton step takes their influence out of the fit."""
    held = np.zeros(len(used), bool)
    held[np.lexsort((used["strike"], used["expiry"]))[2::5]] = True
    step = replace(linear, weights=linear.weights * ~held).solve(linear.scores * held @ linear.jacobian)
    return float(np.sqrt(np.mean((linear.errors + linear.jacobian @ step)[held] ** 2)))


def parameter_warnings(objective: Objective, parameters: np.ndarray, errors: np.ndarray) -> list[str]:
    """The `errors` are the parameters' own."""
    resting = at_bound(objective.template, objective.rules, parameters) & (
        objective.rules.lower < objective.rules.upper
    )
    scale, found = np.maximum(np.abs(parameters), typical_widths(objective.template) / 4), []
    for index, slot in enumerate(slots_of(objective.template)):
        if resting[index]:
            found.append(f"{slot.label} sits at its bound, {parameters[index]:.3g}: the quotes would push it further.")
        elif errors[index] > scale[index] / 2:
            found.append(
                f"The quotes do not determine {slot.label}: it is {parameters[index]:.3g} ± {errors[index]:.2g}. "
                "Consider fixing it."
            )
    return found
