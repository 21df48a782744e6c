import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from cases import (
    MARKET,
    THESIS_PUT,
    THESIS_PUT_VALUE,
    assert_greeks_agree,
    assert_within,
    differenced_greeks,
    reference_batches,
)

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer

MODEL = jp.BlackScholes(0.3)
CARRY = jp.Market(100.0, 0.06, 0.05)
CHAIN = jp.Option(np.array([85.0, 100.0, 115.0, 90.0, 110.0]), 1.0, ["put"] * 3 + ["call"] * 2, "american")


@pytest.mark.parametrize("group", ["american_81", "american_edges", "bermudan"])
def test_reference_prices(group):
    for *inputs, prices, tolerances in reference_batches(group):
        assert_within(jax.jit(jp.price)(*inputs), prices, tolerances)


def test_both_presets_meet_their_accuracy_against_quantlib():
    random = np.random.default_rng(1)
    spot, rate, q, vol = (random.uniform(*ends, 300) for ends in [(25, 200), (0.02, 0.1), (0, 0.12), (0.1, 0.6)])
    days, exact = random.integers(30, 366, 300), []
    for *market, row_vol, day in zip(spot, rate, q, vol, days, strict=True):
        process = peer.black_scholes_process(jp.Market(*market), row_vol)
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
        exact.append(peer.option(100, day, "put", engine, True).NPV())
    inputs = jp.Option(100.0, days / 365, "put", "american"), jp.Market(spot, rate, q), jp.BlackScholes(vol)
    for accuracy, rms in [("fast", 1e-4), ("accurate", 3e-6)]:
        assert np.sqrt(np.mean((jp.price(*inputs, jp.AndersenLake(accuracy)) - np.array(exact)) ** 2)) < rms


def test_bounds_convexity_and_put_call_symmetry_in_every_rate_regime():
    random, strikes = np.random.default_rng(2), np.linspace(70.0, 140.0, 8)
    rate, q, vol, expiry = (
        random.uniform(*ends, (12, 1)) for ends in [(-0.05, 0.1), (-0.08, 0.1), (0.05, 0.6), (0.1, 3)]
    )
    assert ((rate < 0) & (q < rate)).any()
    spots, kinds = np.full((12, 8), 100.0), np.full((12, 8), "put")
    market, model = jp.Market(spots, rate, q), jp.BlackScholes(vol)
    put = jp.price(jp.Option(strikes + 0 * spots, expiry, kinds, "american"), market, model)
    assert np.all(put >= jp.price(jp.Option(strikes, expiry, "put"), market, model) - 1e-12)
    assert np.all(put >= np.maximum(strikes - 100, 0)) and np.all(np.diff(put, 2) > -1e-4)
    mirror = jp.Option(spots, expiry, np.full((12, 8), "call"), "american")
    assert_within(jp.price(mirror, jp.Market(strikes + 0 * spots, q, rate), model), put, 2e-3)


def test_trees_match_the_thesis_and_converge():
    assert_within(jp.price(*THESIS_PUT, jp.Binomial(50)), 7.966623, 1e-6)
    assert_within(jp.price(*THESIS_PUT, jp.Binomial(400, smooth=True)), THESIS_PUT_VALUE, 3e-3)
    assert_within(jp.price(*THESIS_PUT, jp.Binomial(400, extrapolate=True)), THESIS_PUT_VALUE, 1e-3)


def test_the_grid_is_second_order():
    option, strikes = jp.Option(np.linspace(90, 110, 9), 1.0, "put"), np.linspace(90, 110, 9)
    exact = jp.price(jp.Option(strikes, 1.0, "put"), MARKET, MODEL)
    coarse, fine = (
        abs(jp.price(option, MARKET, MODEL, jp.FiniteDifference(n, n, False)) - exact).max() for n in (100, 200)
    )
    assert 3.3 < coarse / fine < 5


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_curves_and_cash_dividends_match_quantlib(exercise):
    dividends = jp.Dividends(np.array([73, 219]) / 365, [2.0, 3.0])
    market = jp.Market(100.0, jp.Curve([0.2, 1.0], [0.01, 0.05]), 0.0, dividends)
    schedule = ql.DividendVector([peer.TODAY + 73, peer.TODAY + 219], [2.0, 3.0])
    engine = ql.FdBlackScholesVanillaEngine(peer.black_scholes_process(market, 0.3), schedule, 2000, 800)
    expected = [peer.option(100, 365, kind, engine, exercise == "american").NPV() for kind in ("put", "call")]
    assert_within(jp.price(jp.Option(100.0, 1.0, ["put", "call"], exercise), market, MODEL), expected, 2e-3)


@pytest.mark.parametrize(
    ("method", "tolerance"), [(None, 1e-3), (jp.Binomial(1000), 1e-2), (jp.FiniteDifference(), 1e-2)], ids=repr
)
def test_greeks_match_central_differences_of_the_accurate_price(method, tolerance):
    greeks = jp.greeks(CHAIN, CARRY, MODEL, method)
    assert_greeks_agree(greeks, differenced_greeks(CHAIN, CARRY, MODEL), tolerance, 20 * tolerance)
    exercised = jp.greeks(dataclasses.replace(CHAIN, strike=np.array([300.0] * 3 + [20.0] * 2)), CARRY, MODEL, method)
    assert_within(exercised.delta, [-1, -1, -1, 1, 1], 1e-12)
    assert_within(exercised.gamma, 0, 1e-12)


@pytest.mark.parametrize("method", [jp.AndersenLake("fast"), jp.Binomial(1000)], ids=repr)
def test_the_hessian_of_the_price_holds_gamma_and_vanna(method):
    def total(x):
        return jp.price(CHAIN, jp.Market(x[0], 0.06, 0.05), jp.BlackScholes(x[1]), method).sum()

    expected = differenced_greeks(CHAIN, CARRY, MODEL)
    hessian = jax.jit(jax.hessian(total))(np.array([100.0, 0.3]))
    np.testing.assert_allclose(hessian[0], [expected["gamma"].sum(), expected["vanna"].sum()], rtol=2e-2)


def test_implied_vol_inverts_a_chain_and_flags_intrinsic_value():
    option, vols = dataclasses.replace(CHAIN, strike=np.array([85, 100, 300, 90, 110])), np.linspace(0.15, 0.6, 5)
    prices = jp.price(option, CARRY, jp.BlackScholes(vols))
    found, slope = jax.jvp(lambda prices: jp.implied_vol(prices, option, CARRY).vol, (prices,), (np.ones(5),))
    live = np.array([0, 1, 3, 4])
    assert_within(found[live], vols[live], 1e-6)
    np.testing.assert_allclose(1 / slope[live], jp.greeks(option, CARRY, jp.BlackScholes(vols)).vega[live], rtol=1e-4)
    assert np.isnan(found[2]) and jp.implied_vol(prices, option, CARRY).reason[2] == "at intrinsic"


def test_implied_vol_with_cash_dividends():
    market = jp.Market(100.0, 0.04, dividends=jp.Dividends([0.5], [4.0]))
    assert_within(jp.implied_vol(jp.price(CHAIN, market, MODEL), CHAIN, market).vol, 0.3, 1e-6)


def test_the_price_leaves_the_payoff_at_the_boundary():
    option = jp.Option(100.0, 1.0, ["put", "call"], "american")
    critical = jp.exercise_boundary(option, CARRY, MODEL, 0.0)
    spots = critical * (1 + np.array([[0.002], [-0.002]]) * np.array([-1, 1]))
    inside, outside = jp.price(option, jp.Market(spots, 0.06, 0.05), MODEL) - np.abs(spots - 100)
    assert np.all(inside == 0) and np.all(outside > 1e-6)
    np.testing.assert_allclose(
        jp.exercise_boundary(option, CARRY, MODEL, 0.0, jp.FiniteDifference()), critical, rtol=3e-3
    )


def test_a_yield_below_a_negative_rate_gives_two_boundaries():
    option, model = jp.Option(100.0, 1.0, "put", "american"), jp.BlackScholes(0.1)
    near, far = (
        jp.exercise_boundary(option, jp.Market(100.0, -0.02, -0.05), model, 0.0, side=s) for s in ("near", "far")
    )
    assert 40 < far < near < 100
    spots = np.array([0.97 * far, 1.03 * far, 0.97 * near, 1.03 * near])
    excess = jp.price(option, jp.Market(spots, -0.02, -0.05), model) - (100 - spots)
    assert list(excess > 1e-6) == [True, False, False, True]


def test_early_exercise_premium():
    assert_within(jp.early_exercise_premium(*THESIS_PUT), THESIS_PUT_VALUE - 6.196764, 2e-5)
