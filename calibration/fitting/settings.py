"""What the user may ask of a fit: its constraints, its loss, and which quotes count."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.loss import LOSSES, Rules
from calibration.fitting.recipe import Recipe
from calibration.fitting.spreads import model_error, tolerances
from calibration.fitting.vector import Slot, slots_of, template_of, typical_widths, vector_of
from calibration.quotes.screening import drop
from calibration.quotes.vols import black_vegas
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains

Range = tuple[float | None, float | None]
WEIGHTS = ("spread", "equal", "vega")
_ENDLESS = 50  # typical ranges: where an endless range is cut
_VOL_ROOM = 2.0  # times the vol of the quotes: how high a vol may always go


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keywords of `calibrate` that define the fit. It documents them."""

    fixed: Mapping[str, float] | None = None
    bounds: Mapping[str, Range] | None = None
    prior: Any = None
    prior_weight: float = 1.0
    loss: str | None = None
    loss_scale: float = 0.01
    weights: str | Callable[[pd.DataFrame], Any] | Any = "spread"
    days: Range | None = None
    moneyness: Range | None = None
    min_volume: float | None = None
    events: Any = None

    def __post_init__(self) -> None:
        domains.check_choice("loss", "squared" if self.loss is None else self.loss, LOSSES)
        domains.POSITIVE.check("loss_scale", self.loss_scale)
        domains.NON_NEGATIVE.check("prior_weight", self.prior_weight)
        if isinstance(self.weights, str):
            domains.check_choice("weights", self.weights, WEIGHTS)

    def rules(self, template: jp.Model, recipe: Recipe, is_start: bool = False, vol: float = 0.0) -> Rules:
        """The bounds, the prior and the loss. The usual bounds widen to hold a start, and the quotes' `vol`."""
        slots, kind = slots_of(template), type(template)
        names = dict.fromkeys(slot.name for slot in slots)
        for name in [*(self.fixed or {}), *(self.bounds or {})]:
            if name not in names and name not in [slot.label for slot in slots]:
                raise InputError(f"{kind.__name__} has no parameter {name!r}. It has {', '.join(names)}.")
        starts = vector_of(template) if is_start else np.full(len(slots), np.nan)
        lower, upper = np.array([self._ends(*pair, vol) for pair in zip(slots, starts, strict=True)], dtype=float).T

        prior = getattr(self.prior, "model", self.prior)
        if prior is not None and not isinstance(prior, kind):
            raise InputError(f"The prior is a {type(prior).__name__}, but the model to fit is {kind.__name__}.")
        centre = lower if prior is None else vector_of(recipe.aligned(template, template_of(prior)))
        if len(centre) != len(slots):
            raise InputError(f"The prior has {len(centre)} numbers, but the model to fit has {len(slots)}.")
        # At a weight of 1, moving a parameter across its typical range costs as much as an error of one vol point.
        precision = self.prior_weight * (prior is not None) * (0.01 / typical_widths(template)) ** 2
        return Rules(lower, upper, centre, precision, self.loss or recipe.loss, float(self.loss_scale))

    def _ends(self, slot: Slot, start: float, vol: float) -> tuple[float, float]:
        least, most = slot.typical
        low, high = (
            end if math.isfinite(end) else math.copysign(_ENDLESS * (most - least), end) + least for end in slot.search
        )
        if slot.power:
            high = min(max(high, (_VOL_ROOM * vol) ** slot.power), slot.domain.upper)
        if math.isfinite(start):
            low, high = min(low, start), max(high, start)
        asked = dict(self.bounds or {}) | {name: (value, value) for name, value in (self.fixed or {}).items()}
        ends = asked.get(slot.label, asked.get(slot.name, (None, None)))
        if any(np.ndim(end) for end in ends if end is not None):
            raise InputError(f"{slot.name} takes one number to fix or bound it. Name one entry as in {slot.name}[0].")
        lower, upper = (None if end is None or math.isinf(end) else slot.domain.check(slot.name, end) for end in ends)
        low, high = (
            min(low, upper or low) if lower is None else lower,
            max(high, lower or high) if upper is None else upper,
        )
        if low > high:
            raise InputError(f"The bounds of {slot.name} are the wrong way round: {low:g} is above {high:g}.")
        return low, high

    def select(self, quotes: pd.DataFrame, is_close: bool = False) -> pd.DataFrame:
        """The quotes with their `weight`, `moneyness` and `target` vol, and with reasons for those filtered out.

        `is_close` says that the model can be expected to price inside the spreads.
        """
        frame = quotes.assign(
            moneyness=quotes["strike"] / quotes["forward"], target=quotes["vol"] - quotes["vol_shift"]
        )
        frame["sound"] = frame["reason"] == ""
        for values, limits, reason in [
            (frame["expiry"] * 365, self.days, "outside the expiry range"),
            (frame["moneyness"], self.moneyness, "outside the moneyness range"),
        ]:
            if limits is None:
                continue
            low, high = limits
            drop(
                frame,
                ~values.between(-np.inf if low is None else low - 1e-9, np.inf if high is None else high + 1e-9),
                reason,
            )
        if self.min_volume is not None:
            if frame["volume"].isna().all():
                raise InputError("The quotes have no volumes to filter by. Leave out --min-volume.")
            drop(frame, frame["volume"].fillna(0) < self.min_volume, "low volume")
        used = frame["reason"] == ""
        weight = self._weights(frame, used, is_close)
        if not (np.isfinite(weight[used]) & (weight[used] >= 0)).all():
            raise InputError("Every used quote needs a finite weight that is not negative.")
        drop(frame, weight == 0, "zero weight")
        return frame.assign(weight=np.where(frame["reason"] == "", weight, 0.0))

    def _weights(self, frame: pd.DataFrame, used: pd.Series, is_close: bool) -> np.ndarray:
        if not isinstance(self.weights, str):
            weight = np.asarray(
                self.weights(frame.assign(used=used)) if callable(self.weights) else self.weights, dtype=float
            )
            if weight.shape != (len(frame),):
                raise InputError(f"weights needs one number for each of the {len(frame)} rows of chain.to_frame().")
            return weight
        weight, live = np.ones(len(frame)), frame[used]
        if self.weights == "vega":
            weight[used] = (black_vegas(live["vol"], live) / live["forward"]) ** 2
        elif self.weights == "spread" and is_close:
            weight[used] = tolerances(live) ** -2
        elif self.weights == "spread" and live["bid_vol"].notna().any():
            weight[used] = 1 / (((live["ask_vol"] - live["bid_vol"]) / 2) ** 2 + model_error(live) ** 2)
        return weight
