"""How well the quotes determine a fit, and how the fit moves with them."""

import numpy as np
import pandas as pd

from calibration.fitting.fitter import Fitter, Run, gram
from calibration.fitting.vector import slots_of, typical_widths


def at_bound(fitter: Fitter, parameters: np.ndarray) -> np.ndarray:
    """Which parameters rest on a bound. Fixed ones do too."""
    ends = np.array([fitter.rules.lower, fitter.rules.upper])
    return (np.abs(parameters - ends) <= 2e-3 * np.maximum(np.abs(ends), 0.1 * typical_widths(fitter.template))).any(
        axis=0
    )


def covariance(fitter: Fitter, quotes: pd.DataFrame, run: Run) -> np.ndarray:
    """The sandwich estimate, which lets each quote have its own noise. NaN for a parameter at a bound."""
    free = ~at_bound(fitter, run.parameters)
    result = np.full((len(free), len(free)), np.nan)
    if free.any():
        score, weights = fitter.error_terms(quotes, run)
        jacobian, weights = run.jacobian.compress(free, axis=1), np.maximum(weights, 0.0)
        influence = jacobian @ _inverse(
            gram(jacobian, weights) + fitter.prior_precision(quotes, run)[np.ix_(free, free)]
        )
        # A fit bends toward its most influential quotes and hides their noise, so scale their errors back up.
        leverage = np.minimum(weights * np.einsum("qp,qp->q", influence, jacobian), 0.99)
        influence *= (score / np.sqrt(1 - leverage))[:, None]
        result[np.ix_(free, free)] = influence.T @ influence
    return result


def held_out_error(fitter: Fitter, quotes: pd.DataFrame, run: Run) -> float:
    """The RMS vol error on every fifth quote, after a Gauss-Newton step takes their influence out of the fit."""
    held = np.zeros(len(quotes), bool)
    held[np.lexsort((quotes["strike"], quotes["expiry"]))[2::5]] = True
    free, (score, weights) = ~at_bound(fitter, run.parameters), fitter.error_terms(quotes, run)
    jacobian, errors = run.jacobian.compress(free, axis=1), run.vol - quotes["target"].to_numpy()
    prior = fitter.prior_precision(quotes, run)[np.ix_(free, free)]
    step = _inverse(gram(jacobian, np.maximum(weights, 0.0) * ~held) + prior) @ (score * held @ jacobian)
    return float(np.sqrt(np.mean((errors + jacobian @ step)[held] ** 2)))


def parameter_gradients(fitter: Fitter, quotes: pd.DataFrame, run: Run) -> np.ndarray:
    """d parameter / d quoted vol, (quotes, parameters), by the implicit function theorem.

    The loss's gradient is zero at the fit, and stays so as a quote moves. That takes the full Hessian, since the errors
    are not small: its second-order part comes from central differences of the exact Jacobian. A penalised fit
    lies within the spreads, and does without that part.
    """
    free = ~at_bound(fitter, run.parameters)
    score, weights = fitter.error_terms(quotes, run)
    hessian = run.jacobian.T @ (weights[:, None] * run.jacobian) + fitter.prior_precision(quotes, run)
    steps = 1e-4 * np.minimum(
        np.maximum(np.abs(run.parameters), 0.01 * typical_widths(fitter.template)), typical_widths(fitter.template)
    )
    for index in np.flatnonzero(free & (not fitter.is_penalised)):
        bump = steps * (np.arange(len(free)) == index)
        up, down = (fitter.evaluate(quotes, run.parameters + sign * bump)[1] for sign in (1, -1))
        hessian[index] += score @ (up - down) / (2 * steps[index])
    gradients = np.zeros_like(run.jacobian)
    if free.any():
        gradients[:, free] = (
            weights[:, None] * run.jacobian[:, free] @ _inverse(((hessian + hessian.T) / 2)[np.ix_(free, free)])
        )
    return gradients


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """An inverse in which a direction that the quotes cannot see comes out huge, and not as zero or an error."""
    scale = 1 / np.sqrt(np.abs(np.diag(matrix)) + 1e-30)
    return np.linalg.inv(matrix * np.outer(scale, scale) + 1e-13 * np.eye(len(matrix))) * np.outer(scale, scale)


def parameter_warnings(fitter: Fitter, parameters: np.ndarray, errors: np.ndarray) -> list[str]:
    if fitter.is_penalised:
        return []
    names, fixed = [slot.label for slot in slots_of(fitter.template)], fitter.rules.lower == fitter.rules.upper
    resting, scale = (
        at_bound(fitter, parameters) & ~fixed,
        np.maximum(np.abs(parameters), typical_widths(fitter.template) / 4),
    )
    found = []
    for index, name in enumerate(names):
        if resting[index]:
            found.append(f"{name} sits at its bound, {parameters[index]:.3g}: the quotes would push it further.")
        elif errors[index] > scale[index] / 2:
            found.append(
                f"The quotes do not determine {name}: it is {parameters[index]:.3g} ± {errors[index]:.2g}. "
                "Consider fixing it."
            )
    return found
