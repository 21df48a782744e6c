"""What is particular to fitting one kind of model. This is the default, and `recipes.py` lists the others."""

import dataclasses
import datetime as dt
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.coordinates import Coordinates
from calibration.fitting.dynamics import variance_warnings
from calibration.fitting.fitter import Fitter, Run, Stage, precisions
from calibration.fitting.loss import LEVEL, Penalty
from calibration.fitting.pricer import Pricer, adaptive_pricer, compile_ahead
from calibration.fitting.search import from_several_starts
from calibration.fitting.vector import template_of, typical_widths, vector_of

_ROUGH = Stage(0.01)
_INERTIA = 0.05  # in each coordinate, beside vols that are known to a few hundredths of a point
_TIE = 0.005  # the share of the loss that it costs to move a parameter by a third


class Surface(NamedTuple):
    """What a model's shape and its penalty may depend on."""

    quotes: pd.DataFrame
    now: dt.datetime | None  # None if weekends are unknown, or are like other days
    events: np.ndarray  # in years

    @classmethod
    def of(cls, quotes: pd.DataFrame, now: dt.datetime | None, events: np.ndarray) -> "Surface":
        return cls(quotes, None if quotes["venue"].iloc[0] == "crypto" else now, events)


class Earlier(NamedTuple):
    """What a refit needs of the fit before it."""

    model: Any
    elapsed: float  # years
    rmse_vol: float
    liquid_share: float | None


class Recipe:
    # Whether the model takes its periods and moves from the chain, and so can be expected to price inside the spreads.
    follows_expiries: ClassVar[bool] = False
    loss: ClassVar[str] = "squared"
    last_stage: ClassVar[Stage] = Stage(1e-6)

    def template(self, model: Any, surface: Surface) -> jp.Model:
        """A model in the shape of the one to fit, from a class or an instance."""
        return template_of(model)

    def aligned(self, template: Any, other: Any) -> jp.Model:
        """The `other` model, in the shape of the template."""
        return other

    def penalty(self, template: Any, surface: Surface, is_start: bool) -> Penalty:
        return Penalty.none(Coordinates.suiting(template))

    def pricer(self, template: Any, quotes: pd.DataFrame) -> Pricer:
        return adaptive_pricer(template, quotes)

    def compile_ahead(self, model: Any) -> None:
        """Start to compile the pricer, while the quotes are cleaned."""
        compile_ahead(template := template_of(model), vector_of(template))

    def search(self, fitter: Fitter, quotes: pd.DataFrame) -> Run:
        """A fit from a cold start."""
        return from_several_starts(fitter, quotes)

    def refit(self, fitter: Fitter, surface: Surface, earlier: Earlier) -> tuple[Fitter, Run] | None:
        """A run from the earlier fit and tied to it, with the fitter that holds the tie. None if that is no start."""
        before, quotes = vector_of(earlier.model), surface.quotes
        if len(before) != len(fitter.rules.lower):
            return None
        run = fitter.run(quotes, before, [_ROUGH])
        if np.isfinite(run.loss) and not fitter.rules.prior_precision.any():
            scale = np.maximum(np.abs(before), 0.3 * typical_widths(fitter.template)) / 3
            precision = 2 * _TIE * run.loss / precisions(quotes).sum() / scale**2
            fitter = dataclasses.replace(fitter, rules=fitter.rules._replace(prior=before, prior_precision=precision))
        return fitter, fitter.run(quotes, run.parameters)

    def follows_on(self, fitter: Fitter, quotes: pd.DataFrame, run: Run, earlier: Earlier) -> bool:
        """Whether a refit is about as close as the earlier fit. If not, one of the two may be in a poor valley."""
        error = np.sqrt(np.mean((run.vol - quotes["target"].to_numpy()) ** 2))
        return bool(run.converged and 0.6 * earlier.rmse_vol - 1e-4 < error < 1.15 * earlier.rmse_vol + 1e-4)

    def aged(self, model: Any, elapsed: float) -> Any:
        """The model after some years, in a form that can be fitted and saved."""
        return model.aged(elapsed)

    def centre(self, model: Any, quotes: pd.DataFrame, coordinates: Coordinates) -> np.ndarray:
        """The part of the prior's centre that moves with the quotes, in the model's shape and these coordinates."""
        return np.zeros(len(coordinates.scales))

    def inertia(self, model: Any, before: pd.DataFrame, after: pd.DataFrame) -> tuple[Penalty, np.ndarray]:
        """What it costs to leave a fitted model as its quotes change, and the parameters that cost nothing."""
        coordinates, values = Coordinates.suiting(model), vector_of(model)
        rows, zeros = np.eye(len(values)) / _INERTIA, np.zeros(len(values))
        return Penalty(coordinates, rows, rows @ coordinates.of(values), zeros + LEVEL, zeros), values

    def regularised(self, fitter: Fitter, quotes: pd.DataFrame, run: Run) -> tuple[Fitter, Run]:
        """The fit after any prior that depends on how well it did."""
        return fitter, run

    def reported_vols(self, fitter: Fitter, quotes: pd.DataFrame, parameters: np.ndarray) -> np.ndarray:
        return fitter.evaluate(quotes, parameters)[0]

    def warnings(self, model: Any, quotes: pd.DataFrame, run: Run) -> list[str]:
        return variance_warnings(model, quotes["expiry"].max())
