"""An ordinary option always has a price, and it is the same in any company."""

import numpy as np
import pytest
from cases import BATES, MARKET, assert_within, reference_cases, value_of

import jaxopt_pricing as jp
from jaxopt_pricing.batches.rows import row_labels
from jaxopt_pricing.engine.problem import Problem

FLAT = jp.BlackScholes(0.3)
QUARTERLY = jp.Dividends(0.1 + np.arange(8) / 4, np.full(8, 1.0))
SLOW, EXHAUSTIVE = pytest.mark.slow, [pytest.mark.slow, pytest.mark.exhaustive]


def vanilla(exercise):
    return lambda strike: jp.Option(strike, 1.0, "put", exercise)


def barrier(dates):
    return lambda strike: jp.BarrierOption(strike, 0.25, "put", 0.92 * strike, "down-and-out", dates=dates)


@pytest.mark.parametrize(
    ("contract", "dividends", "model", "tolerance"),
    [
        pytest.param(vanilla("european"), None, FLAT, 1e-12, id="ClosedForm"),
        pytest.param(vanilla("european"), None, BATES, 1e-7, id="Fourier", marks=SLOW),
        pytest.param(vanilla("american"), None, FLAT, 2e-6, id="AndersenLake", marks=SLOW),
        pytest.param(vanilla(jp.Bermudan(8)), None, FLAT, 2e-6, id="FiniteDifference", marks=SLOW),
        pytest.param(vanilla("american"), QUARTERLY, FLAT, 2e-5, id="FourierGrid with dividends", marks=SLOW),
        pytest.param(vanilla("american"), QUARTERLY, BATES, 2e-5, id="FourierGrid with both", marks=EXHAUSTIVE),
        pytest.param(barrier(21), None, FLAT, 1e-4, id="barrier grid", marks=SLOW),
    ],
)
def test_a_result_does_not_depend_on_its_neighbours(contract, dividends, model, tolerance):
    def greeks(spots, strikes):
        market = jp.Market(np.array(spots), 0.05, dividends=dividends)
        return jp.greeks(contract(np.array(strikes)), market, model, only=("delta", "gamma", "rho"))

    random = np.random.default_rng(0)
    for strike in random.uniform(92, 107, 2):
        alone, others = greeks([100.0], [strike]), np.exp(random.uniform(0.3, 1.5, 2) * [-1, 1])
        for spots, strikes in [([100.0] * 3, [strike, *100 * others]), ([100.0, *100 * others], [strike] * 3)]:
            beside = greeks(spots, strikes)
            assert_within(beside.price[0], alone.price, tolerance * 100)
            for name in ("delta", "gamma", "rho"):
                assert_within(getattr(beside, name)[0], getattr(alone, name), 0.01 * abs(getattr(alone, name)))


@SLOW
def test_a_variance_that_drifts_with_little_noise_has_its_reference_price():
    for case in reference_cases("quiet_variance"):
        assert_within(value_of(case), case["price"], case["tolerance"])


@SLOW
def test_no_ordinary_american_is_withheld():
    random = np.random.default_rng(0)
    for _ in range(60):
        v0, theta, xi = np.exp(random.uniform(np.log([0.01, 0.01, 0.02]), np.log([0.25, 0.25, 1.2])))
        kappa, rho, jump_rate = random.uniform([0.3, -0.9, 0.0], [8.0, 0.3, 1.0])
        model = jp.Bates(v0, kappa, theta, xi, rho, jump_rate * random.integers(2), -0.1, 0.1)
        puts = jp.Option(np.array([80.0, 100.0, 120.0]), random.choice([0.02, 0.25, 1.0, 2.0]), "put", "american")
        assert np.isfinite(jp.price(puts, jp.Market(100.0, random.uniform(0.01, 0.08)), model)).all(), model


def test_options_share_their_rows_in_whatever_order_they_are_listed():
    strikes, expiries = np.meshgrid(np.linspace(80, 120, 20), np.linspace(0.1, 2, 600))
    for order in "CF":
        problem = Problem(jp.Option(strikes.ravel(order), expiries.ravel(order), "put"), MARKET, BATES)
        assert len(np.unique(row_labels(problem, {"expiry"}, problem.shape))) == 600
