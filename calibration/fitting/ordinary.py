"""A weak prior for Bates, so that a parameter which the quotes leave free does not run to an absurd value."""

import dataclasses

import numpy as np
import pandas as pd

from calibration.fitting.fitter import Fitter, Run, precisions
from calibration.fitting.recipe import Recipe
from calibration.fitting.search import from_several_starts
from calibration.fitting.vector import slots_of

_MOST_COST = 0.012  # of the fit's error, weighted or not
_STRENGTHS = 0.3, 0.06, 0.012  # the strongest that costs less is taken. Each is a share of the loss.
_STRONG_RHO = 0.93
_ROOM = 4.0  # a positive parameter is ordinary up to this factor beyond its typical range


class BatesRecipe(Recipe):
    def search(self, fitter: Fitter, quotes: pd.DataFrame) -> Run:
        # Rare crashes are a valley of their own, which no typical start leads to.
        return from_several_starts(fitter, quotes, jump_rate=0.01, jump_mean=-1.0, jump_std=0.8)

    def regularised(self, fitter: Fitter, quotes: pd.DataFrame, run: Run) -> tuple[Fitter, Run]:
        """The fit, drawn toward ordinary values as far as that is nearly free. An ordinary fit is left as it is."""
        names, (lower, upper) = np.array([slot.name for slot in slots_of(fitter.template)]), fitter.rules[:2]
        is_extreme = (names == "rho") & (np.abs(run.parameters) > _STRONG_RHO) & (lower < 0) & (upper > 0)
        if is_extreme.any():  # at any cost: the spot and the variance are not one process
            centre = np.sign(run.parameters) * _STRONG_RHO
            fitter = _pulled(fitter, quotes, run, centre, np.where(is_extreme, 1 - _STRONG_RHO, np.inf), _STRENGTHS[0])
            run = fitter.run(quotes, run.parameters)
        nearest = np.clip(np.clip(run.parameters, *_ordinary_ranges(fitter, quotes)), lower, upper)
        distance = np.abs(run.parameters - nearest) * ~is_extreme
        scale = np.where(distance > 0, np.maximum(distance, 0.2 * np.abs(nearest)), np.inf)
        for strength in _STRENGTHS * bool(distance.any()):
            trial = (tighter := _pulled(fitter, quotes, run, nearest, scale, strength)).run(quotes, run.parameters)
            if trial.converged and (_errors(quotes, trial) <= (1 + _MOST_COST) * _errors(quotes, run)).all():
                return tighter, trial
        return fitter, run


def _pulled(
    fitter: Fitter, quotes: pd.DataFrame, run: Run, centre: np.ndarray, scale: np.ndarray, strength: float
) -> Fitter:
    """Where the `scale` is finite, lying that far from the `centre` costs the `strength`, as a share of the loss."""
    rules, precision = fitter.rules, 2 * strength * run.loss / precisions(quotes).sum() / scale**2
    prior, precision = np.where(np.isfinite(scale), [centre, precision], [rules.prior, rules.prior_precision])
    return dataclasses.replace(fitter, rules=rules._replace(prior=prior, prior_precision=precision))


def _ordinary_ranges(fitter: Fitter, quotes: pd.DataFrame) -> np.ndarray:
    ranges, vols = [], quotes["target"].quantile([0.1, 0.9]).to_numpy()
    for slot in slots_of(fitter.template):
        (low, high), (least, most) = slot.typical, slot.search
        if slot.power:
            low, high = min(low, vols[0] ** slot.power), max(high, vols[1] ** slot.power)
        ranges.append((low / _ROOM, high * _ROOM) if low > 0 else (max(2 * low - high, 0.95 * least), 0.5 * most))
    return np.transpose(ranges)


def _errors(quotes: pd.DataFrame, run: Run) -> np.ndarray:
    squares = (run.vol - quotes["target"].to_numpy()) ** 2
    return np.sqrt([squares.mean(), np.average(squares, weights=quotes["weight"])])
