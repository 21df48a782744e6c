"""How `TermBates` is fitted: errors count in half-spreads, and a penalty keeps the parameters believable."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.fitter import Fitter, Run, Stage
from calibration.fitting.loss import SOFT, Penalty
from calibration.fitting.pricer import Pricer
from calibration.fitting.recipe import Recipe, Surface
from calibration.fitting.term.penalty import penalty_around
from calibration.fitting.term.pricer import FixedPricer
from calibration.fitting.term.start import market_variances, on_periods_of, starting_model
from calibration.fitting.vector import template_of, vector_of
from calibration.quotes.forwards import expiry_names
from calibration.quotes.vols import model_vols
from jaxopt_pricing.toolkit import replace

_FIRST_STAGE = Stage(0.03, stiffness=100.0)  # neighbouring periods first move as one


class TermRecipe(Recipe):
    follows_expiries, loss, last_stage = True, SOFT, Stage(0.004)

    def template(self, model: Any, surface: Surface) -> jp.Model:
        return template_of(
            replace(object.__new__(model), **vars(starting_model(*surface))) if isinstance(model, type) else model
        )

    def aligned(self, template: Any, other: Any) -> jp.Model:
        return on_periods_of(template, other)

    def penalty(self, template: Any, surface: Surface) -> Penalty:
        return penalty_around(template, surface)

    def pricer(self, template: Any, quotes: pd.DataFrame) -> Pricer:
        return FixedPricer(template, quotes)

    def compile_ahead(self, model: Any) -> None:
        """Its pricer is small."""

    def search(self, fitter: Fitter, quotes: pd.DataFrame) -> Run:
        return fitter.run(quotes, vector_of(fitter.template), [_FIRST_STAGE, self.last_stage])

    def reported_vols(self, fitter: Fitter, quotes: pd.DataFrame, parameters: np.ndarray) -> np.ndarray:
        """From the adaptive pricer, so that no error that is reported rests on the fit's own quadrature."""
        with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):  # the summary counts them
            return model_vols(fitter.model(parameters), quotes["moneyness"].to_numpy(), quotes["expiry"].to_numpy())

    def warnings(self, model: Any, quotes: pd.DataFrame) -> list[str]:
        return _thin_surface_warnings(quotes)


def _thin_surface_warnings(used: pd.DataFrame) -> list[str]:
    """Where the quotes say too little for a model with a term structure, or contradict any model."""
    totals, names, found = market_variances(used), expiry_names(used), []
    if len(totals) == 1:
        found.append("There is only one expiry, so the fit says little of any other.")
    if (each := used.groupby("expiry").size().median()) < 8:
        found.append(f"There are only about {each:.0f} quotes an expiry, so the shape of each smile is partly assumed.")
    if used["bid"].isna().all():
        found.append("There are no spreads, so each quote is trusted to 1% of its vol.")
    falls = np.flatnonzero(totals.to_numpy()[1:] < 0.98 * totals.to_numpy()[:-1])
    found += [
        f"The variance at the money falls from the expiry of {names[totals.index[at]]} to that of "
        f"{names[totals.index[at + 1]]}. That is a calendar arbitrage, so the fit passes between them."
        for at in falls[:3]
    ]
    return found
