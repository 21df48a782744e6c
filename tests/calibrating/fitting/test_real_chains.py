import warnings

import numpy as np
import pytest
from cases import KEY, assert_within, real_chain

import jaxopt_pricing as jp
from calibration import calibrate, read_chain


def test_the_dax_surface_reaches_the_least_known_error():
    chain = read_chain(real_chain("dax*"))
    for kind, least in [(jp.Bates, 41.7), (jp.Heston, 181.6)]:
        errors = calibrate(chain, kind).to_frame()["vol_error"]
        assert errors.count() == 104 and ((100 * errors) ** 2).sum() < least


@pytest.mark.parametrize(
    ("pattern", "most"),
    [
        ("cboe_spx_2011*", 0.0075),
        ("cboe_spx_2020*", 0.026),
        ("cboe_spx_2026*", 0.01),
        ("ivol*", 0.01),
    ],
)
@pytest.mark.slow
def test_real_spx_chains_are_fitted_closely(pattern, most):
    used = calibrate(read_chain(real_chain(pattern)), jp.Bates).to_frame().query("used and 14 / 365 <= expiry <= 2")
    core = abs(np.log(used["strike"] / used["forward"])) < 1.7 * used["vol"] * np.sqrt(used["expiry"])
    assert np.sqrt(np.mean(used["vol_error"][core] ** 2)) < most


@pytest.mark.slow
@pytest.mark.optimised
def test_the_prior_keeps_bates_ordinary_at_little_cost_and_can_be_turned_off():
    chain = read_chain(real_chain("cboe_spx_2026*"))
    pulled, free = calibrate(chain, jp.Bates), calibrate(chain, jp.Bates, prior_weight=0)
    assert free.model.rho < -0.99 and pulled.model.rho > -0.96  # which is pulled at any cost
    rest_free = calibrate(chain, jp.Bates, prior_weight=0, fixed={"rho": pulled.model.rho})
    assert free.model.theta > 2 and pulled.model.theta < 1 and pulled.rmse_vol < 1.02 * rest_free.rmse_vol
    assert "term-bates" in pulled.notes[-1]


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", [jp.Bates, jp.TermBates], ids=lambda kind: kind.__name__)
@pytest.mark.parametrize(
    "pattern",
    ["cboe_spx_2026*", "cboe_spx_2011*", "cboe_spx_2020*", "cboe_spy*", "dax*", "ivol*", "nvda*", "yfinance*"],
)
def test_on_a_real_fit_the_simulations_interval_holds_the_grids_barrier_price(pattern, kind):
    model, market = calibrate(read_chain(real_chain(pattern)), kind).model, jp.Market(100.0, 0.04)
    option = jp.BarrierOption(100.0, 1.0, ["put", "call"], [80.0, 120.0], ["down-and-out", "up-and-out"])
    with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):  # of a bias, which the interval holds
        found = jp.estimate(option, market, model, jp.MonteCarlo(40_000), key=KEY)
    # The interval is for 95%. Two more standard errors keep chance out of the test.
    assert_within(jp.price(option, market, model), found.price, found.upper - found.price + 2 * found.stderr + 0.01)
