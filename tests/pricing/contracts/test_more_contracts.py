"""Double barriers, touches, forward starts and American barriers."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from cases import BATES, KEY, MARKET, assert_within, reference_cases, value_of

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer

FLAT = jp.BlackScholes(0.25)
DOUBLES = jp.DoubleBarrierOption(
    100.0, 0.5, ["call", "put", "put"], [80, 97, 85], [125, 130, 104], ["out", "out", "in"], [0, 2, 1]
)
pytestmark = pytest.mark.slow


def test_reference_prices():
    for case in reference_cases("more_contracts"):
        assert_within(value_of(case), case["price"], case["tolerance"])


@pytest.mark.parametrize("option", [DOUBLES, jp.TouchOption(0.5, [85.0, 99.0], 120.0)], ids=["barriers", "touches"])
def test_the_formulas_match_the_grid_and_a_simulation(option):
    exact, found = jp.price(option, MARKET, FLAT), jp.estimate(option, MARKET, FLAT, jp.MonteCarlo(20_000), key=KEY)
    assert_within(jp.price(option, MARKET, FLAT, jp.FourierGrid()), exact, 1e-3 * exact)
    assert_within(found.price, exact, 4 * found.stderr)


def test_a_touch_and_no_touch_add_up_to_a_bond():
    for barriers in ({"lower": 90.0}, {"lower": 90.0, "upper": 115.0}):
        prices = [
            jp.price(jp.TouchOption(0.5, pay=pay, **barriers), MARKET, FLAT) for pay in ("expiry", "untouched", "hit")
        ]
        assert_within(prices[0] + prices[1], np.exp(-0.02), 1e-9)
        assert prices[0] < prices[2] < prices[0] * np.exp(0.02)


@pytest.mark.parametrize(
    "option",
    [
        jp.ForwardStartOption([0.9, 1.05], 0.4, 0.7, ["put", "call"]),
        pytest.param(dataclasses.replace(DOUBLES, dates=6), marks=pytest.mark.exhaustive),
    ],
    ids=["forward starts", "double barriers on dates"],
)
def test_under_bates_they_agree_with_simulation(option):
    found = jp.estimate(option, MARKET, BATES, jp.MonteCarlo(60_000), key=KEY)
    assert_within(jp.price(option, MARKET, BATES), found.price, 4 * found.stderr)


def test_american_knock_outs_match_quantlibs_tree():
    terms = [
        (100.0, "put", 85.0, "down-and-out"),
        (105.0, "put", 115.0, "up-and-out"),
        (100.0, "call", 120.0, "up-and-out"),
    ]
    process, expected = peer.black_scholes_process(MARKET, 0.25), []
    for strike, kind, barrier, knock in terms:
        today = ql.Settings.instance().evaluationDate
        payoff = ql.PlainVanillaPayoff(ql.Option.Put if kind == "put" else ql.Option.Call, strike)
        way = ql.Barrier.DownOut if "down" in knock else ql.Barrier.UpOut
        # The holder would exercise an instant before a knock, which a tree can do only a whole node early.
        option = ql.BarrierOption(way, barrier, payoff(barrier), payoff, ql.AmericanExercise(today, today + 365))
        option.setPricingEngine(ql.BinomialCRRBarrierEngine(process, 3000))
        expected.append(option.NPV())
    strikes, kinds, barriers, knocks = map(list, zip(*terms, strict=True))
    found = jp.price(jp.BarrierOption(strikes, 1.0, kinds, barriers, knocks, exercise="american"), MARKET, FLAT)
    assert_within(found, expected, 0.005)
    with pytest.raises(jp.InputError, match="only for a knock-out"):
        jp.BarrierOption(100, 1, "put", 90, "down-and-in", exercise="american")


@pytest.mark.exhaustive
def test_the_grid_has_a_derivative_in_the_further_barrier():
    def price(upper, method):
        return jp.price(jp.DoubleBarrierOption(100.0, 0.5, "call", 90.0, upper, "out"), MARKET, FLAT, method)

    assert_within(jax.grad(price)(130.0, jp.FourierGrid()), jax.grad(price)(130.0, None), 1e-3)
