"""How far a price moves among the models that fit the quotes about as well.

Each parameter that shapes the dynamics is pushed up and down, and the others are fitted again to the surface. The push
is as large as leaves the vols within half of the fit's own error, which adds about a tenth to that error. A model
with periods prices inside the spreads, so its rivals must stay within about a half-spread.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.recipes import recipe_for
from calibration.fitting.threads import one_blas_thread
from calibration.marking.greeks import key_or_first
from calibration.marking.mixing import MIXINGS, horizon_of, mixed
from calibration.marking.moving import pillars_up_to
from calibration.marking.pillars import Pillars
from calibration.marking.refit import Refit, template_for
from calibration.marking.surface import Marks
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import ignoring, side_by_side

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


class MixedRange(NamedTuple):
    """The same at one mixing, with the prices `by_mixing` from 0 to 1. The `low` and the `high` cover those too."""

    price: np.ndarray
    low: np.ndarray
    high: np.ndarray
    local_vol: np.ndarray
    by_mixing: dict[float, np.ndarray]


def price_range(
    fits: Sequence[Any],
    option: Any,
    mixing: float | None,
    method: Any = None,
    key: Any = None,
    market: jp.Market | None = None,
    join: Callable[[list[jp.Model]], jp.Model] = operator.itemgetter(0),
) -> PriceRange | MixedRange:
    """For several `fits`, give their `market` and how to `join` their models."""
    models, horizon = [fit.model for fit in fits], horizon_of(option)
    simulation = method if getattr(method, "needs_key", False) else None

    def price(build: Callable[[int], jp.Model], method: Any) -> np.ndarray:
        model = join([*map(build, range(len(fits)))])
        return np.asarray(jp.price(option, market or fits[0].market, model, method, key=key_or_first(key)))

    def if_possible(build: Callable[[int], jp.Model], method: Any = simulation) -> np.ndarray:
        try:
            return price(build, method)
        except InputError:  # no method suits this model, or it cannot reach the correlation
            return own * np.nan

    def at(mixing: float | None) -> tuple[Callable[[int], jp.Model], Any]:
        return lambda asset: mixed(models[asset], mixing, option), method if mixing in (None, 1) else simulation

    own = price(*at(mixing))
    with ignoring(jp.AccuracyWarning):  # a rival with no price has no say
        with one_blas_thread():
            pushed = [rivals(fit._marks, _ALLOWED * fit._usual_error, horizon) for fit in fits]
        of_rivals = side_by_side(
            lambda lever: if_possible(lambda asset: pushed[asset].get(lever, models[asset]), method),
            dict.fromkeys(itertools.chain(*pushed)),
        )
        local = if_possible(lambda asset: jp.LocalVol.from_model(models[asset], horizon))
        mixings = [] if mixing is None else sorted({*MIXINGS, mixing})
        across = {each: own if each == mixing else if_possible(*at(each)) for each in mixings}
    prices = np.array([own, *of_rivals, *across.values()])
    found = own, np.fmin.reduce(prices) + 0 * own, np.fmax.reduce(prices) + 0 * own, local
    return MixedRange(*found, across) if across else PriceRange(*found)


def rivals(marks: Marks, allowed: float, horizon: float) -> dict[tuple[str, float], jp.Model]:
    """Models whose RMS vol is within `allowed` of the fit's, by what was pushed and which way."""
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
    levers = list(itertools.product(names, (1.0, -1.0)))
    return {lever: model for lever, model in zip(levers, side_by_side(pushed, levers), strict=True) if model}
