import numpy as np
import pytest
from cases import (
    KEY,
    THESIS_PUT,
    THESIS_PUT_VALUE,
    assert_within,
)

import jaxopt_pricing as jp

MODEL = jp.BlackScholes(0.3)
CARRY = jp.Market(100.0, 0.06, 0.05)


def test_the_price_leaves_the_payoff_at_the_boundary():
    option = jp.Option(100.0, 1.0, ["put", "call"], "american")
    critical = jp.exercise_boundary(option, CARRY, MODEL, 0.0)
    spots = np.asarray(critical) * (1 + np.array([[0.002], [-0.002]]) * np.array([-1, 1]))
    inside, outside = np.asarray(jp.price(option, jp.Market(spots, 0.06, 0.05), MODEL)) - np.abs(spots - 100)
    assert np.all(inside == 0) and np.all(outside > 1e-6)
    np.testing.assert_allclose(
        jp.exercise_boundary(option, CARRY, MODEL, 0.0, jp.FiniteDifference()), critical, rtol=3e-3
    )


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "method", [None, jp.Binomial(50), jp.BaroneAdesiWhaley(), jp.LongstaffSchwartz(2000, dates=10)], ids=repr
)
@pytest.mark.slow
def test_a_call_with_no_dividend_has_no_premium_and_a_puts_legs_share_one_method(method):
    option, market = jp.Option(100.0, 1.0, ["call", "put"], "american"), jp.Market(100.0, 0.05)
    call, put = jp.early_exercise_premium(option, market, MODEL, method, key=KEY)
    assert_within(call, 0, 1e-9)
    if isinstance(method, jp.Binomial):
        legs = (
            jp.price(jp.Option(100.0, 1.0, "put", style), market, MODEL, method) for style in ("american", "european")
        )
        assert_within(put, np.subtract(*legs), 1e-12)
