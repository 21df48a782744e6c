"""Between prices and vols for a table of quotes, in batches of one fixed size so that nothing compiles twice."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxopt_pricing as jp

_BATCH = 1024
_AMERICAN = jp.AndersenLake("fast")


def implied_vols(prices: Any, frame: pd.DataFrame, spot: float | None = None) -> np.ndarray:
    """The vols of `prices`, given the frame's forwards and discounts. With a `spot`, the options are American."""
    forward, discount, expiry = (frame[name].to_numpy() for name in ("forward", "discount", "expiry"))
    strike, kind, prices = frame["strike"].to_numpy(), frame["kind"].to_numpy(), np.asarray(prices, dtype=float)
    if spot is None:
        return _in_batches(_european, prices / (discount * forward), strike / forward, expiry, kind)
    # Below a zero rate, a put's early exercise is worth next to nothing: keep the forward and leave that out.
    rate = np.clip(-np.log(discount) / expiry, 0.0, 1.0)
    dividend_yield = np.clip(rate - np.log(forward / spot) / expiry, -1.0, 1.0)
    spots = forward * np.exp((dividend_yield - rate) * expiry)
    prices = prices * np.exp(-rate * expiry) / discount
    return _in_batches(_american, prices, strike, expiry, kind, spots, rate, dividend_yield)


def _european(price: np.ndarray, strike: np.ndarray, expiry: np.ndarray, kind: np.ndarray) -> Any:
    return jp.implied_vol(price, jp.Option(strike, expiry, kind), jp.Market(1.0, 0.0)).vol


def _american(price: np.ndarray, strike: np.ndarray, expiry: np.ndarray, kind: np.ndarray, *market: Any) -> Any:
    return jp.implied_vol(price, jp.Option(strike, expiry, kind, "american"), jp.Market(*market), _AMERICAN).vol


def _in_batches(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    starts = range(0, len(arrays[0]), _BATCH)
    parts = [function(*(np.resize(array[start : start + _BATCH], _BATCH) for array in arrays)) for start in starts]
    return np.concatenate([np.zeros(0), *map(np.asarray, parts)])[: len(arrays[0])]


def black_prices(vols: Any, frame: pd.DataFrame, kind: Any = None) -> np.ndarray:
    """European prices at these vols. It runs in NumPy, because the tables come in every size."""
    forward, strike = frame["forward"].to_numpy(), frame["strike"].to_numpy()
    sign = np.where(np.asarray(frame["kind"] if kind is None else kind) == "call", 1.0, -1.0)
    d1, deviation = _d1(vols, frame)
    return frame["discount"].to_numpy() * sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation)))


def black_vegas(vols: Any, frame: pd.DataFrame) -> np.ndarray:
    scale = frame["discount"] * frame["forward"] * np.sqrt(frame["expiry"] / (2 * np.pi))
    return scale.to_numpy() * np.exp(-(_d1(vols, frame)[0] ** 2) / 2)


def _d1(vols: Any, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    deviation = np.maximum(np.asarray(vols, dtype=float) * np.sqrt(frame["expiry"].to_numpy()), 1e-12)
    return np.log(frame["forward"] / frame["strike"]).to_numpy() / deviation + deviation / 2, deviation


def american_vegas(frame: pd.DataFrame, spot: float) -> np.ndarray:
    """The slope of each American quote's price in its vol, from the vols of two nearby prices."""
    bump = 1e-3 * black_vegas(frame["vol"], frame)
    return 2 * bump / (implied_vols(frame["mid"] + bump, frame, spot) - implied_vols(frame["mid"] - bump, frame, spot))
