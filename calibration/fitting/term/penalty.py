"""The prior on the parameters, in coordinates where it is a normal law.

Quotes say little of the dynamics, and their errors are alike from strike to strike, so they count for more than they
know. The prior on `kappa`, `xi` and `v0` is therefore narrow. `speed` carries the calendar, and `theta` the level.
"""

from typing import NamedTuple

import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.coordinates import Coordinates
from calibration.fitting.loss import DIFFERENCE, EXCESS, LEVEL, TIE, Penalty
from calibration.fitting.recipe import Surface
from calibration.fitting.term.start import Levels
from calibration.fitting.vector import by_name, fitted_parameters, vector_of


class Spread(NamedTuple):
    """Standard deviations in a parameter's coordinate, which for most is its logarithm."""

    level: float  # from its ordinary value. The periods of one that has a `step` move together, and share this.
    step: float = np.inf  # from one period to the next
    overnight: float = np.inf  # from an earlier fit


SPREADS = {
    "v0": Spread(0.08),
    "kappa": Spread(0.04, 0.35, 0.03),
    "theta": Spread(0.6, 0.35, 0.5),
    "xi": Spread(0.06, 0.25, 0.2),
    "rho": Spread(0.25, 0.2, 0.3),
    "jump_rate": Spread(0.5, 0.45, 0.7),
    "jump_mean": Spread(0.35, 0.35, 0.5),
    "jump_std": Spread(0.35, 0.3, 0.5),
    "speed": Spread(0.15),
    "moves.sizes": Spread(30.0),
    "moves.up": Spread(0.7),
    "crash_rate": Spread(0.35, 0.3, 0.7),
    "crash_mean": Spread(0.2, 0.2, 0.5),
    "crash_std": Spread(0.2, 0.2, 0.5),
}
# Of a move that takes all the variance between two expiries. It is linear, so most moves are exactly 0. Across a longer
# gap than this, that would be a move of a size that no event has, so it costs more.
_MOVE_COST, _USUAL_GAP = 5.0, 10 / 365
_SMALL_JUMP = 0.02  # the mean jump's coordinate is linear below this, and its logarithm above
_DAILY_SPREAD = 3.0  # how much more one day's speed strays than a long period's
# Past these the prior steepens: a speed; xi times the root of the speed, over the ordinary xi; and the size of rho.
_FAST, _WILD, _STRONG, _STEEPNESS = 2.3, 2.4, 0.88, 20.0
_NARROW = 0.3  # likewise below this share of the ordinary jump_std: jumps of one size make a lumpy law
_MOVE_SPREAD = 0.1


def coordinates_of(model: jp.TermBates, gains: np.ndarray) -> Coordinates:
    """A move's coordinate is its share of its `gains`: the variance between the expiries on either side of it."""
    coordinates, places = Coordinates.suiting(model), by_name(model, np.arange(len(vector_of(model))))
    for name in places.keys() & {"jump_mean", "crash_mean"}:
        coordinates.scales[places[name]] = _SMALL_JUMP
    if (sizes := places.get("moves.sizes")) is not None:
        coordinates.scales[sizes] = 2 * np.sqrt(gains if np.ndim(sizes) else gains[0])
        coordinates.is_squared[sizes], coordinates.is_bounded[sizes] = True, False
    return coordinates


def penalty_around(centre: jp.TermBates, surface: Surface, width: float = 1.0, has_limits: bool = True) -> Penalty:
    levels, times = Levels.of(surface.quotes), centre.moves.times if centre.moves else np.zeros(0)
    coordinates, usual = coordinates_of(centre, levels.gains[levels.gap_of(times)]), vector_of(centre)
    places, costs, unit = by_name(centre, np.arange(len(usual))), np.zeros(len(usual)), np.eye(len(usual))
    if (sizes := places.get("moves.sizes")) is not None:
        gaps = np.diff(levels.expiries, prepend=0.0)[levels.gap_of(times)]
        each = _MOVE_COST * np.maximum(gaps / _USUAL_GAP, 1.0) * ~np.isin(times, surface.events)
        costs[sizes], usual[sizes] = each if np.ndim(sizes) else each[0], 0.0
    usual, parts = coordinates.of(usual), []
    for name, place in places.items():
        (level, step, _), own = SPREADS[name], np.atleast_2d(unit[place])
        spreads = np.full(len(own), level * width)
        if np.isfinite(step):
            spreads *= np.sqrt(len(own))
            parts.append((DIFFERENCE, rows := np.diff(own, axis=0) / step, rows @ usual))
        elif name == "speed" and np.ndim(place):
            spreads *= 1 + _DAILY_SPREAD / np.sqrt(365 * np.diff(centre.times, prepend=0.0))
        parts.append((LEVEL, rows := own / spreads[:, None], rows @ usual))
    if has_limits:
        speed, xi, ones = unit[places["speed"]], unit[places["xi"]], coordinates.of(np.ones(len(usual)))
        parts.append((EXCESS, _STEEPNESS * speed, _STEEPNESS * (speed @ ones + np.log(_FAST))))
        most = xi @ usual + speed @ ones / 2 + np.log(_WILD)
        parts.append((EXCESS, _STEEPNESS * (xi + speed / 2), _STEEPNESS * most))
        rho = 0.3 * _STEEPNESS * unit[places["rho"]]
        parts += [(EXCESS, sign * rho, rho.sum(axis=1) * np.arctanh(_STRONG)) for sign in (-1, 1)]
        narrow = -0.3 * _STEEPNESS * unit[places["jump_std"]]
        parts.append((EXCESS, narrow, narrow @ (usual + np.log(_NARROW))))
    kinds, every_row, targets = zip(*parts, strict=True)
    return Penalty(
        coordinates, np.vstack(every_row), np.hstack(targets), np.repeat(kinds, list(map(len, targets))), costs
    )


def inertia_of(model: jp.TermBates, surface: Surface) -> Penalty:
    """The quadratic part of the penalty. A move's cost is linear, so a spread on its size stands in for that."""
    penalty = penalty_around(model, surface, has_limits=False)
    sizes = np.eye(len(penalty.costs))[penalty.coordinates.is_squared] / _MOVE_SPREAD
    kinds = np.append(penalty.kinds, np.full(len(sizes), LEVEL))
    return Penalty(penalty.coordinates, np.vstack([penalty.rows, sizes]), 0.0 * kinds, kinds, 0 * penalty.costs)


def tied(penalty: Penalty, model: jp.TermBates, days: float) -> Penalty:
    """The penalty with a tie to `model`, which loosens as a random walk would over the `days`."""
    overnight = np.hstack(
        [np.full(np.size(value), SPREADS[name].overnight) for name, value in fitted_parameters(model).items()]
    )
    rows = np.diag(1 / (overnight * np.sqrt(0.3 + 0.7 * abs(days))))[np.isfinite(overnight)]
    return penalty._replace(
        rows=np.vstack([penalty.rows, rows]),
        targets=np.append(penalty.targets, rows @ penalty.coordinates.of(vector_of(model))),
        kinds=np.append(penalty.kinds, np.full(len(rows), TIE)),
    )
