import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    MARKET,
    assert_within,
)

import jaxopt_pricing as jp
from examples import kou_model


def test_implied_vol_inverts_the_price_wherever_the_price_determines_it():
    random = np.random.default_rng(0)
    vol, expiry = np.exp(random.uniform(np.log(0.01), np.log(3), 5000)), np.exp(random.uniform(-7, 2.5, 5000))
    strike = MARKET.forward(expiry) * np.exp(random.uniform(-6, 6, 5000) * vol * np.sqrt(expiry))
    option = jp.Option(strike, expiry, random.choice(["call", "put", "straddle"], 5000))
    greeks = jp.greeks(option, MARKET, jp.BlackScholes(vol))
    determined = 1e-14 * greeks.price < 1e-11 * greeks.vega
    assert determined.mean() > 0.5
    assert_within(jp.implied_vol(greeks.price, option, MARKET).vol[determined], vol[determined], 1e-10)


def test_implied_vol_says_why_there_is_none_and_differentiates_around_it():
    option = jp.Option(90.0, np.array([1.0, 1.0, 1.0, 0.0, 1.0]), "call")
    prices = jnp.array([15.0, 5.0, 120.0, 10.0, np.nan])
    found = jp.implied_vol(prices, option, MARKET)
    assert list(found.reason) == ["ok", "below intrinsic", "above bound", "expired", "invalid"]
    assert np.isnan(found.vol[1:]).all()
    slope = jax.grad(lambda prices: jp.implied_vol(prices, option, MARKET).vol[0])(prices)
    vega = jp.greeks(jp.Option(90.0, 1.0, "call"), MARKET, jp.BlackScholes(found.vol[0])).vega
    np.testing.assert_allclose(slope, [1 / vega, 0, 0, 0, 0], rtol=1e-9)


MODEL = jp.BlackScholes(0.3)
CARRY = jp.Market(100.0, 0.06, 0.05)
CHAIN = jp.Option(np.array([85.0, 100.0, 115.0, 90.0, 110.0]), 1.0, ["put"] * 3 + ["call"] * 2, "american")


@pytest.mark.slow
def test_implied_vol_inverts_a_chain_and_flags_intrinsic_value():
    option, vols = dataclasses.replace(CHAIN, strike=np.array([85, 100, 300, 90, 110])), np.linspace(0.15, 0.6, 5)
    prices = jp.price(option, CARRY, jp.BlackScholes(vols))
    found, slope = jax.jvp(lambda prices: jp.implied_vol(prices, option, CARRY).vol, (prices,), (np.ones(5),))
    live = np.array([0, 1, 3, 4])
    assert_within(found[live], vols[live], 1e-6)
    np.testing.assert_allclose(1 / slope[live], jp.greeks(option, CARRY, jp.BlackScholes(vols)).vega[live], rtol=1e-4)
    assert np.isnan(found[2]) and jp.implied_vol(prices, option, CARRY).reason[2] == "at intrinsic"


@pytest.mark.slow
def test_implied_vol_with_cash_dividends():
    market = jp.Market(100.0, 0.04, dividends=jp.Dividends([0.5], [4.0]))
    assert_within(jp.implied_vol(jp.price(CHAIN, market, MODEL), CHAIN, market).vol, 0.3, 1e-6)


def test_the_far_wings_of_a_short_smile_are_true():
    option, market = jp.Option([0.6, 1.4, 2.0], 7 / 365, ["put", "call", "call"]), jp.Market(1.0, 0.0)
    found = jp.implied_vol(jp.price(option, market, jp.Heston(0.1, 1, 0.1, 1, -0.5)), option, market)
    assert_within(found.vol, [0.49293, 0.30410, 0.36463], 2e-5)


def test_a_wing_that_the_model_cannot_resolve_gives_no_vol():
    option, market = jp.Option([0.3, 3.0], 7 / 365, ["put", "call"]), jp.Market(1.0, 0.0)
    model = kou_model.Kou(0.2, 0.0, 0.5, 0.1, 0.1)  # it does not say which moments it has
    assert list(jp.implied_vol(jp.price(option, market, model), option, market).reason) == ["at intrinsic"] * 2


@pytest.mark.slow
def test_an_american_vol_has_no_cap_but_a_price_has_its_ceiling():
    option, vols = jp.Option(100.0, [1 / 365, 0.1, 1.0], "put", "american"), np.array([[6.0], [12.0], [40.0]])
    with pytest.warns(jp.UnitWarning):
        prices = jp.price(option, CARRY, jp.BlackScholes(vols))
    assert_within(jp.implied_vol(prices, option, CARRY).vol, vols, 1e-5 * vols)
    assert set(jp.implied_vol(100.0, option, CARRY).reason) == {"above bound"}


@pytest.mark.slow
def test_a_smile_with_cash_dividends_is_repriced_within_the_grids_error():
    market, strikes = (
        jp.Market(100.0, 0.04, dividends=jp.Dividends([0.1, 0.35, 0.6], [0.8] * 3)),
        np.linspace(75, 125, 21),
    )
    option, smile = jp.Option(strikes, 0.75, [["put"], ["call"]], "american"), 0.25 - 0.2 * np.log(strikes / 100)
    prices = jp.price(option, market, jp.BlackScholes(smile), jp.FiniteDifference())
    found = jp.implied_vol(prices, option, market).vol
    assert_within(jp.price(option, market, jp.BlackScholes(found), jp.FiniteDifference()), prices, 2e-3)
