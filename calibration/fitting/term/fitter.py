"""Runs that fit `TermBates`: errors count in half-spreads, and the penalty keeps the parameters believable."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jaxopt_pricing as jp
from calibration.fitting.fitter import Fitter, Run
from calibration.fitting.objective import robust_terms
from calibration.fitting.optimiser import Point
from calibration.fitting.spreads import tolerances
from calibration.fitting.term.descent import Box, damped_newton, with_optimizer
from calibration.fitting.term.penalty import Penalty
from calibration.fitting.term.pricer import Pricer
from calibration.fitting.vector import vector_of
from calibration.quotes.vols import model_vols

# The stiffness of the penalty, and the gain at which to move on. Neighbouring periods first move as one.
_STAGES = (100.0, 0.03), (1.0, 0.004)


@dataclasses.dataclass(frozen=True)
class TermFitter(Fitter):
    penalty: Penalty
    is_soft: bool  # whether the loss is the default, which is linear outside the spread

    is_penalised = True

    @property
    def least_quotes(self) -> int:
        return 3

    def run(self, quotes: pd.DataFrame, start: np.ndarray, max_steps: int | None = None) -> Run:
        return self._descend(quotes, start, _STAGES[-1:])

    def search(self, quotes: pd.DataFrame) -> Run:
        return self._descend(quotes, vector_of(self.template), _STAGES)

    def evaluate(self, quotes: pd.DataFrame, parameters: np.ndarray) -> Run:
        return Run(parameters, np.nan, *Pricer(self.template, quotes)(parameters), 1, True)  # type: ignore[arg-type]

    def final_vols(self, quotes: pd.DataFrame, run: Run, is_fitted: bool) -> np.ndarray:
        """From the adaptive pricer, so that no error that is reported rests on the fit's own quadrature."""
        with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):  # the summary counts them
            return model_vols(self.model(run.parameters), quotes["moneyness"].to_numpy(), quotes["expiry"].to_numpy())

    def error_terms(self, quotes: pd.DataFrame, run: Run) -> tuple[np.ndarray, np.ndarray]:
        error = run.vol - quotes["target"].to_numpy()
        _, slope, bend = self._losses(error, self._precisions(quotes))
        return slope * error, bend

    def belief(self, quotes: pd.DataFrame, run: Run) -> np.ndarray:
        stretch = self.penalty.coordinates.parameters(self.penalty.coordinates.of(run.parameters))[1]
        prior = np.diag(self.rules.prior_precision * self._precisions(quotes).sum())
        return self.penalty.quadratic(1.0)[0] / np.outer(stretch, stretch) + prior

    def _precisions(self, quotes: pd.DataFrame) -> np.ndarray:
        """The weights, scaled so that a typical one is one over the square of a typical half-spread."""
        weight = quotes["weight"].to_numpy()
        return weight / np.median(weight) * np.median(tolerances(quotes) ** -2)

    def _losses(self, error: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, ...]:
        """The loss of each error, its slope over the error, and its curvature."""
        if not self.is_soft:
            return tuple(precision * term for term in robust_terms(error, self.rules.loss, self.rules.loss_scale, np))
        root = np.sqrt(1 + precision * error**2)
        return root - 1, precision / root, precision / root**3

    def _descend(self, quotes: pd.DataFrame, start: np.ndarray, stages: tuple[tuple[float, float], ...]) -> Run:
        pricer, coordinates, rules = Pricer(self.template, quotes), self.penalty.coordinates, self.rules  # type: ignore[arg-type]
        target, precision = quotes["target"].to_numpy(), self._precisions(quotes)
        prior_precision, box = rules.prior_precision * precision.sum(), Box(*map(coordinates.of, rules[:2]))

        @functools.lru_cache(maxsize=1)  # each stage starts where the last ended
        def of_quotes(key: bytes) -> tuple[Point, Any]:
            parameters, stretch = coordinates.parameters(point := np.frombuffer(key))
            vols, jacobian = pricer(parameters)
            loss, slope, _ = self._losses(vols - target, precision)
            pull, rows = prior_precision * (parameters - rules.prior), jacobian * np.sqrt(slope)[:, None]
            value = loss.sum() + pull @ (parameters - rules.prior) / 2
            gradient = (slope * (vols - target) @ jacobian + pull) * stretch
            curvature = (rows.T @ rows + np.diag(prior_precision)) * np.outer(stretch, stretch)
            return Point(point, value, gradient, curvature), (vols, jacobian)  # type: ignore[arg-type]

        def evaluate(penalty: tuple[np.ndarray, np.ndarray, float], point: np.ndarray) -> tuple[Point, Any]:
            with np.errstate(all="ignore"):  # a step too far is judged by its loss
                (_, value, gradient, curvature), extra = of_quotes(point.tobytes())
            bend, slope, level = penalty
            total = value + level + point @ (slope + bend @ point / 2) if np.isfinite(curvature).all() else np.inf
            return Point(point, total, gradient + slope + bend @ point, curvature + bend), extra  # type: ignore[arg-type]

        point, steps = coordinates.of(start), 0
        descend: Any = functools.partial(with_optimizer, self.chosen) if self.chosen else damped_newton
        for stiffness, tolerance in stages:
            loss = functools.partial(evaluate, self.penalty.quadratic(stiffness))
            with threadpool_limits(1):  # BLAS's idle threads spin, and would take the cores from ours
                outcome = descend(loss, point, box, max(self.max_steps - steps, 1), tolerance)
            best, (vols, jacobian), taken, converged = outcome
            point, steps = best.params, min(steps + taken, self.max_steps)
        parameters = np.clip(coordinates.parameters(point)[0] * ~coordinates.is_nothing(point), *rules[:2])
        return Run(parameters, float(best.value), vols, jacobian, steps, bool(converged))
