"""What is particular to fitting one kind of model. This is the default, and `recipes.py` lists the others."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_pricing as jp
from calibration.fitting.coordinates import Coordinates
from calibration.fitting.dynamics import variance_warnings
from calibration.fitting.loss import LEVEL, Penalty, Priors, Rules
from calibration.fitting.objective import Objective
from calibration.fitting.quotes import Quotes, Sheet
from calibration.fitting.search import STARTS, Run, Stage
from calibration.fitting.vector import slots_of, template_of, typical_widths, vector_of
from jaxopt_pricing.toolkit import Numeric

_ROUGH = Stage(0.01)
_INERTIA = 0.05  # in each coordinate, beside vols that are known to a few hundredths of a point
_TIE = 0.005  # the share of the loss that it costs to move a parameter by a third

# A search of an objective from a vector of parameters, by the recipe's last stage or by the one given.
Descend = Callable[..., Run]


class Calendar(NamedTuple):
    """What a model's shape and its prior may depend on, besides the quotes."""

    events: Numeric  # in years, padded with NaN
    weekday: Numeric  # the days since Monday's close, or NaN if weekends are unknown or are like other days


class Earlier(NamedTuple):
    """What a refit needs of the fit before it."""

    model: Any
    elapsed: float  # years
    rmse_vol: float
    liquid_share: float | None


class Recipe:
    # Whether the model takes its periods and moves from the quotes, and so can be expected to price inside the spreads.
    follows_expiries: ClassVar[bool] = False
    loss: ClassVar[int] = 0
    stages: ClassVar[list[Stage]] = [Stage(1e-6)]
    unusual_starts: ClassVar[list[dict[str, float]]] = []

    # These may be traced.

    def template(self, kind: type, ends: Numeric, calendar: Calendar) -> jp.Model:
        """A model in the shape of the one to fit. Any periods have these `ends`."""
        return template_of(kind)

    def ordinary(self, template: Any, quotes: Quotes, calendar: Calendar) -> jp.Model:
        """The centre of the prior, for a fit that is given no start."""
        return template

    def aligned(self, template: Any, other: Any) -> jp.Model:
        """The `other` model, in the shape of the template."""
        return other

    def penalty(self, centre: Any, quotes: Quotes, calendar: Calendar, is_start: bool) -> Penalty:
        return Penalty.of(Coordinates.suiting(centre), [])

    def inertia(self, model: Any, quotes: Quotes) -> Penalty:
        """What holds a fitted model back as its quotes change. Only its curvature counts."""
        coordinates = Coordinates.suiting(model)
        point = coordinates.of(vector_of(model))
        return Penalty.of(coordinates, [Priors.on(LEVEL, point, (np.arange(len(point)), 1 / _INERTIA))])

    def centre(self, model: Any, before: Quotes, after: Quotes) -> Array:
        """For a model that `follows_expiries`, the prior's centre `after` a change, in the coordinates `before` it."""
        raise NotImplementedError

    def is_felt(self, template: Any, quotes: Quotes) -> Numeric:
        """For each parameter, whether any quote depends on it."""
        return True

    def starts(self, centre: Any, quotes: Quotes, rules: Rules) -> Array:
        """A Latin hypercube over the typical ranges, its centre first, at the quotes' own level of vol."""
        slots = slots_of(centre)
        random, count = np.random.default_rng(0), min(STARTS, len(slots) + 1)
        shares = np.array([[0.5, *(random.permutation(count - 1) + 0.5) / (count - 1)] for _ in slots]).T
        low, high = np.array([slot.typical for slot in slots], dtype=float).T
        ratio = (high / np.where(low > 0, low, 1.0)).clip(0)
        starts = np.where(low > 0, low * ratio**shares, low + (high - low) * shares)
        for start, unusual in zip(starts[::-1], self.unusual_starts, strict=False):
            start[:] = [unusual.get(slot.name, value) for slot, value in zip(slots, start, strict=True)]
        # Of several vols or variances, the first starts at the first expiry's level and the last at the last one's.
        powers, vols = np.array([slot.power or 0 for slot in slots]), quotes.vol_at(0.0)
        expiry = jnp.where(quotes.is_quoted.any(axis=1), quotes.expiry, jnp.nan)
        first, last = vols[jnp.nanargmin(expiry)], vols[jnp.nanargmax(expiry)]
        way = (np.cumsum(powers > 0) - 1) / (scaled - 1) if (scaled := (powers > 0).sum()) > 1 else 0.5
        found = jnp.where(powers > 0, (first + way * (last - first)) ** powers * (0.7 + 0.3 * shares), starts)
        is_outside = (found <= rules.lower) | (found >= rules.upper)
        return jnp.where(is_outside, rules.lower + jnp.minimum(rules.upper - rules.lower, high - low) * shares, found)

    def finished(self, model: Any, quotes: Quotes) -> jp.Model:
        """A model that chose its own shape, with sense in whatever no quote feels."""
        return model

    # These take concrete values.

    def roomy(self, model: Any, horizon: float) -> jp.Model:
        """The same up to the `horizon`, and padded to one of a few shapes."""
        return model

    def cut(self, model: Any, periods: int, moves: Any) -> jp.Model:
        """The model without its padding: its first `periods`, and the `moves` that this index picks."""
        return model

    def aged(self, model: Any, elapsed: float) -> Any:
        """The model after some years, in a form that can be fitted and saved."""
        return model.aged(elapsed)

    def refit(
        self, objective: Objective, earlier: Earlier, weekday: float, descend: Descend
    ) -> tuple[Objective, Run] | None:
        """A run from the earlier fit, and the objective that ties it there. None if that is no start."""
        if len(before := vector_of(earlier.model)) != len(objective.rules.lower):
            return None
        run = descend(objective, before, _ROUGH)
        if np.isfinite(run.loss) and not objective.rules.prior_precision.any():
            scale = np.maximum(np.abs(before), 0.3 * typical_widths(objective.template)) / 3
            precision = 2 * _TIE * run.loss / objective.precision.sum() / scale**2
            objective = objective.with_rules(prior=before, prior_precision=precision)
        return objective, descend(objective, objective.parameters(run.point))

    def follows_on(self, objective: Objective, sheet: Sheet, run: Run, earlier: Earlier) -> bool:
        """Whether a refit is about as close as the earlier fit. If not, one of the two may be in a poor valley."""
        error = np.sqrt(np.nanmean((run.vols - sheet.quotes.vol) ** 2))
        return bool(run.converged and 0.6 * earlier.rmse_vol - 1e-4 < error < 1.15 * earlier.rmse_vol + 1e-4)

    def regularised(self, objective: Objective, run: Run, descend: Descend) -> tuple[Objective, Run]:
        """The fit after any prior that depends on how well it did."""
        return objective, run

    def warnings(self, model: Any, used: Any) -> list[str]:
        return variance_warnings(model, used["expiry"].max())
