"""The prior on the parameters, in coordinates where it is a normal law."""

import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.coordinates import Coordinates
from calibration.fitting.loss import Penalty
from calibration.fitting.recipe import Surface
from calibration.fitting.term.start import Levels, activity
from calibration.fitting.vector import by_name, vector_of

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


def penalty_around(start: jp.TermBates, surface: Surface) -> Penalty:
    coordinates, centre, levels = Coordinates.suiting(start), vector_of(start), Levels.of(surface.quotes)
    places, costs, unit = by_name(start, np.arange(len(centre))), np.zeros(len(centre)), np.eye(len(centre))
    coordinates.scales[places["jump_mean"]], centre[places["speed"]] = _SMALL_JUMP, 1.0
    if start.moves is not None:  # a move's coordinate is its share of the variance between two expiries
        sizes, pick = places["moves.sizes"], slice(None) if np.ndim(start.moves.sizes) else 0
        coordinates.scales[sizes] = 2 * np.sqrt(levels.gains[levels.gap_of(start.moves.times)])[pick]
        costs[sizes] = (_MOVE_COST * ~np.isin(start.moves.times, surface.events))[pick]
        coordinates.is_squared[sizes], coordinates.is_bounded[sizes], centre[sizes] = True, False, 0.0
    centre, rows, targets, flags = coordinates.of(centre), [], [], []
    weekends = np.diff(np.log(activity(start.times, surface.now)))
    for name, place in places.items():
        (step, reach), own = _SPREADS[name], np.atleast_2d(unit[place])
        if np.isfinite(step):
            reach *= np.sqrt(len(own))  # the periods move together, so they share one prior
        rows.append(own / reach)
        targets.append(rows[-1] @ centre)
        flags.append(np.zeros(len(own), bool))
        if np.isfinite(step) and len(own) > 1:
            differences = np.diff(own, axis=0) / step
            if name in ("speed", "jump_rate"):  # any multiple of the weekends' pattern costs little
                differences -= np.outer(weekends, weekends @ differences) / (weekends @ weekends + step**2)
            rows.append(differences)
            targets.append(np.zeros(len(differences)))
            flags.append(np.ones(len(differences), bool))
    return Penalty(coordinates, np.vstack(rows), np.hstack(targets), np.hstack(flags), costs)
