"""A fit after the market moves: the model that comes nearest to the moved vols."""

import dataclasses
from typing import Any

import numpy as np

from calibration.fitting.recipes import recipe_for
from calibration.marking.pillars import Pillars
from calibration.marking.refit import Refit, template_for
from calibration.marking.surface import Marks, Move
from jaxopt_pricing.toolkit import replace

_OTHER_EXPIRIES = 0.02  # their weight together, for a model without periods, beside that of the contract's own
_MOST_EXPIRIES = 7  # before a contract's own


def moved_marks(marks: Marks, move: Move) -> Marks:
    """The surface after the move, with the model brought as near to it as it can be."""
    return Mover(marks, move.years).after(move)


def moved_vols(
    earlier: Marks, later: Marks, template: Any, pillars: Pillars, moneyness: np.ndarray, move: Move
) -> np.ndarray:
    """On the earlier `pillars`' dates, at a `moneyness` that the move has made another strike."""
    ratio = later.forward(pillars.expiry - move.years) / earlier.forward(pillars.expiry)
    return move.vols(pillars._replace(moneyness=moneyness * ratio[:, None]).priced(template).points)


def focused(model: Any, others: Pillars, own: Pillars) -> Pillars:
    """A model without periods cannot follow every expiry, so it follows the contract's `own`."""
    if not recipe_for(model).follows_expiries:
        others = others._replace(weight=others.weight * _OTHER_EXPIRIES * own.weight.sum() / others.weight.sum())
    return others.joined(own).priced(model)


def pillars_up_to(marks: Marks, horizon: float) -> tuple[Any, Pillars]:
    """A padded model, and pillars on a few of the expiries that a contract feels. The last is the contract's own."""
    template, expiries = template_for(marks.model, max(horizon, marks.expiries[-1])), marks.expiries
    if recipe_for(template).follows_expiries:
        expiries = np.append(expiries[expiries < 0.98 * horizon], horizon / 2)
    wanted = np.linspace(0.0, np.sqrt(expiries.max()), _MOST_EXPIRIES + 1)[1:]
    chosen = np.unique(expiries[np.abs(np.sqrt(expiries)[:, None] - wanted).argmin(axis=0)])
    return template, Pillars.at(template, np.append(chosen, horizon))


class Mover:
    """For any moves in which so many `years` pass. Given a contract's `horizon`, it heeds only what that feels."""

    def __init__(self, marks: Marks, years: float, horizon: float | None = None) -> None:
        ahead = marks.expiries[marks.expiries > years] - years
        model = recipe_for(marks.model).aged(marks.model, years) if years else marks.model
        self.marks, self.aged = marks, Marks(model, marks.market, ahead if len(ahead) else marks.expiries[-1:])
        self.aged = dataclasses.replace(
            self.aged, pillars=marks.pillars and marks.pillars[-len(self.aged.expiries) :], fixed=marks.fixed
        )
        if model.is_lognormal:
            pillars = Pillars.at(template := template_for(model, 1.0), np.array([horizon or 1.0]))
        elif horizon:
            template, pillars = pillars_up_to(self.aged, horizon)
            pillars = focused(template, pillars.take(slice(-1)), pillars.take([-1]))
        else:
            pillars = Pillars.at(template := template_for(model, self.aged.expiries[-1]), self.aged.expiries)
        self.refit, self.template = (
            Refit(model, template, pillars, marks.fixed),
            template_for(marks.without_events(years).model, pillars.expiry.max() + years),
        )
        self.before = Pillars.at(self.template, pillars.expiry + years) if years else pillars

    def after(self, move: Move) -> Marks:
        aged = {name: getattr(self.aged, name) for name in ("model", "expiries", "pillars")}
        found = dataclasses.replace(self.marks.after(move), **aged)
        if move == Move(stickiness=move.stickiness):
            return found
        if found.model.is_lognormal and not (move.skew or move.term):
            return dataclasses.replace(found, model=replace(found.model, vol=float(found.points(1.0, 1.0).vol)))
        vols = moved_vols(self.marks, found, self.template, self.before, self.refit.pillars.moneyness, move)
        return dataclasses.replace(found, model=self.refit.model_at(self.refit.following(vols)[0]))
