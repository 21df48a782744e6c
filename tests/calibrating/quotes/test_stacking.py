"""Chains that are read and cleaned together come out as each does alone."""

import numpy as np
import pandas as pd
import pytest
from calibrating import samples
from calibrating.quotes.test_dividends import PAYING, quotes_of

import jaxopt_pricing as jp
from calibration.quotes.chain import build_chain, cleaned
from calibration.quotes.screened import screened
from calibration.quotes.terms import Given
from calibration.readers.cells import Format
from calibration.readers.headers import read_table
from calibration.readers.quotes import read_quotes
from calibration.readers.table import Named
from calibration.readers.underlyings import read_underlyings
from calibration.runs.cleaning import in_batches


@pytest.fixture(scope="module")
def tables():
    """Synthetic, and as unlike as can be: in size, style, carry, and what the file says."""
    paying = quotes_of(PAYING, jp.BlackScholes(0.22), "american").assign(spot=100.0)
    borrowed = quotes_of(jp.Market(100.0, 0.045, 0.07), jp.BlackScholes(0.22), "american")
    plain = samples.plain()
    return {
        "paying": (paying, Given()),
        "with no spot or style": (borrowed.drop(columns="exercise").query("expiry < '2025-05'"), Given()),
        "told its dividend": (paying.query("expiry < '2025-04'"), Given(rate=0.045, dividends=["2025-02-24"])),
        "calls": (paying.query("kind == 'call'"), Given(rate=0.04)),
        "future": (borrowed, Given(future=True, rate=0.05)),
        "european": (plain, Given()),
        "swapped": (paying.assign(kind=paying["kind"].map({"call": "put", "put": "call"})), Given(rate=0.045)),
        "vols": (pd.DataFrame({"years": 2.0, "strike": np.linspace(80, 120, 9), "vol": 0.25}), Given(spot=100.0)),
        "last prices": (paying.assign(price=paying["bid"] + 0.005).drop(columns=["bid", "ask"]), Given(rate=0.045)),
    }


@pytest.mark.slow
def test_a_chain_is_cleaned_alike_alone_and_among_others_and_one_that_fails_stops_no_other(tables):
    inputs = {name: (read_quotes(table, Format()), given) for name, (table, given) in tables.items()}
    bad = {"far spot": (inputs["european"][0], Given(spot=3.0)), "no rate": (inputs["calls"][0], Given())}
    together = in_batches(lambda batch: cleaned(screened(*zip(*batch, strict=True), None)), bad | inputs)
    assert "is far from the forwards" in together["far spot"] and "Pass --rate" in together["no rate"]
    for name, each in inputs.items():
        alone, chain = build_chain(*each, None), together[name]
        pd.testing.assert_frame_equal(chain.to_frame(), alone.to_frame(), rtol=1e-6, obj=name)
        assert (chain.exercise, chain.notes, chain.warnings) == (alone.exercise, alone.notes, alone.warnings)
        np.testing.assert_allclose(chain.market.forward(0.3), alone.market.forward(0.3), rtol=1e-9)


def test_names_that_are_read_at_once_keep_their_own_spot_lot_and_time():
    def rows_of(ticker, spot, size, last_trade):
        options = {"symbol": [f"{ticker}250321C00{strike}000" for strike in (100, 105, 110)], "strike": [100, 105, 110]}
        stock = pd.DataFrame({"symbol": [ticker], "bid": spot, "ask": spot})
        options = pd.DataFrame(options).assign(bid=1.0, ask=1.1, contractSize=size, lastTradeDate=last_trade)
        return pd.concat([stock, options]).assign(underlying=ticker)

    rows = [("AA", 101.0, "100", "2025-01-15 14:00"), ("BB", 99.0, "250", "2025-01-15 14:40")]
    market = pd.concat(rows_of(*each) for each in [*rows, ("THIN", 98.0, "100", "2025-01-10 10:00")])
    found = read_underlyings(read_table(market, Named({})), Format(), None, None, None)
    frames = pd.concat([each.frame for each in found.values()]).groupby("underlying")
    assert frames["spot"].median().to_dict() == {"AA": 101.0, "BB": 99.0, "THIN": 98.0}
    assert frames["quote_time"].max().dt.strftime("%d %H:%M").tolist() == ["15 14:00", "15 14:40", "15 14:40"]
    assert not frames["odd"].any().any()
