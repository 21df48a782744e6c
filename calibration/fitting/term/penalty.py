"""What is believed of the parameters before any quote, in coordinates where that belief is a normal law.

Its unit is the loss of one quote that is half a spread from its middle.
"""

import datetime as dt
from typing import NamedTuple

import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.term.start import Levels, activity
from calibration.fitting.vector import by_name, slots_of, vector_of

# In each one's coordinate: how far it plausibly moves from one period to the next, and lies from where it starts.
_SPREADS = {
    "v0": (np.inf, 2.0),
    "kappa": (0.35, 0.7),
    "theta": (0.35, 2.0),
    "xi": (0.55, 1.5),
    "rho": (0.35, 1.0),
    "jump_rate": (0.9, 3.0),
    "jump_mean": (0.7, 2.0),
    "jump_std": (0.55, 1.5),
    "speed": (0.5, 1.0),
    "moves.sizes": (np.inf, 30.0),
    "moves.up": (np.inf, 0.7),
}
_MOVE_COST = 5.0  # of a move that takes all the variance between two expiries. It is linear, so most are exactly 0.
_SMALL_JUMP = 0.02  # the mean jump's coordinate is linear below this, and its logarithm above
_LEAST_SHARE = 1e-6  # of a move's variance: a size of 0 has no slope


class Coordinates(NamedTuple):
    """Logarithms, and the like for parameters that have a sign. A move's is its share of its gap's variance."""

    names: np.ndarray
    scales: np.ndarray  # of the moves' sizes

    def of(self, parameters: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._chosen(
                np.arctanh(np.clip(parameters, -1 + 1e-12, 1 - 1e-12)),
                np.arctanh(np.clip(2 * parameters - 1, -1 + 1e-12, 1 - 1e-12)),
                np.arcsinh(np.maximum(parameters, -80.0) / _SMALL_JUMP),
                np.maximum((parameters / self.scales) ** 2, _LEAST_SHARE),
                np.log(np.maximum(parameters, 1e-12)),
            )

    def parameters(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and the slope of each in its coordinate."""
        with np.errstate(all="ignore"):
            tanh, exp, size = np.tanh(point), np.exp(point), self.scales * np.sqrt(point)
            return (
                self._chosen(tanh, (1 + tanh) / 2, _SMALL_JUMP * np.sinh(point), size, exp),
                self._chosen(1 - tanh**2, (1 - tanh**2) / 2, _SMALL_JUMP * np.cosh(point), size / (2 * point), exp),
            )

    def is_nothing(self, point: np.ndarray) -> np.ndarray:
        return (self.names == "moves.sizes") & (point <= _LEAST_SHARE)

    def _chosen(self, *choices: np.ndarray) -> np.ndarray:
        return np.select(
            [self.names == name for name in ("rho", "moves.up", "jump_mean", "moves.sizes")], choices[:4], choices[4]
        )


class Penalty(NamedTuple):
    """Half the squares of `rows` times the point less `targets`, plus `costs` times the point."""

    coordinates: Coordinates
    rows: np.ndarray
    targets: np.ndarray
    is_difference: np.ndarray
    costs: np.ndarray

    @classmethod
    def around(cls, start: jp.TermBates, levels: Levels, now: dt.datetime | None, events: np.ndarray) -> "Penalty":
        names = np.array([slot.name for slot in slots_of(start)])
        places, scales, costs = by_name(start, np.arange(len(names))), np.ones(len(names)), np.zeros(len(names))
        if start.moves is not None:
            sizes, pick = places["moves.sizes"], slice(None) if np.ndim(start.moves.sizes) else 0
            scales[sizes] = 2 * np.sqrt(levels.gains[levels.gap_of(start.moves.times)])[pick]
            costs[sizes] = (_MOVE_COST * ~np.isin(start.moves.times, events))[pick]
        coordinates, unit = Coordinates(names, scales), np.eye(len(names))
        centre, rows, targets, flags = coordinates.of(vector_of(start)), [], [], []
        weekends = np.diff(np.log(activity(start.times, now)))
        for name, place in places.items():
            (step, reach), own = _SPREADS[name], np.atleast_2d(unit[place])
            if np.isfinite(step):
                reach *= np.sqrt(len(own))  # the periods move together, so they share one pull
            rows.append(own / reach)
            targets.append(rows[-1] @ centre * (name not in ("speed", "moves.sizes")))
            flags.append(np.zeros(len(own), bool))
            if np.isfinite(step) and len(own) > 1:
                differences = np.diff(own, axis=0) / step
                if name in ("speed", "jump_rate"):  # any multiple of the weekends' pattern costs little
                    differences -= np.outer(weekends, weekends @ differences) / (weekends @ weekends + step**2)
                rows.append(differences)
                targets.append(np.zeros(len(differences)))
                flags.append(np.ones(len(differences), bool))
        return cls(coordinates, np.vstack(rows), np.hstack(targets), np.hstack(flags), costs)

    def quadratic(self, stiffness: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The curvature, and the gradient and value at 0. The differences weigh `stiffness` times as much."""
        weighted = self.rows.T * np.where(self.is_difference, stiffness, 1.0)
        return weighted @ self.rows, self.costs - weighted @ self.targets, self.targets @ self.targets / 2
