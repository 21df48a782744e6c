"""How far a price moves among the models that fit the quotes about as well.

Each parameter that shapes the dynamics is pushed up and down, and the others are fitted again to the surface. The push
is as large as leaves the vols within half of the fit's own error, which adds about a tenth to that error. A model
with periods prices inside the spreads, so its rivals must stay within about a half-spread.
"""

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.recipes import recipe_for
from calibration.fitting.threads import one_blas_thread
from calibration.marking.greeks import key_or_first
from calibration.marking.moving import pillars_up_to
from calibration.marking.pillars import Pillars
from calibration.marking.refit import Refit, template_for
from calibration.marking.surface import Marks
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import side_by_side

_ALLOWED = 0.5  # of the fit's RMS vol error
_LEVELS = "v0", "theta", "speed"  # which the at-the-money vols settle
_HALF_SPREAD = 0.005  # as a share of the vol
_TRIES = 3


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
        with one_blas_thread():
            models = rivals(marks, _ALLOWED * rmse_vol, horizon)
        prices = np.array([own, *side_by_side(lambda model: price(model, method), models)])
        try:
            local = price(
                jp.LocalVol.from_model(marks.model, horizon), method if getattr(method, "needs_key", 0) else None
            )
        except InputError:
            local = own * np.nan
    return PriceRange(own, np.fmin.reduce(prices) + 0 * own, np.fmax.reduce(prices) + 0 * own, local)


def rivals(marks: Marks, allowed: float, horizon: float) -> list[jp.Model]:
    """Models whose vols are within `allowed` of the fit's, in the root mean square."""
    if has_periods := recipe_for(marks.model).follows_expiries:
        template, pillars = pillars_up_to(marks, horizon)
    else:
        pillars = Pillars.at(template := template_for(marks.model, horizon), marks.expiries)
    allowed = min(allowed, _HALF_SPREAD * np.median(pillars.vol)) if has_periods else allowed
    refit = Refit(marks.model, template, pillars, ())

    def pushed(lever: tuple[str, float]) -> jp.Model | None:
        (name, push), values = lever, refit.values
        for _ in range(_TRIES):
            moved = np.tanh(np.arctanh(values.clip(-0.999, 0.999)) + push / 2) if name == "rho" else values * 2**push
            change, misses = (held := refit.pinned(name, moved)).following(pillars.vol)
            if (error := np.sqrt(np.mean(misses[pillars.weight > 0] ** 2))) <= allowed:
                return held.model_at(change)
            push *= 0.9 * allowed / error if np.isfinite(error) else 0.3
        return None

    names = [name for name in dict.fromkeys(refit.names[refit.values != 0]) if name not in _LEVELS and "." not in name]
    return list(filter(None, side_by_side(pushed, itertools.product(names, (1.0, -1.0)))))
