import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import KEY, assert_within, real_chain

import jaxopt_pricing as jp
from calibration import calibrate, joint_greeks, joint_price_range, read_chain, synthetic
from examples import worst_of_autocallable
from jaxopt_desk import read_positions, risk
from jaxopt_desk.book import listings

pytestmark = pytest.mark.slow
FEW = {"spot_moves": [0.02], "vol_moves": [], "days": [1]}
BOOK = """product,quantity,strike,expiry,kind,barrier,lower,upper,knock,pay,moneyness,start,exercise
,2,5000,1y,call,,4000,6500,out,,,,
touch,3,,1y,,,,6000,,,,,
no-touch,4,,1y,,,4000,6000,,,,,
,5,,1y,put,,,,,,0.95,0.5y,
,6,5000,1y,put,5500,,,up-and-out,,,,american
"""


@pytest.fixture(scope="module")
def flat():
    return calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes)


@pytest.fixture(scope="module")
def heston():
    return calibrate(read_chain(synthetic.synthetic_quotes()), jp.Heston)


@pytest.mark.exhaustive
def test_a_positions_file_holds_each_contract(flat, tmp_path):
    (path := tmp_path / "book.csv").write_text(BOOK)
    contracts = [
        jp.DoubleBarrierOption(5000, 1, "call", 4000, 6500, "out"),
        jp.TouchOption(1, upper=6000),
        jp.TouchOption(1, 4000, 6000, "untouched"),
        jp.ForwardStartOption(0.95, 0.5, 1, "put"),
        jp.BarrierOption(5000, 1, "put", 5500, "up-and-out", exercise="american"),
    ]
    found = risk(path, flat, **FEW)
    prices = np.array([jp.price(contract, flat.market, flat.model) for contract in contracts])
    assert_within(found.positions["value"], np.arange(2, 7) * prices, 1e-3 * prices)
    assert listings.positions(found).rows[2][1] == "365d no-touch at 4000 or 6000"
    found.save(tmp_path)


def test_a_brokers_moneyness_and_start_leave_a_listed_option_as_it_is():
    book = pd.DataFrame({"Symbol": ["XYZ 21MAR25 210 C"], "Qty": 2, "Moneyness": "ITM", "Start": "last week"})
    assert read_positions(book)["product"].tolist() == ["option"]


def test_risk_holds_a_contract_from_python(flat, tmp_path):
    call = jp.PathOption(lambda spots, strike: jnp.maximum(spots[-1] - strike, 0), [1.0], 5000.0)
    book = pd.DataFrame({"contract": [call, None], "strike": [None, 5000], "expiry": [None, "1y"], "quantity": 1})
    found = risk(book.assign(kind=[None, "call"]), flat, **FEW)
    own, listed = found.positions.to_dict("records")
    assert abs(own["price"] - listed["price"]) < 4 * own["stderr"]
    assert abs(own["delta"] - listed["delta"]) < 0.01
    found.save(tmp_path)
    assert found.to_dict()["positions"][0]["contract"] == "PathOption"


@pytest.mark.exhaustive
def test_risk_shows_how_much_the_model_matters_to_an_exotic(heston):
    book = pd.DataFrame({"strike": 5000, "expiry": "6m", "kind": "put", "quantity": 1, "barrier": [4200, None]})
    found = risk(book.assign(knock=["down-and-out", None]), heston, **FEW)
    exotic, listed = found.positions.to_dict("records")
    assert exotic["price_low"] < exotic["price"] < exotic["price_high"] and np.isnan(listed["price_low"])
    assert abs(exotic["price_local_vol"] / exotic["price"] - 1) < 0.3 and len(listings.model_risk(found)[0].rows) == 1


@pytest.mark.exhaustive
def test_the_price_command_shows_it_too(heston, tmp_path, run):
    heston.save(tmp_path)
    (path := tmp_path / "exotics.csv").write_text("strike,expiry,kind,barrier,knock\n5000,6m,put,4200,down-and-out\n")
    row = json.loads(run("price", path, "--fit", tmp_path, "--json"))
    found = heston.price_range(jp.BarrierOption(5000, 0.5, "put", 4200, "down-and-out"))
    assert_within([row[name] for name in ("price", "price_low", "price_high", "price_local_vol")], found, 0.05)


def test_market_greeks_on_several_fits_are_those_of_each(heston, flat):
    put = jp.PathOption(lambda spots: jnp.maximum(4800 - spots[-1, 1], 0), [0.5])
    found = joint_greeks(put, [flat, heston], 0.5, only=["delta", "vega"], method=jp.MonteCarlo(steps=16), key=KEY)
    listed = heston.greeks(jp.Option(4800, 0.5, "put"))
    for name in ("delta", "vega"):
        slack = 4 * getattr(found.stderr, name) + 0.03 * abs(getattr(listed, name))
        assert_within(getattr(found, name), np.array([0, getattr(listed, name)]), slack)


@pytest.mark.optimised
def test_market_greeks_at_a_mixing_are_a_vanillas_for_a_contract_that_is_one(heston):
    put = jp.PathOption(lambda spots: jnp.maximum(4800 - spots[-1], 0), [0.5])
    found, listed = (
        heston.greeks(put, mixing=0.5, method=jp.MonteCarlo(20_000)),
        heston.greeks(jp.Option(4800, 0.5, "put")),
    )
    for name in ("price", "delta", "vega", "rho"):
        exact = getattr(listed, name)
        assert_within(getattr(found, name), exact, 4 * getattr(found.stderr, name) + 0.03 * abs(exact))


@pytest.mark.optimised
def test_the_range_on_several_fits_keeps_their_correlation(heston):
    worst = jp.PathOption(lambda spots: jnp.maximum(4800 - spots[-1].min(), 0), [0.5])
    found = joint_price_range(worst, [heston, heston], 1.0, method=jp.MonteCarlo(20_000, steps=64))
    put = jp.price(jp.Option(4800, 0.5, "put"), heston.market, heston.model)
    assert found.low < found.price < found.high
    assert_within(np.array(found), put, 0.05 * put)


@pytest.mark.exhaustive
def test_across_the_mixing_a_vanilla_on_several_fits_keeps_its_price(heston):
    put = jp.PathOption(lambda spots: jnp.maximum(4800 - spots[-1, 0], 0), [0.5])
    found = joint_price_range(put, [heston, heston], 0.5, mixing=0.5, method=jp.MonteCarlo(40_000, steps=64))
    exact = jp.price(jp.Option(4800, 0.5, "put"), heston.market, heston.model)
    assert list(found.by_mixing) == [0, 0.25, 0.5, 0.75, 1] and found.by_mixing[0.5] == found.price
    assert_within(np.array(list(found.by_mixing.values())), exact, 0.04 * exact)


@pytest.mark.exhaustive
def test_risk_and_price_show_the_price_across_the_mixing(heston, tmp_path, run):
    heston.save(tmp_path)
    (path := tmp_path / "exotics.csv").write_text(
        "quantity,strike,expiry,kind,barrier,knock\n1,5000,3m,put,4500,down-and-out\n"
    )
    row = json.loads(run("price", path, "--fit", tmp_path, "--mixing", 0.5, "--json"))
    across = [row[f"price_mixing_{at:g}"] for at in (0, 0.25, 0.5, 0.75, 1)]
    assert row["price_low"] <= min(across) < across[2] < max(across) <= row["price_high"]
    assert across[2] == pytest.approx(row["price"])
    assert_within(across[0], row["price_local_vol"], 0.03 * across[0])
    printed = run("risk", path, "--fit", tmp_path, "--mixing", 0.5, "--spot-moves", "2%", "--vol-moves", 0, "--days", 1)
    assert "Mixing 0.25" in printed and f"{row['price']:,.4f}" in printed


@pytest.mark.exhaustive
def test_the_price_range_holds_real_refits():
    chain = read_chain(real_chain("*aapl*"))
    fit = calibrate(chain, jp.TermBates)
    put = jp.BarrierOption(fit.market.spot, 1, "put", 0.8 * fit.market.spot, "down-and-out")
    found = fit.price_range(put)
    for fixed in ({"kappa": 2.0}, {"kappa": 5.0}, {"rho": -0.5}):
        refit = calibrate(chain, jp.TermBates, fixed=fixed)
        price = jp.price(put, refit.market, refit.model)
        assert refit.rmse_vol > 1.1 * fit.rmse_vol or found.low <= price <= found.high
    assert found.high - found.low < 0.5 * found.price


@pytest.mark.exhaustive
def test_the_worst_of_example_finds_the_par_coupon():
    assert abs(worst_of_autocallable.main() - 100) < 1e-6
