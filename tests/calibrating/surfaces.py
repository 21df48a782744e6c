"""Exact and noisy tables of vols from known models."""

import numpy as np
import pandas as pd
from cases import MARKET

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
