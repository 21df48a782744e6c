"""A surface as a vol desk quotes it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from calibration.marking.surface import Marks
from calibration.results.clock import Clock
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Program

_QUARTER = 0.6744897501960817  # the standard normal's upper quartile
_MOST_ROUNDS, _SETTLED = 40, 1e-7


def vol_sheet(marks: Marks, clock: Clock, tenors: Any) -> pd.DataFrame:
    marks.market.checked()
    labels = list(tenors) if np.ndim(tenors) else [tenors]
    years = np.array([clock.until(each) for each in labels])
    if not len(years) or not (years > 0).all():
        raise InputError(f"tenors={tenors!r} must be one or more times ahead, such as '30d', 0.5 or a date.")
    forward = marks.forward(years)
    sides, stds = np.array([[0.0], [1.0], [-1.0]]), np.zeros((3, len(years)))
    for _ in range(
        _MOST_ROUNDS
    ):  # the forward, and then the strikes of the call and the put, which depend on their vols
        before, stds = (
            stds,
            marks.vol(forward * np.exp(sides * _QUARTER * stds + sides**2 * stds**2 / 2), years) * np.sqrt(years),
        )
        if not (np.abs(stds - before) > _SETTLED).any():
            break
    atm, call, put = stds / np.sqrt(years)
    times, first, places = np.unique(years, return_index=True, return_inverse=True)
    growth = np.diff(stds[0, first] ** 2, prepend=0.0) / np.diff(times, prepend=0.0)
    columns = {
        "expiry": years,
        "forward": forward,
        "atm_vol": atm,
        "forward_vol": np.sqrt(growth.clip(0.0))[places],
        "risk_reversal": call - put,
        "butterfly": (call + put) / 2 - atm,
        "variance_swap_vol": variance_swap_vols(marks.model, years),
    }
    return pd.DataFrame(columns, pd.Index(labels, name="tenor"))


def variance_swap_vols(model: Any, expiries: np.ndarray) -> np.ndarray:
    """Of the log contract, which is what Cboe's VIX replicates."""
    found = _log_contract(model.padded(), np.resize(expiries, -(-len(expiries) // 64) * 64))
    return np.sqrt(np.asarray(found)[: len(expiries)])


@Program
def _log_contract(model: Any, expiries: Array) -> Array:
    """-2 E[X] a year. The mean is the exponent's derivative at 0."""
    return -2 * model.characteristic_exponent(jnp.full(expiries.shape, 1e-3 + 0j), expiries).imag / (1e-3 * expiries)
