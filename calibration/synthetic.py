"""A synthetic chain for the demo: a known Bates model, quoted as an exchange would quote it."""

import numpy as np
import pandas as pd

import jaxopt_pricing as jp

MARKET = jp.Market(spot=5000.0, rate=0.04, dividend_yield=0.015)
MODEL = jp.Bates(v0=0.025, kappa=2.5, theta=0.045, xi=0.8, rho=-0.7, jump_rate=0.3, jump_mean=-0.12, jump_std=0.12)
_DATE = pd.Timestamp("2025-01-15")
_DAYS = np.array([16, 30, 65, 93, 156, 247, 338, 520])
_TICK = 0.05


def synthetic_quotes() -> pd.DataFrame:
    """Calls and puts whose spreads widen with the price, on a tick grid, with noise and a few zero bids."""
    stds = 0.2 * np.sqrt(_DAYS / 365)[:, None] * np.linspace(-4.0, 2.4, 30)
    strikes = 5 * np.round(MARKET.spot * np.exp(stds) / 5)
    kinds = np.array(["call", "put"])[:, None, None]
    fair = np.asarray(jp.price(jp.Option(strikes, _DAYS[:, None] / 365, kinds), MARKET, MODEL))
    half_spread = 0.05 + 0.06 * np.sqrt(fair) + 0.001 * fair
    centre = fair + 0.5 * half_spread * np.random.default_rng(0).standard_normal(fair.shape)
    columns = {
        "expiry": np.array((_DATE + pd.to_timedelta(_DAYS, "D")).strftime("%Y-%m-%d"))[:, None],
        "strike": strikes,
        "kind": kinds,
        "bid": np.maximum(_TICK * np.round((centre - half_spread) / _TICK), 0.0).round(2),
        "ask": np.maximum(_TICK * np.round((centre + half_spread) / _TICK), _TICK).round(2),
    }
    frame = pd.DataFrame({name: np.broadcast_to(column, fair.shape).ravel() for name, column in columns.items()})
    return frame.assign(date=f"{_DATE:%Y-%m-%d}", spot=MARKET.spot, exercise="european")
