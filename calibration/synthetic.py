"""A synthetic chain for the demo: a known Bates model, quoted as an exchange would quote it."""

import dataclasses

import numpy as np
import pandas as pd

import jaxopt_pricing as jp

MARKET = jp.Market(spot=5000.0, rate=0.04, dividend_yield=0.015)
MODEL = jp.Bates(v0=0.025, kappa=2.5, theta=0.045, xi=0.8, rho=-0.7, jump_rate=0.3, jump_mean=-0.12, jump_std=0.12)
_DATE = pd.Timestamp("2025-01-15")
_DAYS = np.array([16, 30, 65, 93, 156, 247, 338, 520])
_TICK = 0.05


def synthetic_quotes(spot: float = MARKET.spot, days_later: int = 0) -> pd.DataFrame:
    """Calls and puts whose spreads widen with the price, on a tick grid, with noise and a few zero bids."""
    stds = 0.2 * np.sqrt(_DAYS / 365)[:, None] * np.linspace(-4.0, 2.4, 30)
    strikes = 5 * np.round(MARKET.spot * np.exp(stds) / 5)
    kinds = np.array(["call", "put"])[:, None, None]
    option = jp.Option(strikes, (_DAYS[:, None] - days_later) / 365, kinds)
    fair = np.asarray(jp.price(option, dataclasses.replace(MARKET, spot=spot), MODEL))
    half_spread = 0.05 + 0.06 * np.sqrt(fair) + 0.001 * fair
    centre = fair + 0.5 * half_spread * np.random.default_rng(days_later).standard_normal(fair.shape)
    columns = {
        "expiry": np.array((_DATE + pd.to_timedelta(_DAYS, "D")).strftime("%Y-%m-%d"))[:, None],
        "strike": strikes,
        "kind": kinds,
        "bid": np.maximum(_TICK * np.round((centre - half_spread) / _TICK), 0.0).round(2),
        "ask": np.maximum(_TICK * np.round((centre + half_spread) / _TICK), _TICK).round(2),
    }
    frame = pd.DataFrame({name: np.broadcast_to(column, fair.shape).ravel() for name, column in columns.items()})
    return frame.assign(date=f"{_DATE + pd.Timedelta(days=days_later):%Y-%m-%d}", spot=spot, exercise="european")


def synthetic_days(count: int) -> list[pd.DataFrame]:
    """Up to ten trading days. The spot wanders and the model stays, so each smile moves with the spot."""
    spots = MARKET.spot * np.exp(np.cumsum(0.01 * np.random.default_rng(1).standard_normal(count)))
    days = (pd.bdate_range(_DATE, periods=count) - _DATE).days
    return [synthetic_quotes(round(float(spot), 2), day) for spot, day in zip(spots, days, strict=True)]
