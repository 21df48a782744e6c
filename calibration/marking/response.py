"""How a fit's parameters must respond to the spot, the vols, the time and the rates, to hold the market's vols."""

import dataclasses
from typing import Any

import numpy as np

from calibration.fitting.recipes import recipe_for
from calibration.fitting.vector import template_of
from calibration.marking.moving import focused, moved_vols
from calibration.marking.pillars import Pillars
from calibration.marking.refit import Refit, template_for
from calibration.marking.surface import SOONEST, Marks, Move
from jaxopt_pricing.toolkit import replace

_LONGEST = 0.4  # the most time that may pass, as a share of that to the model's first date
_MOST_CHANGE, _MOST_STRAY = 0.3, 0.1  # as shares of a vol. A simulation's bump is many days' moves to a short expiry.
# These change each path's chance and not its place, which would fill a simulation's differences with noise.
CHANCES = "jump_rate", "crash_rate", "moves.up"


def fitted_pillars(marks: Marks, horizon: float) -> tuple[Any, Pillars]:
    """A padded model, and pillars that weigh as the fit's quotes did, if it kept them."""
    template = template_for(marks.model, max(horizon, marks.expiries[-1]))
    return template, Pillars.at(template, marks.expiries, marks.pillars)


class Response:
    """For a contract with this expiry and any strike. The vol of that very option is held all but exactly."""

    def __init__(self, marks: Marks, expiry: float, strike: float | None, stickiness: float, simulates: bool) -> None:
        self.marks, self.stickiness, self.passes = marks, stickiness, 1 + 2 * simulates
        moves = marks.model.scheduled_moves
        self.longest = _LONGEST * min(marks.expiries[0], expiry, np.inf if moves is None else moves.times[0])
        if marks.model.is_lognormal:  # whose smile is flat
            return
        template, others = fitted_pillars(marks, expiry := max(expiry, SOONEST))
        own, self.pinned = Pillars.at(template, np.array([expiry])), None
        if strike is not None and abs(np.log((place := strike / marks.forward(expiry)) + 1e-30)) < own.reach:
            self.pinned = own._replace(moneyness=np.full_like(own.moneyness, place)).priced(template)
        if recipe_for(template).follows_expiries:  # whose wings, beyond the quotes, are the prior's to move
            nearest = others.take([np.abs(np.log(others.expiry / expiry)).argmin()])
            quoted = nearest.moneyness[nearest.weight > 0] ** np.sqrt(expiry / nearest.expiry[0])
            own = own._replace(weight=own.weight * (own.moneyness >= quoted.min()) * (own.moneyness <= quoted.max()))
        pillars, held = focused(template, others, own), [*marks.fixed, *CHANCES * simulates]
        self.refit = Refit(marks.model, template, pillars, held, len(others.expiry))
        self.level = self.refit.change(*[np.ones_like(pillars.vol)] * 2)  # the change that raises every vol by 1
        self.bend = self.refit.curved(self.level) - self.level if recipe_for(template).follows_expiries else 0.0

    def model_after(self, spot: float, shifts: dict[str, float]) -> Any:
        """The `spot` moves by a share, and the `shifts` are in the "vol", the "time", the "rate" and the "yield"."""
        vol, years, rate, income = (shifts.get(name, 0.0) for name in ("vol", "time", "rate", "yield"))
        if self.marks.model.is_lognormal:
            return replace(self.marks.model, vol=self.marks.model.vol + vol)
        if not (spot or vol or years or rate or income):
            return self.marks.model
        refit, move = self.refit, Move(1 + spot, vol, years, self.stickiness, rate=rate, dividend_yield=income)
        pillars = refit.pillars

        def vols_after(change: np.ndarray, pillars: Pillars = pillars) -> np.ndarray:
            model = template_of(recipe_for(refit.model).aged(refit.template_at(change), years))
            return pillars._replace(expiry=pillars.expiry - years).priced(model).vol

        later = dataclasses.replace(self.marks, market=move.market(self.marks.market))
        rise = moved_vols(self.marks, later, refit.template, pillars, pillars.moneyness, move) - pillars.vol
        rise = _softly_within(rise, _MOST_CHANGE * pillars.vol)
        still = vols_after(0 * refit.point) if years else pillars.vol
        change = refit.change(pillars.vol + rise - still, rise) + vol * self.bend
        # The vols are not linear in the parameters, so further changes bring them back to the line.
        line = still + (refit.linear.jacobian @ change).reshape(still.shape)
        for _ in range(self.passes):
            change = change + refit.change(_softly_within(line - vols_after(change), _MOST_STRAY * pillars.vol))
        if own := self.pinned:
            at_strike = own.moneyness * self.marks.forward(own.expiry) / later.forward(own.expiry - years)
            for _ in range(self.passes + 1):
                miss = move.vols(own.points) - vols_after(change, own._replace(moneyness=at_strike))
                change = change + miss[0, 0] * self.level
        return refit.model_at(change)


def _softly_within(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return values / (1 + (values / limits) ** 4) ** 0.25
