"""Runs of the optimiser on a table of quotes."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.loss import Penalty, Rules
from calibration.fitting.optimiser import Box, Optimizer, Point, minimize
from calibration.fitting.pricer import Pricer
from calibration.fitting.spreads import tolerances
from calibration.fitting.vector import model_at
from jaxopt_pricing.toolkit import epsilon, known_units, side_by_side

_MANY = 100  # parameters
_EXACT = 1e-16  # a mean loss: the pricer's own noise


class Stage(NamedTuple):
    tolerance: float  # the share of the loss that a step must gain
    stiffness: float = 1.0  # of the ties between neighbouring periods


class Run(NamedTuple):
    parameters: np.ndarray
    loss: float
    vol: np.ndarray  # the model's, for each quote
    jacobian: np.ndarray  # (quotes, parameters)
    steps: int
    converged: bool


@dataclasses.dataclass(frozen=True)
class Fitter:
    template: jp.Model
    rules: Rules
    penalty: Penalty
    pricer_for: Callable[[Any, pd.DataFrame], Pricer]
    last_stage: Stage
    optimizer: "Optimizer | None"  # in place of the default
    max_steps: int

    @property
    def is_penalised(self) -> bool:
        """Whether a penalty, and not only the quotes, holds the parameters in place."""
        return len(self.penalty.rows) > 0

    @property
    def least_quotes(self) -> int:
        return 3 if self.is_penalised else max(int((self.rules.upper > self.rules.lower).sum()), 1)

    def model(self, parameters: np.ndarray) -> jp.Model:
        model = model_at(self.template, np.clip(parameters, self.rules.lower, self.rules.upper))
        with known_units():
            return dataclasses.replace(model)  # type: ignore[type-var]

    def evaluate(self, quotes: pd.DataFrame, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's European vols, and their Jacobian."""
        return self.pricer_for(self.template, quotes)(parameters)

    def error_terms(self, quotes: pd.DataFrame, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """The loss's first and second derivatives in each quote's error."""
        error = run.vol - quotes["target"].to_numpy()
        _, over_error, second = self.rules.terms(error, precisions(quotes))
        return over_error * error, second

    def prior_precision(self, quotes: pd.DataFrame, run: Run) -> np.ndarray:
        """The Hessian in the parameters of whatever the loss holds besides the quotes."""
        stretch = self.penalty.coordinates.parameters(point := self.penalty.coordinates.of(run.parameters))[1]
        prior = np.diag(self.rules.prior_precision * precisions(quotes).sum())
        return self.penalty.staged()(point).curvature / np.outer(stretch, stretch) + prior

    def run(self, quotes: pd.DataFrame, start: np.ndarray, stages: Sequence[Stage] = (), max_steps: int = 0) -> Run:
        pricer, coordinates, rules = self.pricer_for(self.template, quotes), self.penalty.coordinates, self.rules
        target, precision = quotes["target"].to_numpy(), precisions(quotes)
        prior_precision, box = rules.prior_precision * precision.sum(), Box(*map(coordinates.of, rules[:2]))

        @functools.lru_cache(maxsize=1)  # each stage starts where the last ended
        def without_penalty(key: bytes) -> tuple[Point, Any]:
            parameters, stretch = coordinates.parameters(point := np.frombuffer(key))
            vols, jacobian = pricer(parameters)
            losses, weights, _ = rules.terms(vols - target, precision)
            from_prior = parameters - rules.prior
            value = losses.sum() + prior_precision @ from_prior**2 / 2
            gradient = (weights * (vols - target) @ jacobian + prior_precision * from_prior) * stretch
            curvature = (gram(jacobian, weights) + np.diag(prior_precision)) * np.outer(stretch, stretch)
            return Point(point, value, gradient, curvature), (vols, jacobian, weights)

        def loss(penalty: Callable[[np.ndarray], Point], point: np.ndarray) -> tuple[Point, Any]:
            with np.errstate(all="ignore"):  # a step too far is judged by its loss
                of_quotes, extra = without_penalty(point.tobytes())
                value, gradient, curvature = (a + b for a, b in zip(of_quotes[1:], penalty(point)[1:], strict=True))
            value = value if np.isfinite(value) and np.isfinite(curvature).all() else np.inf
            return Point(point, value, gradient, curvature), extra

        def second_order(point: Point, extra: Any, step: np.ndarray) -> np.ndarray:
            (vols, jacobian, weights), stretch = extra, coordinates.parameters(point.params)[1]
            with np.errstate(all="ignore"):
                further = pricer.vols(coordinates.parameters(point.params + step)[0])  # type: ignore[attr-defined]
            return np.nan_to_num(weights * (further - vols - jacobian @ (stretch * step))) @ jacobian * stretch

        point, steps, most = coordinates.of(start), 0, min(max_steps or self.max_steps, self.max_steps)
        for tolerance, stiffness in stages or [self.last_stage]:
            best, (vols, jacobian, _), taken, converged = minimize(
                functools.partial(loss, self.penalty.staged(stiffness)),
                point,
                box,
                self.optimizer,
                max(most - steps, 1),
                max(tolerance, 1e3 * epsilon()),
                _EXACT * precision.sum(),
                second_order if hasattr(pricer, "vols") else None,
            )
            point, steps = best.params, min(steps + taken, most)
        parameters = np.clip(coordinates.parameters(point)[0] * ~coordinates.is_nothing(point), *rules[:2])
        return Run(parameters, float(best.value), vols, jacobian, steps, converged)


def gram(jacobian: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """J' W J. A run of quotes has no derivative in the periods after its last expiry, so those columns are skipped."""

    def of_rows(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        columns = np.flatnonzero(jacobian[rows].any(axis=0))
        block = jacobian[rows].take(columns, axis=1)
        block *= np.sqrt(weights[rows])[:, None]
        return columns, block.T @ block

    count, total = jacobian.shape[1], np.zeros((jacobian.shape[1],) * 2)
    edges = np.linspace(0, len(weights), 2 + 3 * (count > _MANY)).astype(int)
    for columns, part in side_by_side(of_rows, [slice(*pair) for pair in itertools.pairwise(edges)][::-1]):
        total[np.ix_(columns, columns)] += part
    return total


def precisions(quotes: pd.DataFrame) -> np.ndarray:
    """The weights, scaled so that a typical one is one over the square of a typical half-spread."""
    weight = quotes["weight"].to_numpy()
    return weight / np.median(weight) * np.median(tolerances(quotes) ** -2)
