"""The optimiser's coordinates, in which a unit is about the same change for every parameter."""

from typing import NamedTuple

import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.vector import slots_of

_LEAST_SQUARE = 1e-6  # a size of 0 has no derivative
_NEARLY_ONE = 1 - 1e-12


class Coordinates(NamedTuple):
    """Each is linear below its parameter's scale, and a logarithm above it. Two kinds are not."""

    scales: np.ndarray
    centres: np.ndarray
    is_bounded: np.ndarray  # like a correlation or a chance, within its scale of its centre
    is_squared: np.ndarray  # like the size of a move, whose variance is what counts

    @classmethod
    def suiting(cls, model: jp.Model) -> "Coordinates":
        slots = slots_of(model)
        (low, high), lower, upper = (
            np.transpose([slot.typical for slot in slots]),
            *np.transpose([(slot.domain.lower, slot.domain.upper) for slot in slots]),
        )
        is_bounded = (upper == 1) & np.isin(lower, (-1, 0)) & np.array([not slot.power for slot in slots])
        scales = np.where(lower >= 0, np.maximum(low, (high - low) / 20) / 50, (high - low) / 15)
        bottom = np.where(is_bounded, lower, -1.0)
        return cls(
            np.where(is_bounded, (1 - bottom) / 2, scales), (1 + bottom) / 2, is_bounded, np.zeros(len(slots), bool)
        )

    def of(self, parameters: np.ndarray) -> np.ndarray:
        scaled = (np.maximum(parameters, -1e6) - self.centres) / self.scales
        bounded = np.arctanh(np.clip(scaled, -_NEARLY_ONE, _NEARLY_ONE))
        return self._chosen(bounded, np.maximum(scaled**2, _LEAST_SQUARE), np.arcsinh(scaled))

    def parameters(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and the derivative of each in its coordinate."""
        with np.errstate(all="ignore"):
            tanh, root = np.tanh(point), np.sqrt(point)
            scaled, derivative = (
                self._chosen(tanh, root, np.sinh(point)),
                self._chosen(1 - tanh**2, 0.5 / root, np.cosh(point)),
            )
        return self.centres + self.scales * scaled, self.scales * derivative

    def is_nothing(self, point: np.ndarray) -> np.ndarray:
        return self.is_squared & (point <= _LEAST_SQUARE)

    def _chosen(self, bounded: np.ndarray, squared: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.where(self.is_bounded, bounded, np.where(self.is_squared, squared, other))
