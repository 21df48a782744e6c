"""How `TermBates` is fitted: errors count in half-spreads, and a penalty keeps the parameters believable."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxopt_pricing as jp
from calibration.fitting.dynamics import period_warnings
from calibration.fitting.loss import LARGE_SHARE, SOFT, TIE, Penalty, Rules
from calibration.fitting.objective import Objective
from calibration.fitting.quotes import Quotes, Sheet
from calibration.fitting.recipe import Calendar, Descend, Earlier, Recipe
from calibration.fitting.search import Run, Stage
from calibration.fitting.spreads import liquid_share, share_within_reach
from calibration.fitting.term import penalty
from calibration.fitting.term.start import Levels, carried_over, entries, on_periods_of, ordinary_model, years_on
from calibration.fitting.vector import model_at, vector_of
from calibration.quotes.forwards import expiry_names
from jaxopt_pricing.toolkit import MANY_PERIODS, Numeric, domains, replace, spare_periods

_OWN_START = 8.0  # how much wider the prior is around a start that the user gave
_NO_CALENDAR = Calendar(np.full(1, np.nan), np.nan)
_REFIT = Stage(0.006)
_MOST_TIE = 0.25  # of the loss: past it, the parameters have moved so far that the earlier fit was no guide
# In the share of liquid quotes inside their spread: how far a refit may fall or rise, and a fit fall short.
_MOST_FALL, _MOST_RISE, _MOST_SHORTFALL = 0.04, 0.15, 0.2


class TermRecipe(Recipe):
    follows_expiries, loss = True, SOFT
    # Neighbouring periods first move as one. A looser end leaves an exotic's price a percent from the minimum's.
    stages: ClassVar[list[Stage]] = [Stage(0.1, stiffness=10.0), Stage(1e-4)]

    def template(self, kind: type, ends: Numeric, calendar: Calendar) -> jp.Model:
        by_period = dict.fromkeys(domains.domains_of(jp.TermBates, True), np.ones(len(ends)))
        moves = replace(
            object.__new__(jp.Moves), **dict.fromkeys(["times", "sizes", "up"], np.ones(len(calendar.events)))
        )
        return replace(object.__new__(kind), **by_period | {"times": ends, "v0": 1.0, "kappa": 1.0, "moves": moves})

    def ordinary(self, template: Any, quotes: Quotes, calendar: Calendar) -> jp.Model:
        return ordinary_model(template, quotes, calendar)

    def aligned(self, template: Any, other: Any) -> jp.Model:
        return on_periods_of(template, other)

    def penalty(self, centre: Any, quotes: Quotes, calendar: Calendar, is_start: bool) -> Penalty:
        return penalty.penalty_around(centre, quotes, calendar.events, _OWN_START if is_start else 1.0, is_start)

    def inertia(self, model: Any, quotes: Quotes) -> Penalty:
        usual = on_periods_of(model, replace(ordinary_model(model, quotes, _NO_CALENDAR), moves=None))
        return penalty.penalty_around(usual, quotes, _NO_CALENDAR.events, 1.0, False)

    def centre(self, model: Any, before: Quotes, after: Quotes) -> Array:
        usual = on_periods_of(model, replace(ordinary_model(model, after, _NO_CALENDAR), moves=None))
        return penalty.coordinates_of(model, Levels.of(before)).of(vector_of(usual))

    def is_felt(self, template: Any, quotes: Quotes) -> Array:
        return jnp.hstack(list(penalty.is_felt(template, quotes).values()))

    def starts(self, centre: Any, quotes: Quotes, rules: Rules) -> Array:
        return vector_of(centre)

    def finished(self, model: Any, quotes: Quotes) -> jp.Model:
        """The last period that is quoted goes on for ever."""
        last = penalty.is_felt(model, quotes)["theta"].sum() - 1
        return replace(entries(model, jnp.minimum(jnp.arange(len(model.times)), last)), times=model.times)

    def roomy(self, model: Any, horizon: float) -> jp.Model:
        def padded(record: Any, times: np.ndarray, least: int) -> Any:
            spare = max(times[-1], horizon) + 1.0 + np.arange(spare_periods(len(times), least))
            return replace(
                entries(record, np.arange(len(times) + len(spare)).clip(0, len(times) - 1)),
                times=np.append(times, spare),
            )

        found = padded(model, np.append(model.times[:-1], max(model.times[-1], horizon)), MANY_PERIODS)
        return replace(found, moves=model.moves and padded(model.moves, model.moves.times, MANY_PERIODS // 4))

    def cut(self, model: Any, periods: int, moves: Any) -> jp.Model:
        return replace(entries(model, slice(periods)), moves=model.moves and entries(model.moves, moves))

    def aged(self, model: Any, elapsed: float) -> Any:
        return years_on(model, elapsed)

    def refit(
        self, objective: Objective, earlier: Earlier, weekday: float, descend: Descend
    ) -> tuple[Objective, Run] | None:
        values = vector_of(objective.template)
        is_new = (objective.penalty.slight > 0) & (objective.penalty.coordinates.of(values) < LARGE_SHARE / 4)
        template: Any = model_at(
            objective.template, values * ~is_new
        )  # only a fresh fit looks for moves that do not stand out
        start: Any = carried_over(template, earlier.model, earlier.elapsed, weekday)
        start = model_at(start, np.clip(vector_of(start), objective.rules.lower, objective.rules.upper))
        objective = replace(objective, penalty=penalty.tied(objective.penalty, start, 365 * earlier.elapsed))
        return objective, descend(objective, vector_of(start), _REFIT)

    def follows_on(self, objective: Objective, sheet: Sheet, run: Run, earlier: Earlier) -> bool:
        before = np.nan if earlier.liquid_share is None else earlier.liquid_share
        change, ties = liquid_share(sheet.frame, run.vols[sheet.places]) - before, objective.penalty.kinds == TIE
        is_near = np.sum(objective.penalty.misses(run.point)[ties] ** 2) / 2 < _MOST_TIE * run.loss
        return bool(run.converged and is_near and not (change < -_MOST_FALL or change > _MOST_RISE))

    def warnings(self, model: Any, used: Any) -> list[str]:
        found = super().warnings(model, used) + period_warnings(model) + _thin_surface_warnings(used)
        vols = (used["model_vol"] - used["vol_shift"]).to_numpy()
        if (share := liquid_share(used, vols)) < (reach := share_within_reach(used)) - _MOST_SHORTFALL:
            found.append(
                f"The search ended far from what each expiry could reach alone: {share:.0%} of the liquid quotes are "
                f"inside their spread, where a curve for each expiry has {reach:.0%}. The expiries may contradict each "
                "other, or a fixed value or a bound may be in the way."
            )
        return found


def market_variances(used: pd.DataFrame) -> pd.Series:
    """Each expiry's total variance at the forward."""
    expiries, moneyness, vols, _ = Sheet.of(used).quotes
    at_forward = [np.interp(0.0, np.log(k[v == v]), v[v == v]) for k, v in zip(moneyness, vols, strict=True)]
    return pd.Series(expiries * np.square(at_forward), expiries)


def _thin_surface_warnings(used: pd.DataFrame) -> list[str]:
    """Where the quotes say too little for a model with a term structure, or contradict any model."""
    totals, names, found = market_variances(used), expiry_names(used), []
    if len(totals) == 1:
        found.append("There is only one expiry, so the fit says little of any other.")
    if (each := used.groupby("expiry").size().median()) < 8:
        found.append(f"With so few quotes an expiry, about {each:.0f}, the shape of each smile is partly assumed.")
    if used["bid"].isna().all():
        found.append("There are no spreads, so each quote is trusted to 1% of its vol.")
    falls = np.flatnonzero(totals.to_numpy()[1:] < 0.98 * totals.to_numpy()[:-1])
    found += [
        f"The variance at the money falls from the expiry of {names[totals.index[at]]} to that of "
        f"{names[totals.index[at + 1]]}. That is a calendar arbitrage, so the fit passes between them."
        for at in falls[:3]
    ]
    return found
