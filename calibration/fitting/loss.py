"""The loss that calibration minimises: a term for each quote, a prior on the parameters, and a penalty."""

from typing import NamedTuple

import numpy as np

from calibration.fitting.coordinates import Coordinates

LOSSES = ("squared", "huber", "cauchy")
SOFT = "soft"  # quadratic inside a quote's spread, and linear outside it


class Rules(NamedTuple):
    """What the user's settings make of the loss. A parameter whose bounds are equal is fixed."""

    lower: np.ndarray
    upper: np.ndarray
    prior: np.ndarray
    prior_precision: np.ndarray  # beside that of all the quotes together
    loss: str
    loss_scale: float

    def terms(self, error: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The loss of each error, its derivative over the error, and its second derivative."""
        scale = np.where(precision > 0, precision, 1.0) ** -0.5 if self.loss == SOFT else self.loss_scale
        size = np.abs(error) / scale
        if self.loss == SOFT:
            terms = (root := np.hypot(1, size)) - 1, 1 / root, 1 / root**3
        elif self.loss == "huber":
            terms = np.where(size < 1, size**2 / 2, size - 0.5), 1 / np.maximum(size, 1.0), 1.0 * (size < 1)
        elif self.loss == "cauchy":
            terms = np.log1p(size**2) / 2, 1 / (1 + size**2), (1 - size**2) / (1 + size**2) ** 2
        else:
            terms = size**2 / 2, np.ones_like(size), np.ones_like(size)
        return precision * scale**2 * terms[0], precision * terms[1], precision * terms[2]


class Penalty(NamedTuple):
    """Half the squares of `rows` times the point less `targets`, plus `costs` times the point.

    Its unit is the loss of one quote that is half a spread from its middle.
    """

    coordinates: Coordinates
    rows: np.ndarray
    targets: np.ndarray
    is_difference: np.ndarray  # whether a row ties neighbouring periods
    costs: np.ndarray

    @classmethod
    def none(cls, coordinates: Coordinates) -> "Penalty":
        count = len(coordinates.scales)
        return cls(coordinates, np.zeros((0, count)), np.zeros(0), np.zeros(0, bool), np.zeros(count))

    def quadratic(self, stiffness: float = 1.0) -> tuple[np.ndarray, np.ndarray, float]:
        """The Hessian, and the gradient and value at 0. The differences weigh `stiffness` times as much."""
        weights = np.where(self.is_difference, stiffness, 1.0)
        weighted = self.rows.T * weights
        return weighted @ self.rows, self.costs - weighted @ self.targets, weights @ self.targets**2 / 2
