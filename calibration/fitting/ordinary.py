"""A weak prior for Bates, so that a parameter which the quotes leave free does not run to an absurd value."""

from typing import ClassVar

import numpy as np

from calibration.fitting.objective import Objective
from calibration.fitting.recipe import Descend, Recipe
from calibration.fitting.search import Run
from calibration.fitting.vector import slots_of

_MOST_COST = 0.012  # of the fit's error, weighted or not
_STRENGTHS = 0.3, 0.06, 0.012  # the strongest that costs less is taken. Each is a share of the loss.
_STRONG_RHO = 0.93
_ROOM = 4.0  # a positive parameter is ordinary up to this factor beyond its typical range


class BatesRecipe(Recipe):
    # Rare crashes, and frequent small jumps, are valleys of their own, which no typical start leads to.
    unusual_starts: ClassVar[list[dict[str, float]]] = [
        {"jump_rate": 0.01, "jump_mean": -1.0, "jump_std": 0.8},
        {"jump_rate": 10.0, "jump_mean": -0.04, "jump_std": 0.02},
    ]

    def regularised(self, objective: Objective, run: Run, descend: Descend) -> tuple[Objective, Run]:
        """The fit, drawn toward ordinary values as far as that is nearly free. An ordinary fit is left as it is."""
        names, rules = np.array([slot.name for slot in slots_of(objective.template)]), objective.rules
        values = objective.parameters(run.point)
        is_extreme = (names == "rho") & (np.abs(values) > _STRONG_RHO) & (rules.lower < 0) & (rules.upper > 0)
        if is_extreme.any():  # at any cost: the spot and the variance are not one process
            scale = np.where(is_extreme, 1 - _STRONG_RHO, np.inf)
            objective = _pulled(objective, run, np.sign(values) * _STRONG_RHO, scale, _STRENGTHS[0])
            values = objective.parameters((run := descend(objective, values)).point)
        nearest = np.clip(np.clip(values, *_ordinary_ranges(objective)), rules.lower, rules.upper)
        distance = np.abs(values - nearest) * ~is_extreme
        scale = np.where(distance > 0, np.maximum(distance, 0.2 * np.abs(nearest)), np.inf)
        for strength in _STRENGTHS * bool(distance.any()):
            trial = descend(tighter := _pulled(objective, run, nearest, scale, strength), values)
            if trial.converged and (_errors(objective, trial) <= (1 + _MOST_COST) * _errors(objective, run)).all():
                return tighter, trial
        return objective, run


def _pulled(objective: Objective, run: Run, centre: np.ndarray, scale: np.ndarray, strength: float) -> Objective:
    """Where the `scale` is finite, lying that far from the `centre` costs the `strength`, as a share of the loss."""
    rules, precision = objective.rules, 2 * strength * run.loss / objective.precision.sum() / scale**2
    prior, precision = np.where(np.isfinite(scale), [centre, precision], [rules.prior, rules.prior_precision])
    return objective.with_rules(prior=prior, prior_precision=precision)


def _ordinary_ranges(objective: Objective) -> np.ndarray:
    ranges, vols = [], np.nanquantile(objective.quotes.vol, [0.1, 0.9])
    for slot in slots_of(objective.template):
        (low, high), (least, most) = slot.typical, slot.search
        if slot.power:
            low, high = min(low, vols[0] ** slot.power), max(high, vols[1] ** slot.power)
        ranges.append((low / _ROOM, high * _ROOM) if low > 0 else (max(2 * low - high, 0.95 * least), 0.5 * most))
    return np.transpose(ranges)


def _errors(objective: Objective, run: Run) -> np.ndarray:
    is_used = objective.precision > 0
    squares = (run.vols - objective.quotes.vol)[is_used] ** 2
    return np.sqrt([squares.mean(), np.average(squares, weights=objective.precision[is_used])])
