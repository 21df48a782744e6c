"""Market vega, by expiry and strike."""

from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.marking.greeks import is_a_spread, key_or_first, linearised, market_greeks
from calibration.marking.listed import Listed, call_spread
from calibration.marking.surface import Marks
from jaxopt_pricing.toolkit import checked_problem, checked_quantities

BUCKETS = np.array([0.7, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2, 1.3])  # of the strike over the forward
_LEAST_GROWTH = 1.8  # between the expiries that an exotic's vega is put on
_STEP = 0.05  # the largest change in a parameter's coordinate


def vega_map(marks: Marks, option: Any, quantities: Any = None, method: Any = None, key: Any = None) -> pd.DataFrame:
    shape = checked_problem(option, marks.market, marks.model, True).shape
    amounts = checked_quantities(1.0 if quantities is None else quantities, shape)
    if is_a_spread(marks, option, method):
        option, legs = call_spread(marks, option)
        amounts = amounts * legs
    if option.is_vanilla:
        points = (listed := Listed(marks, option)).points
        vegas, expiry, moneyness = np.broadcast_arrays(
            amounts * listed.greeks(1.0).vega, points.expiry, np.exp(points.log_moneyness)
        )
        found = (_shares(marks.expiries, expiry).T * vegas.ravel()) @ _shares(BUCKETS, moneyness)
    else:
        found = _of_exotics(marks, option, amounts, method, key_or_first(key))
    return pd.DataFrame(found, pd.Index(marks.expiries, name="expiry"), pd.Index(BUCKETS, name="moneyness"))


def _shares(nodes: np.ndarray, values: Any) -> np.ndarray:
    """(values, nodes): each value is split between the two nodes around it."""
    return np.transpose([np.interp(np.ravel(values), nodes, unit) for unit in np.eye(len(nodes))])


def _of_exotics(marks: Marks, option: Any, amounts: np.ndarray, method: Any, key: Any) -> np.ndarray:
    """Each bucket's vols are raised in turn, and the parameters follow."""
    around = linearised(marks, option)
    places = np.searchsorted(marks.expiries, np.unique(option.expiry) * (1 - 1e-9))
    chosen = set(np.minimum(places, len(marks.expiries) - 1).tolist())
    last = np.inf
    for place in range(max(chosen), -1, -1):
        if place in chosen or marks.expiries[place] < last / _LEAST_GROWTH:
            chosen.add(place)
            last = marks.expiries[place]
    rows, (expiries, moneyness, _, _) = sorted(chosen), around.quotes
    by_expiry = _shares(marks.expiries[rows], expiries) * around.quotes.is_quoted.any(axis=1, keepdims=True)
    by_strike = _shares(BUCKETS, moneyness).reshape(*moneyness.shape, -1)
    own = np.abs(np.subtract.outer(option.expiry, around.expiries)).argmin(axis=-1)
    found = np.zeros((len(marks.expiries), len(BUCKETS)))
    for group, place, bucket in np.ndindex(len(around.expiries), len(rows), len(BUCKETS)):
        if (vols := by_expiry[:, place, None] * by_strike[..., bucket]).any():
            size = _STEP / max(np.abs(change := around.change(group, vols, vols)).max(), 1.0)
            up, down = (
                np.asarray(jp.price(option, marks.market, around.model_at(way * size * change), method, key=key))
                for way in (1, -1)
            )
            found[rows[place], bucket] += np.sum(amounts * (own == group) * (up - down)) / (2 * size)
    # The bumps' own errors are shared out, so that the map adds up.
    vega = float(market_greeks(marks, option, 1.0, amounts, method, key).vega)
    return found + (vega - found.sum()) * np.abs(found) / max(np.abs(found).sum(), 1e-300)
