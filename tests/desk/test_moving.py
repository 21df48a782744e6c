"""A fit on another day or at another spot, against Black's formula on what is then true."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from cases import assert_within
from scipy.stats import norm

import jaxopt_pricing as jp
from calibration import calibrate, load_fit, read_chain
from calibration.synthetic import synthetic_quotes
from jaxopt_desk import risk

pytestmark = pytest.mark.slow

FEW = {"spot_moves": [0.0], "vol_moves": [0.0], "days": [1]}
CALL = "--strike", 100, "--expiry", "2025-02-14", "--kind", "call", "--json"


def black(forward, strike, years, vol=0.2, rate=0.04):
    std = vol * np.sqrt(years)
    d1 = np.log(forward / strike) / std + std / 2
    return np.exp(-rate * years) * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - std))


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    calibrate(read_chain(synthetic_quotes(), underlying="XYZ"), jp.BlackScholes).save(
        path := tmp_path_factory.mktemp("f")
    )
    flat = {"model": jp.BlackScholes(0.2), "market": jp.Market(100.0, 0.04), "pillars": None}
    return dataclasses.replace(load_fit(path), **flat)


@pytest.fixture(scope="module")
def crude(stock):
    times, futures = np.array([0.1, 0.5, 0.85]), np.array([80.0, 75.0, 70.0])
    curve = jp.Curve(times, -np.log(futures / 80) / times)
    market = dataclasses.replace(jp.Market.future(80.0, 0.04), dividend_yield=curve)
    return dataclasses.replace(stock, market=market, underlying="CL", venue="futures")


def priced(run, fit, directory, *flags):
    (directory / "fit.json").write_text(json.dumps(fit.to_dict()))
    return json.loads(run("price", "--fit", directory, *CALL, *flags))


def test_a_dividend_is_not_paid_again(stock, run, tmp_path):
    paying = dataclasses.replace(stock, market=jp.Market(100.0, 0.04, dividends=jp.Dividends([0.5 / 365], [2.0])))
    found = priced(run, paying, tmp_path, "--date", "2025-01-16", "--spot", 98)
    assert_within(found["price"], black(98 * np.exp(0.04 * 29 / 365), 100, 29 / 365), 0.01)


def test_an_event_does_not_happen_again(stock, run, tmp_path):
    model = jp.TermBates([1.0], 0.04, 2.0, 0.04, 0.01, 0.0, 0.0, -0.1, 0.1, moves=jp.Moves([0.5 / 365], [0.07]))
    fit, exact = dataclasses.replace(stock, model=model), black(100 * np.exp(0.04 * 29 / 365), 100, 29 / 365)
    assert_within(priced(run, fit, tmp_path, "--date", "2025-01-16")["price"], exact, 0.01)
    assert_within(fit.moved(days=1).greeks(jp.Option(100.0, 29 / 365, "call")).price, exact, 0.01)


def test_price_and_risk_move_a_smile_alike_and_give_the_same_greeks(stock, run, tmp_path):
    fit = dataclasses.replace(stock, model=jp.Heston(0.04, 2.0, 0.04, 0.8, -0.7))
    found, call = priced(run, fit, tmp_path, "--spot", 97), jp.Option(100.0, 30 / 365, "call")
    assert_within(found["price"], black(97 * np.exp(0.04 * 30 / 365), 100, 30 / 365, fit.vol(100.0, 30 / 365)), 1e-3)
    held = risk(pd.DataFrame({"strike": [100], "expiry": "30d", "kind": "call", "quantity": 1}), fit, spot=97, **FEW)
    assert_within([found["price"], found["delta"]], held.totals[["value", "delta"]] / 100, 1e-6)
    found = priced(run, fit, tmp_path, "--model-greeks")
    assert_within(found["model_delta"], jp.greeks(call, fit.market, fit.model, only="delta").delta, 1e-6)
    assert found["model_delta"] > found["delta"] + 0.03


def test_a_later_future_that_is_bought_at_its_mark_shows_no_profit(crude):
    book = pd.DataFrame({"symbol": ["/CLZ5"], "quantity": 1, "cost": 70.0, "mark": 70.0})
    totals = risk(book, crude, **FEW).totals
    assert_within([totals["pnl"], totals["cash_delta"]], [0, 70_000], 1e-6)


def test_once_the_front_future_has_expired_the_spot_is_the_next(crude):
    found = crude.moved(spot=78.0, days=73).greeks(jp.Option(75.0, 0.3, "call")).price
    assert_within(found, black(78.0, 75.0, 0.3), 1e-6)


def test_calls_in_the_money_on_their_last_day_are_the_shares_that_they_become(stock):
    book = pd.DataFrame({"symbol": ["XYZ250115C00090000", "XYZ250115P00090000"], "quantity": 10})
    found = risk(book, dataclasses.replace(stock, exercise="american"), **FEW)
    assert_within([found.totals["value"], found.totals["delta"]], [10_000, 1000], 1e-6)
    assert any("+1,000 of the underlying" in note for note in found.notes)


def test_an_old_fit_in_an_account_is_moved_to_the_others_date_and_its_mark_or_refused(stock):
    fits = [stock, dataclasses.replace(stock, underlying="ABC", quote_time=stock.quote_time.replace("-15", "-02"))]
    symbols = ["XYZ250214C00100000", "ABC250214C00100000", "ABC"]
    book = pd.DataFrame({"symbol": symbols, "quantity": 1, "mark": [None, None, 104.0]})
    prices = risk(book, fits, **FEW).positions.set_index("symbol")["price"]
    assert_within(prices[symbols[1]], black(104 * np.exp(0.04 * 30 / 365), 100, 30 / 365), 1e-6)
    with pytest.raises(jp.InputError, match="The fit of ABC is of 2025-01-02"):
        risk(book[:2], fits, **FEW)


def test_a_price_that_is_nothing_like_the_files_mark_stops_the_run(stock):
    with pytest.raises(jp.InputError, match=r"Line 2 .* is marked at 90"):
        risk(pd.DataFrame({"symbol": ["XYZ250214C00100000"], "quantity": 1, "mark": 90.0}), stock, **FEW)


def test_a_coin_option_that_is_bought_at_its_mark_shows_no_profit(stock):
    coin = dataclasses.replace(stock, market=jp.Market(90_000.0, 0.0, -0.1), underlying="BTC", venue="crypto")
    book = pd.DataFrame({"instrument_name": ["BTC-26DEC25-100000-C"], "size": 1, "index_price": 90_000})
    held = risk(book, coin, **FEW).positions.iloc[0]
    in_coin = held["price"] / (90_000 * np.exp(0.1 * held["expiry"]))
    assert_within(risk(book.assign(average_price=in_coin), coin, **FEW).totals["pnl"], 0, 0.01)
