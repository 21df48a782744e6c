"""How far a price moves among the models that fit the quotes about as well.

Each parameter that shapes the dynamics is pushed up and down, and the others are fitted again to the surface. The push
is as large as leaves the vols within half of the fit's own error, which adds about a tenth to that error. A model
with periods prices inside the spreads, so its rivals must stay within about a half-spread.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.recipes import recipe_for
from calibration.fitting.search import Stage, descended
from calibration.fitting.vector import slots_of, vector_of
from calibration.marking.greeks import key_or_first
from calibration.marking.pillars import Staying, pillars
from calibration.marking.surface import Marks
from jaxopt_pricing import InputError

_ALLOWED = 0.5  # of the fit's RMS vol error
_LEVELS = "v0", "theta", "speed"  # which the at-the-money vols settle
_HALF_SPREAD = 0.005  # as a share of the vol
_TRIES, _STAGE, _STEPS = 3, Stage(0.1), 12


class PriceRange(NamedTuple):
    """The fit's `price`, the least and the most among its rivals, and the price under local vol, or NaN."""

    price: np.ndarray
    low: np.ndarray
    high: np.ndarray
    local_vol: np.ndarray


def price_range(marks: Marks, rmse_vol: float, option: Any, method: Any = None, key: Any = None) -> PriceRange:
    def price(model: Any, method: Any) -> np.ndarray:
        return np.asarray(jp.price(option, marks.market, model, method, key=key_or_first(key)))

    own, horizon = price(marks.model, method), max(float(np.max(option.expiry)), 1 / 365)
    with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):  # a rival with no price has no say
        prices = np.array([own, *(price(model, method) for model in rivals(marks, _ALLOWED * rmse_vol, horizon))])
        try:
            local = price(
                jp.LocalVol.from_model(marks.model, horizon), method if getattr(method, "needs_key", 0) else None
            )
        except InputError:
            local = own * np.nan
    return PriceRange(own, np.fmin.reduce(prices) + 0 * own, np.fmax.reduce(prices) + 0 * own, local)


def rivals(marks: Marks, allowed: float, horizon: float) -> list[jp.Model]:
    """Models whose vols are within `allowed` of the fit's, in the root mean square."""
    has_periods = recipe_for(marks.model).follows_expiries
    expiries = marks.expiries[: np.searchsorted(marks.expiries, horizon) + 1 if has_periods else None]
    quotes = pillars(Marks(marks.model, marks.market, marks.expiries), expiries)
    allowed = min(allowed, _HALF_SPREAD * np.nanmedian(quotes.vol)) if has_periods else allowed
    objective = (staying := Staying.near(marks.model, quotes, quotes)).objective
    values, slots, ends = (
        vector_of(objective.template),
        slots_of(objective.template),
        (objective.rules.lower, objective.rules.upper),
    )
    names, (least, most) = np.array([slot.name for slot in slots]), np.array([slot.search for slot in slots]).T

    def pushed(name: str, push: float) -> jp.Model | None:
        for _ in range(_TRIES):
            moved = np.tanh(np.arctanh(values.clip(-0.999, 0.999)) + push / 2) if name == "rho" else values * 2**push
            lower, upper = (np.where(names == name, moved.clip(least, most), end) for end in ends)
            run = descended(
                held := objective.with_rules(lower=lower, upper=upper), values.clip(lower, upper), _STAGE, _STEPS
            )
            if (error := np.sqrt(np.mean((run.vols - quotes.vol)[quotes.is_quoted] ** 2))) <= allowed:
                return staying._replace(objective=held).model_at(held.parameters(run.point))
            push *= 0.9 * allowed / error if np.isfinite(error) else 0.3
        return None

    levers = [name for name in dict.fromkeys(names[values != 0]) if name not in _LEVELS and "." not in name]
    return [model for name in levers for push in (1.0, -1.0) if (model := pushed(name, push)) is not None]
