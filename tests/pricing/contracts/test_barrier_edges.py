"""Barriers where they are hardest: beside the spot, beside a dividend, and under a correlation near -1."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from cases import KEY, MARKET, assert_within, reference_cases, value_of

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer

FLAT = jp.BlackScholes(0.2)
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("model", ["BlackScholes", "Bates", pytest.param("Heston", marks=pytest.mark.exhaustive)])
@pytest.mark.optimised
def test_reference_prices_and_greeks_near_a_barrier(model):
    for case in (case for case in reference_cases("near_barrier") if case["model"] == model):
        assert_within(value_of(case), case["price"], case["tolerance"])


@pytest.mark.optimised
def test_a_cent_from_the_barrier_the_grids_greeks_are_the_formulas():
    option = jp.BarrierOption(100.0, 0.5, ["call", "put"], [99.99, 100.01], ["down-and-out", "up-and-out"])
    exact, found = (jp.greeks(option, MARKET, FLAT, each, only=("delta", "gamma")) for each in (None, jp.FourierGrid()))
    assert_within(found.delta, exact.delta, 0.005)
    assert_within(found.gamma, exact.gamma, 0.001)


@pytest.mark.parametrize("time", [0.0, 0.01])
def test_a_dividend_that_takes_the_spot_clean_over_a_barrier_crosses_it(time):
    market, model = jp.Market(100.0, 0.0, dividends=jp.Dividends([time], [40.0])), jp.BlackScholes(0.05)
    option = jp.BarrierOption(70.0, 0.05, "put", 70.0, ["down-and-out", "down-and-in"], 1.5)
    assert_within(jp.price(option, market, model), [1.5, 10.0], 0.005)


def test_a_barrier_that_is_crossed_stays_so_though_todays_dividend_takes_the_spot_back():
    market = jp.Market(100.0, 0.0, dividends=jp.Dividends([0.0], [5.0]))
    option = jp.BarrierOption(70.0, 0.05, "call", 99.0, ["up-and-out", "up-and-in"], 1.5)
    assert_within(jp.price(option, market, jp.BlackScholes(0.05)), [1.5, 25.0], 0.005)


@pytest.mark.exhaustive
def test_a_barrier_has_a_derivative_in_the_jump_rate_where_there_are_no_jumps():
    def price(jump_rate):
        option = jp.BarrierOption(100.0, 0.5, "call", 90.0, "down-and-out")
        return jp.price(option, MARKET, jp.Merton(0.2, jump_rate, -0.1, 0.1))

    slope = jax.grad(price)(0.0)
    assert slope > 0.1
    assert_within(slope, (price(0.01) - price(0.0)) / 0.01, 0.02 * slope)


@pytest.mark.exhaustive
def test_under_a_fast_variance_the_simulations_interval_holds_the_grids_price_and_warns_of_too_few_steps():
    model = jp.TermBates([0.3, 1.0], 0.03, 8.0, 0.03, [2.5, 1.5], -0.6, 0.3, -0.1, 0.1, [2.0, 1.0])
    put = jp.BarrierOption(100.0, 1.0, "put", 80.0, "down-and-out")
    exact, found = jp.price(put, MARKET, model), jp.estimate(put, MARKET, model, jp.MonteCarlo(20_000), key=KEY)
    assert found.lower < exact < found.upper and found.upper - found.lower < 0.25 * exact
    with pytest.warns(jp.AccuracyWarning, match="time steps bias"):
        jp.estimate(put, MARKET, model, jp.MonteCarlo(400_000, steps=4), key=KEY)


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_corridors_under_a_variance_that_reaches_zero_match_quantlib():
    market, model = jp.Market(100.0, 0.02, 0.01), jp.Heston(0.09, 1.0, 0.06, 0.8, -0.8)
    lower, upper = np.array([[80, 90, 70, 85, 60, 95, 75], [120, 110, 130, 115, 150, 125, 105]], float)
    found = jp.price(jp.TouchOption(1.0, lower, upper, "untouched"), market, model)
    engine = ql.FdHestonDoubleBarrierEngine(ql.HestonModel(peer.heston_process(market, model)), 100, 200, 100)
    payoff, expiry = ql.CashOrNothingPayoff(ql.Option.Call, 1.0, 1.0), ql.Settings.instance().evaluationDate + 365
    for price, *levels in zip(found, lower, upper, strict=True):
        option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, *levels, 0.0, payoff, ql.EuropeanExercise(expiry))
        option.setPricingEngine(engine)
        assert_within(price, option.NPV(), 2.5e-3)  # which is the size of its own error on that grid


@pytest.mark.exhaustive
def test_the_grid_is_stable_under_the_wild_variances_that_older_fits_have():
    model = jp.TermBates([0.1, 1.0], 0.008, 9.6, [0.008, 0.015], [0.4, 5.0], [-0.2, -0.7], 2.0, -0.04, 0.12, [5.0, 3.0])
    put = jp.BarrierOption(100.0, 1.0, "put", 80.0, "down-and-out")
    found = jp.estimate(put, MARKET, model, jp.MonteCarlo(6_000), key=KEY)
    assert_within(jp.price(put, MARKET, model), found.price, 4 * found.stderr)
