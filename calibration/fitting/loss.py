"""The loss that calibration minimises: a term for each quote, a prior on the parameters, and a penalty."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calibration.fitting.coordinates import Coordinates
from calibration.fitting.optimiser import Point

LOSSES = ("squared", "huber", "cauchy")
SOFT = "soft"  # quadratic inside a quote's spread, and linear outside it
# A row of a penalty holds a parameter near its usual value, near its neighbour's, below a level, or near an earlier
# fit's.
LEVEL, DIFFERENCE, EXCESS, TIE = range(4)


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
    kinds: np.ndarray  # of each row
    costs: np.ndarray

    @classmethod
    def none(cls, coordinates: Coordinates) -> "Penalty":
        count = len(coordinates.scales)
        return cls(coordinates, np.zeros((0, count)), np.zeros(0), np.zeros(0, int), np.zeros(count))

    def staged(self, stiffness: float = 1.0) -> Callable[[np.ndarray], Point]:
        """The penalty as a function of the point. The differences weigh `stiffness` times as much."""
        weights = np.select([self.kinds == DIFFERENCE, self.kinds == EXCESS], [stiffness, 0.0], 1.0)
        hessian, limits = (self.rows.T * weights) @ self.rows, self.rows[self.kinds == EXCESS]

        def at(point: np.ndarray) -> Point:
            misses = self.rows @ point - self.targets
            is_over = (self.kinds == EXCESS) & (misses > 0)
            forces, binding = (weights + is_over) * misses, limits[is_over[self.kinds == EXCESS]]
            value = forces @ misses / 2 + self.costs @ point
            return Point(point, value, forces @ self.rows + self.costs, hessian + binding.T @ binding)

        return at

    def of_kind(self, kind: int, parameters: np.ndarray) -> float:
        """The part that comes from one kind of row."""
        misses = self.rows @ self.coordinates.of(parameters) - self.targets
        return float(np.sum(misses[self.kinds == kind] ** 2) / 2)
