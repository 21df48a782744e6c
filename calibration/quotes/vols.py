"""Between prices and vols for a table of quotes."""

from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from jaxopt_pricing.toolkit import OneBoundary, black, known_units, prepare

# Over a few days, a spot that is a moment out of step with the quotes passes for a huge yield.
_BRIEF, _MOST_BRIEF_YIELD, _MOST_RATE = 3 / 365, 1.0, 10.0
# Its own error cancels, since the model's prices go through it too. So it need never turn to a finer scheme.
_AMERICAN = OneBoundary("fast")


def implied_vols(prices: Any, frame: pd.DataFrame, american: bool = False) -> np.ndarray:
    """The vols of `prices`, given the frame's forwards and discounts, and if `american` its spots."""
    forward, discount, expiry = (frame[name].to_numpy() for name in ("forward", "discount", "expiry"))
    strike, kind, prices = frame["strike"].to_numpy(), frame["kind"].to_numpy(), np.asarray(prices, dtype=float)
    if not american:
        option = jp.Option(strike / forward, expiry, kind)
        return np.asarray(jp.implied_vol(prices / (discount * forward), option, jp.Market(1.0, 0.0)).vol)
    option, market, scale = _as_american(frame)
    return np.asarray(jp.implied_vol(prices / scale, option, market, _AMERICAN).vol)


def american_black_prices(vols: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    """The inverse of `implied_vols`, for American options."""
    (option, market, scale), is_known = _as_american(frame), np.isfinite(vols)
    with known_units():
        model = jp.BlackScholes(np.where(is_known, vols, 0.2))
    return np.where(is_known, scale * np.asarray(jp.price(option, market, model, _AMERICAN)), np.nan)


def _as_american(frame: pd.DataFrame) -> tuple[jp.Option, jp.Market, np.ndarray]:
    """The options on a flat rate and yield that give each forward, and a factor on their prices."""
    forward, discount, expiry = (frame[name].to_numpy() for name in ("forward", "discount", "expiry"))
    # Below a zero rate, a put's early exercise is worth next to nothing: keep the forward and leave that out.
    rate = np.clip(-np.log(discount) / expiry, 0.0, _MOST_RATE)
    most = np.where(expiry < _BRIEF, _MOST_BRIEF_YIELD, _MOST_RATE)
    dividend_yield = np.clip(rate - np.log(forward / frame["spot"].to_numpy()) / expiry, -most, most)
    with known_units():
        market = jp.Market(forward * np.exp((dividend_yield - rate) * expiry), rate, dividend_yield)
    option = jp.Option(frame["strike"].to_numpy(), expiry, frame["kind"].to_numpy(), "american")
    return option, market, discount * np.exp(rate * expiry)


def black_prices(vols: Any, frame: pd.DataFrame, kind: Any = None) -> np.ndarray:
    """European prices at these vols. It runs in NumPy, because the tables come in every size."""
    from scipy.special import ndtr  # slow to import, and pricing from a fit does without

    forward, strike = frame["forward"].to_numpy(), frame["strike"].to_numpy()
    sign = np.where(np.asarray(frame["kind"] if kind is None else kind) == "call", 1.0, -1.0)
    return frame["discount"].to_numpy() * black.formula(forward, strike, *_d1(vols, frame), sign, ndtr)


def black_vegas(vols: Any, frame: pd.DataFrame) -> np.ndarray:
    scale = frame["discount"] * frame["forward"] * np.sqrt(frame["expiry"] / (2 * np.pi))
    return scale.to_numpy() * np.exp(-(_d1(vols, frame)[0] ** 2) / 2)


def _d1(vols: Any, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    std = np.maximum(np.asarray(vols, dtype=float) * np.sqrt(frame["expiry"].to_numpy()), 1e-12)
    return black.d1(np.log(frame["forward"] / frame["strike"]).to_numpy(), std), std


def american_vegas(frame: pd.DataFrame) -> np.ndarray:
    """The derivative of each American quote's price in its vol, from the vols of two nearby prices."""
    bump = 1e-3 * black_vegas(frame["vol"], frame)
    return 2 * bump / (implied_vols(frame["mid"] + bump, frame, True) - implied_vols(frame["mid"] - bump, frame, True))


def model_vols(model: jp.Model, moneyness: Any, expiry: Any) -> np.ndarray:
    """The model's European vols, at each strike over the forward."""
    option, unit = _out_of_the_money(moneyness, expiry)
    return np.asarray(jp.implied_vol(jp.price(option, unit, model), option, unit).vol)


def prepare_model_vols(model: jp.Model, moneyness: Any, expiry: Any) -> None:
    prepare(*_out_of_the_money(moneyness, expiry), model)


def _out_of_the_money(moneyness: Any, expiry: Any) -> tuple[jp.Option, jp.Market]:
    return jp.Option(moneyness, expiry, np.where(np.less(moneyness, 1), "put", "call")), jp.Market(1.0, 0.0)


def greeks_apart(option: pd.DataFrame, vol: float, rate_change: float) -> tuple[float, float, float]:
    """How far an American's delta moves with the rate, if its forward is held; and its gamma and theta, as shares."""
    rows = option.iloc[[0] * 8].reset_index(drop=True)
    ratios, lives = np.tile([[1.0, 1.01, 0.99, 1.0], [1.0, 1.0, 1.0, 0.98]], 2)
    expiry, rise = rows["expiry"] * lives, np.repeat([0.0, rate_change], 4)
    growth = (rows["forward"] / rows["spot"]) ** lives
    moved = {"spot": rows["spot"] * ratios, "forward": rows["spot"] * ratios * growth, "expiry": expiry}
    prices = american_black_prices(
        np.full(8, vol), rows.assign(**moved, discount=rows["discount"] ** lives * np.exp(-rise * expiry))
    )
    middle, up, down, later = prices.reshape(2, 4).T
    gamma, theta = (float(abs(each[1] / each[0] - 1)) for each in (up + down - 2 * middle, later - middle))
    return float(abs(np.diff(up - down)[0]) / (0.02 * rows["spot"][0])), gamma, theta
