"""What is particular to fitting one kind of model. This is the default, and `recipes.py` lists the others."""

import datetime as dt
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.coordinates import Coordinates
from calibration.fitting.fitter import Fitter, Run, Stage
from calibration.fitting.loss import Penalty
from calibration.fitting.pricer import Pricer, adaptive_pricer, compile_ahead
from calibration.fitting.search import from_several_starts
from calibration.fitting.vector import template_of, vector_of


class Surface(NamedTuple):
    """What a model's shape and its penalty may depend on."""

    quotes: pd.DataFrame
    now: dt.datetime | None
    events: np.ndarray  # in years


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

    def penalty(self, template: Any, surface: Surface) -> Penalty:
        return Penalty.none(Coordinates.suiting(template))

    def pricer(self, template: Any, quotes: pd.DataFrame) -> Pricer:
        return adaptive_pricer(template, quotes)

    def compile_ahead(self, model: Any) -> None:
        """Start to compile the pricer, while the quotes are cleaned."""
        compile_ahead(template := template_of(model), vector_of(template))

    def search(self, fitter: Fitter, quotes: pd.DataFrame) -> Run:
        """A fit from a cold start."""
        return from_several_starts(fitter, quotes)

    def regularised(self, fitter: Fitter, quotes: pd.DataFrame, run: Run) -> tuple[Fitter, Run]:
        """The fit after any prior that depends on how well it did."""
        return fitter, run

    def reported_vols(self, fitter: Fitter, quotes: pd.DataFrame, parameters: np.ndarray) -> np.ndarray:
        return fitter.evaluate(quotes, parameters)[0]

    def warnings(self, model: Any, quotes: pd.DataFrame) -> list[str]:
        return []
