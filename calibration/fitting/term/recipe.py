"""How `TermBates` is fitted: errors count in half-spreads, and a penalty keeps the parameters believable."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.coordinates import Coordinates
from calibration.fitting.dynamics import period_warnings
from calibration.fitting.fitter import Fitter, Run, Stage
from calibration.fitting.loss import SOFT, TIE, Penalty
from calibration.fitting.pricer import Pricer
from calibration.fitting.recipe import Earlier, Recipe, Surface
from calibration.fitting.spreads import liquid_share, share_within_reach
from calibration.fitting.term.penalty import inertia_of, penalty_around, tied
from calibration.fitting.term.pricer import FixedPricer
from calibration.fitting.term.start import carried_over, market_variances, on_periods_of, ordinary_model, years_on
from calibration.fitting.vector import template_of, vector_of
from calibration.quotes.forwards import expiry_names
from calibration.quotes.vols import model_vols
from jaxopt_pricing.toolkit import replace

_FIRST_STAGE = Stage(0.1, stiffness=10.0)  # neighbouring periods first move as one
_OWN_START = 8.0  # how much wider the prior is around a start that the user gave
_REFIT = Stage(0.01)
_MOST_TIE = 0.25  # of the loss: past it, the parameters have moved so far that the earlier fit was no guide
# In the share of liquid quotes inside their spread: how far a refit may fall or rise, and a fit fall short.
_MOST_FALL, _MOST_RISE, _MOST_SHORTFALL = 0.04, 0.15, 0.2


class TermRecipe(Recipe):
    follows_expiries, loss, last_stage = True, SOFT, Stage(0.0015)

    def template(self, model: Any, surface: Surface) -> jp.Model:
        return template_of(
            replace(object.__new__(model), **vars(ordinary_model(*surface))) if isinstance(model, type) else model
        )

    def aligned(self, template: Any, other: Any) -> jp.Model:
        return on_periods_of(template, other)

    def penalty(self, template: Any, surface: Surface, is_start: bool) -> Penalty:
        return penalty_around(template, surface, _OWN_START if is_start else 1.0, not is_start)

    def pricer(self, template: Any, quotes: pd.DataFrame) -> Pricer:
        return FixedPricer(template, quotes)

    def compile_ahead(self, model: Any) -> None:
        """Its pricer is small."""

    def search(self, fitter: Fitter, quotes: pd.DataFrame) -> Run:
        return fitter.run(quotes, vector_of(fitter.template), [_FIRST_STAGE, self.last_stage])

    def refit(self, fitter: Fitter, surface: Surface, earlier: Earlier) -> tuple[Fitter, Run] | None:
        template: Any = fitter.template
        if earlier.model.crash_rate is None and template.crash_rate is not None:
            return None  # its dynamics stand in for the crashes, and are far from ordinary
        start = carried_over(template, earlier.model, earlier.elapsed, surface.now)
        fitter = dataclasses.replace(fitter, penalty=tied(fitter.penalty, start, 365 * earlier.elapsed))
        return fitter, fitter.run(surface.quotes, vector_of(start), [_REFIT])

    def follows_on(self, fitter: Fitter, quotes: pd.DataFrame, run: Run, earlier: Earlier) -> bool:
        change = liquid_share(quotes, run.vol) - (np.nan if earlier.liquid_share is None else earlier.liquid_share)
        is_near = fitter.penalty.of_kind(TIE, run.parameters) < _MOST_TIE * run.loss
        return bool(run.converged and is_near and not (change < -_MOST_FALL or change > _MOST_RISE))

    def aged(self, model: Any, elapsed: float) -> Any:
        return years_on(model, elapsed)

    def centre(self, model: Any, quotes: pd.DataFrame, coordinates: Coordinates) -> np.ndarray:
        usual = replace(on_periods_of(model, ordinary_model(quotes, None, np.zeros(0))), moves=model.moves)
        return coordinates.of(vector_of(usual))

    def inertia(self, model: Any, before: pd.DataFrame, after: pd.DataFrame) -> tuple[Penalty, np.ndarray]:
        penalty = inertia_of(model, Surface(before, None, np.zeros(0)))
        old, new = (self.centre(model, quotes, penalty.coordinates) for quotes in (before, after))
        point = penalty.coordinates.of(vector_of(model)) + new - old
        return penalty._replace(targets=penalty.rows @ point), penalty.coordinates.parameters(point)[0]

    def reported_vols(self, fitter: Fitter, quotes: pd.DataFrame, parameters: np.ndarray) -> np.ndarray:
        """From the adaptive pricer, so that no error that is reported rests on the fit's own quadrature."""
        with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):  # the summary counts them
            return model_vols(fitter.model(parameters), quotes["moneyness"].to_numpy(), quotes["expiry"].to_numpy())

    def warnings(self, model: Any, quotes: pd.DataFrame, run: Run) -> list[str]:
        found = super().warnings(model, quotes, run) + period_warnings(model) + _thin_surface_warnings(quotes)
        if (share := liquid_share(quotes, run.vol)) < (reach := share_within_reach(quotes)) - _MOST_SHORTFALL:
            found.append(
                f"The search ended far from what each expiry could reach alone: {share:.0%} of the liquid quotes are "
                f"inside their spread, where a curve for each expiry has {reach:.0%}. The expiries may contradict each "
                "other, or a fixed value or a bound may be in the way."
            )
        return found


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
