"""What the user may ask of a fit: its constraints, its loss, and which quotes count."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

import jaxopt_pricing as jp
from calibration.fitting.loss import LOSSES, Rules
from calibration.fitting.quotes import Quotes, flat_quotes
from calibration.fitting.recipe import Recipe
from calibration.fitting.spreads import WEIGHTS, named_weights
from calibration.fitting.vector import Slot, slots_of, template_of, typical_widths, vector_of
from calibration.quotes.screening import drop
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Numeric, domains, is_concrete, replace

Range = tuple[float | None, float | None]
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

    def asked(self, template: jp.Model, recipe: Recipe) -> Rules:
        """The rules as far as they are known without the quotes: NaN for a bound that is not given, and a model or None
        for the prior.
        """
        slots, kind = slots_of(template), type(template)
        asked = dict(self.bounds or {}) | {name: (value, value) for name, value in (self.fixed or {}).items()}
        names = dict.fromkeys(slot.name for slot in slots)
        if unknown := [name for name in asked if name not in names and name not in [slot.label for slot in slots]]:
            raise InputError(f"{kind.__name__} has no parameter {unknown[0]!r}. It has {', '.join(names)}.")
        ends = [_ends(slot, asked.get(slot.label, asked.get(slot.name, (None, None)))) for slot in slots]
        prior = getattr(self.prior, "model", self.prior)
        if prior is not None and not isinstance(prior, kind):
            raise InputError(f"The prior is a {type(prior).__name__}, but the model to fit is {kind.__name__}.")
        loss = np.array(recipe.loss if self.loss is None else LOSSES.index(self.loss))
        lower, upper = np.transpose(ends)
        weight, scale = (np.asarray(each, float) for each in (self.prior_weight, self.loss_scale))
        return Rules(lower, upper, prior and template_of(prior), weight, loss, scale)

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
        weight = np.ones(len(frame))
        weight[used] = named_weights(flat_quotes(frame[used]), self.weights, is_close)[:, 0]
        return weight


def _ends(slot: Slot, ends: Range) -> tuple[float, float]:
    if not is_concrete(ends):
        raise InputError(f"The value that fixes or bounds {slot.name} is traced, but must be a plain number.")
    if any(np.ndim(end) for end in ends if end is not None):
        raise InputError(f"{slot.name} takes one number to fix or bound it. Name one entry as in {slot.name}[0].")
    low, high = (np.nan if end is None or math.isinf(end) else slot.domain.check(slot.name, end) for end in ends)
    if low > high:
        raise InputError(f"The bounds of {slot.name} are the wrong way round: {low:g} is above {high:g}.")
    return low, high


def rules_for(asked: Rules, centre: jp.Model, recipe: Recipe, quotes: Quotes, is_start: bool) -> Rules:
    """The usual bounds widen to hold a start, and the quotes' vols. What no quote feels is held at the `centre`."""
    slots, values = slots_of(centre), lax.stop_gradient(vector_of(centre))
    (least, most), search = (
        np.transpose([slot.typical for slot in slots]),
        np.transpose([slot.search for slot in slots]),
    )
    low, high = np.where(np.isfinite(search), search, np.sign(search) * _ENDLESS * (most - least) + least)
    powers, tops = np.transpose([(slot.power or 0, slot.domain.upper) for slot in slots])
    vol = lax.stop_gradient(jnp.max(quotes.vol_at(0.0)))
    high = jnp.where(powers > 0, jnp.minimum(jnp.maximum(high, (_VOL_ROOM * vol) ** powers), tops), high)
    if is_start:
        low, high = jnp.minimum(low, jnp.where(jnp.isfinite(values), values, low)), jnp.maximum(high, values)
    is_felt = recipe.is_felt(centre, quotes)
    lower = jnp.where(is_felt, jnp.where(jnp.isnan(asked.lower), jnp.fmin(low, asked.upper), asked.lower), values)
    upper = jnp.where(is_felt, jnp.where(jnp.isnan(asked.upper), jnp.fmax(high, asked.lower), asked.upper), values)
    prior = lower if asked.prior is None else vector_of(recipe.aligned(centre, asked.prior))
    if len(prior) != len(slots):
        raise InputError(f"The prior has {len(prior)} numbers, but the model to fit has {len(slots)}.")
    # At a weight of 1, moving a parameter across its typical range costs as much as an error of one vol point.
    precision: Numeric = (
        asked.prior_precision * (asked.prior is not None) * is_felt * (0.01 / typical_widths(centre)) ** 2
    )
    return replace(asked, lower=lower, upper=upper, prior=prior, prior_precision=precision)
