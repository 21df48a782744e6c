"""The optimiser's coordinates, in which a unit is about the same change for every parameter."""

import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.vector import slots_of
from jaxopt_pricing.toolkit import Numeric, epsilon, numbers_of, pytree

_LEAST_SQUARE = 1e-6  # a size of 0 has no derivative


@pytree
class Coordinates:
    """Each is linear below its parameter's scale, and a logarithm above it. Two kinds are not."""

    scales: Numeric
    centres: Numeric
    is_bounded: Numeric  # like a correlation or a chance, within its scale of its centre
    is_squared: Numeric  # like the size of a move, whose variance is what counts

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

    def of(self, parameters: Numeric) -> Numeric:
        numbers = numbers_of(self, parameters)
        scaled = (numbers.maximum(parameters, -1e6) - self.centres) / self.scales
        most = 1 - 5000 * epsilon()
        bounded = numbers.arctanh(numbers.clip(scaled, -most, most))
        return self._chosen(bounded, numbers.maximum(scaled**2, _LEAST_SQUARE), numbers.arcsinh(scaled))

    def parameters(self, point: Numeric) -> tuple[Numeric, Numeric]:
        """The parameters, and the derivative of each in its coordinate. A size that would be negative is the least."""
        numbers = numbers_of(self, point)
        tanh, root, other = numbers.tanh(point), numbers.maximum(point, _LEAST_SQUARE / 2) ** 0.5, point.clip(-50, 50)
        scaled = self._chosen(tanh, root, numbers.sinh(other))
        return self.centres + self.scales * scaled, self.scales * self._chosen(
            1 - tanh**2, 0.5 / root, numbers.cosh(other)
        )

    def _chosen(self, bounded: Numeric, squared: Numeric, other: Numeric) -> Numeric:
        numbers = numbers_of(self, other)
        return numbers.where(self.is_bounded, bounded, numbers.where(self.is_squared, squared, other))
