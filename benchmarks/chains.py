"""The real chains, which are not part of the project, and a synthetic stand-in for SPY's."""

import functools
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration import Chain, Quotes

CHAINS = Path(os.environ.get("CHAINS", Path(__file__).parents[2] / "shared" / "chains"))
SERIES = Path(os.environ.get("SERIES", CHAINS.parent / "series"))
_DAYS = np.array([1, 4, 5, 6, 7, 8, 11, 15, 22, 29, 36, 57, 64, 85, 97, 113, 127, 176, 187, 266, 357, 449, 477, 848])


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


@functools.cache
def spy_file() -> Path:
    """The real file, or else as many synthetic American quotes, a penny or two wide."""
    if (real := CHAINS / "cboe_spy_2025-09-25.csv").exists():
        return real
    print("The real SPY chain is absent, so this is on a synthetic one.")
    strikes = np.round(658 * np.exp(0.16 * np.sqrt(_DAYS / 365)[:, None] * np.linspace(-3.5, 2.5, 77)), 1)
    kinds, model = np.array(["call", "put"])[:, None, None], jp.Bates(0.013, 2.0, 0.04, 0.9, -0.67, 0.1, -0.2, 0.2)
    fair = jp.price(jp.Option(strikes, _DAYS[:, None] / 365, kinds, "american"), jp.Market(658.0, 0.04, 0.01), model)
    columns = {"days": _DAYS[:, None], "strike": strikes, "kind": kinds, "bid": fair - 0.01, "ask": fair + 0.01}
    table = pd.DataFrame({name: np.broadcast_to(column, fair.shape).ravel() for name, column in columns.items()})
    table.round(2).assign(spot=658.0, exercise="american").to_csv(
        path := Path(_scratch().name) / "spy.csv", index=False
    )
    return path


def live_options(chain: Chain) -> jp.Option:
    rows = chain.to_frame().query("expiry > 0")
    return jp.Option(*(rows[name].to_numpy() for name in ("strike", "expiry", "kind")), chain.exercise)


def shaken(quotes: Quotes, count: int) -> Quotes:
    """Copies on a first axis, with a tenth of a vol point of noise."""
    many = Quotes.stack([quotes] * count)
    return many._replace(vol=many.vol + 1e-3 * np.random.default_rng(0).standard_normal(many.vol.shape))
