"""A fit's model, mixed with local vol. It has the same European prices, and other prices of exotics."""

from typing import Any

import jax
import numpy as np

import jaxopt_pricing as jp
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains

MIXINGS = 0.0, 0.25, 0.5, 0.75, 1.0
_SEED = 1  # of the particles, so that a price on key 0 is out of their sample


def checked_mixing(mixing: Any) -> float | None:
    if np.ndim(mixing):
        raise InputError("mixing must be one number from 0 to 1. price_range gives the prices across it.")
    return None if mixing is None else float(domains.Domain(0.0, 1.0).check("mixing", mixing))


def horizon_of(option: Any) -> float:
    return max(float(np.max(option.expiry)), 1 / 365)


def mixed(model: Any, mixing: float | None, option: Any, years: float = 0.0, **sizes: int) -> Any:
    """Up to the `option`'s expiry. If `years` are about to pass, its leverage is for the prices after them."""
    if mixing in (None, 1) or model.is_lognormal:
        return model
    horizon, key = horizon_of(option), jax.random.key(_SEED)
    return jp.LocalStochasticVol.from_model(model.aged(years), horizon, mixing=mixing, key=key, **sizes).aged(-years)
