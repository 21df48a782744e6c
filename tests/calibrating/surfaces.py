"""Exact and noisy tables of vols from known models."""

import numpy as np
import pandas as pd
from cases import BATES, MARKET

import jaxopt_pricing as jp
from calibration import read_chain

HESTON = jp.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
YEARS = np.array([0.1, 0.3, 0.7, 1.5])[:, None]
STRIKES = 100 * np.exp(0.2 * np.sqrt(YEARS) * np.linspace(-2.2, 1.5, 13))


def vol_table(model):
    option = jp.Option(STRIKES, YEARS, "put")
    vols = jp.implied_vol(jp.price(option, MARKET, model), option, MARKET).vol
    return pd.DataFrame({"years": (YEARS + 0 * STRIKES).ravel(), "strike": STRIKES.ravel(), "vol": vols.ravel()})


def chain_of(table):
    return read_chain(table, spot=100.0, rate=0.04, dividend_yield=0.01)


def vector(model):
    return np.array(list(model.parameters.values()))


def noisy(seed):
    table = vol_table(HESTON)
    return table.assign(vol=table["vol"] + 5e-4 * np.random.default_rng(seed).standard_normal(len(table)))


EARNINGS = jp.TermBates([1.0], *BATES.parameters.values(), moves=jp.Moves([17 / 365], [0.1], [0.6]))
DAYS = np.array([7, 14, 21, 28, 56, 120, 365])


def quotes_of(model, days=DAYS, strikes=17, seed=0):
    """Synthetic quotes, each a little off the model's price."""
    years = days[:, None] / 365
    levels, kinds = (
        100 * np.exp(0.27 * np.sqrt(years) * np.linspace(-2, 1.5, strikes)),
        np.array([[["call"]], [["put"]]]),
    )
    fair = np.asarray(jp.price(jp.Option(levels, years, kinds), MARKET, model))
    half = 0.005 + 0.004 * fair
    middle = fair + half * np.random.default_rng(seed).uniform(-0.7, 0.7, fair.shape)
    dates = np.datetime64("2025-01-15") + days[:, None].astype("timedelta64[D]")
    columns = {"expiry": dates, "strike": levels, "kind": kinds, "bid": middle - half, "ask": middle + half}
    table = pd.DataFrame({name: np.broadcast_to(column, fair.shape).ravel() for name, column in columns.items()})
    return table.assign(date="2025-01-15", spot=100.0, exercise="european")
