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
)

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer

MODEL = jp.BlackScholes(0.3)
CARRY = jp.Market(100.0, 0.06, 0.05)
CHAIN = jp.Option(np.array([85.0, 100.0, 115.0, 90.0, 110.0]), 1.0, ["put"] * 3 + ["call"] * 2, "american")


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
@pytest.mark.slow
def test_curves_and_cash_dividends_match_quantlib(exercise):
    dividends = jp.Dividends(np.array([73, 219]) / 365, [2.0, 3.0])
    market = jp.Market(100.0, jp.Curve([0.2, 1.0], [0.01, 0.05]), 0.0, dividends)
    schedule = ql.DividendVector([peer.TODAY + 73, peer.TODAY + 219], [2.0, 3.0])
    engine = ql.FdBlackScholesVanillaEngine(peer.black_scholes_process(market, 0.3), schedule, 2000, 800)
    expected = [peer.option(100, 365, kind, engine, exercise == "american").NPV() for kind in ("put", "call")]
    assert_within(jp.price(jp.Option(100.0, 1.0, ["put", "call"], exercise), market, MODEL), expected, 2e-3)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (None, 1e-3),
        pytest.param(jp.Binomial(1000), 1e-2, marks=pytest.mark.slow),
        pytest.param(jp.FiniteDifference(), 1e-2, marks=pytest.mark.slow),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_greeks_match_central_differences_of_the_accurate_price(method, tolerance):
    greeks = jp.greeks(CHAIN, CARRY, MODEL, method)
    assert_greeks_agree(greeks, differenced_greeks(CHAIN, CARRY, MODEL), tolerance, 20 * tolerance)
    exercised = jp.greeks(dataclasses.replace(CHAIN, strike=np.array([300.0] * 3 + [20.0] * 2)), CARRY, MODEL, method)
    assert_within(exercised.delta, [-1, -1, -1, 1, 1], 1e-12)
    assert_within(exercised.gamma, 0, 1e-12)


@pytest.mark.parametrize("method", [jp.AndersenLake("fast"), jp.Binomial(1000)], ids=repr)
@pytest.mark.slow
def test_the_hessian_of_the_price_holds_gamma_and_vanna(method):
    def total(x):
        return jp.price(CHAIN, jp.Market(x[0], 0.06, 0.05), jp.BlackScholes(x[1]), method).sum()

    expected = differenced_greeks(CHAIN, CARRY, MODEL)
    hessian = jax.jit(jax.hessian(total))(np.array([100.0, 0.3]))
    np.testing.assert_allclose(hessian[0], [expected["gamma"].sum(), expected["vanna"].sum()], rtol=2e-2)


@pytest.mark.parametrize("method", [None, jp.FiniteDifference()], ids=["default", "FiniteDifference"])
@pytest.mark.slow
def test_gamma_is_sharp_beside_the_exercise_boundary(method):
    put, spots, model = (
        jp.Option(40.0, 1.0, "put", "american"),
        np.array([32.8, 33.0, 33.2, 33.5, 34.0]),
        jp.BlackScholes(0.2),
    )
    found = jp.greeks(put, jp.Market(spots, jp.Curve([1], [0.06])), model, method).gamma
    assert_within(found, jp.greeks(put, jp.Market(spots, 0.06), model).gamma, 0.01 * 0.110)


def test_a_grid_that_is_too_coarse_for_fifty_years_says_so():
    inputs = jp.Option(100.0, 50.0, "put", "american"), jp.Market(100.0, 0.1), jp.BlackScholes(1.0)
    with pytest.warns(jp.AccuracyWarning, match="FiniteDifference"):
        assert np.isnan(jp.price(*inputs, jp.FiniteDifference()))
