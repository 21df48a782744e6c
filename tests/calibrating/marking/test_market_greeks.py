import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from calibrating.surfaces import quotes_of
from cases import BATES, assert_within, count_compilations, real_chain

import jaxopt_pricing as jp
from calibration import calibrate, load_fit, read_chain

FIRST_ORDER = "delta", "vega", "theta", "rho", "dividend_rho"
PUT = jp.Option(97.0, 120 / 365, "put")
SLOW = pytest.mark.slow


@pytest.fixture(scope="module")
def chain():
    return read_chain(quotes_of(BATES))


@pytest.fixture(scope="module")
def fit(chain, tmp_path_factory):
    (path := tmp_path_factory.mktemp("fit") / "fit.json").write_text(calibrate(chain, jp.TermBates).to_json())
    return load_fit(path)


@SLOW
@pytest.mark.parametrize(
    ("market", "exercise"),
    [
        (jp.Market(100.0, 0.04, 0.01), "european"),
        (jp.Market(100.0, 0.04, 0.01), "american"),
        (jp.Market.future(100.0, 0.04), "european"),
        pytest.param(
            jp.Market(100.0, 0.04, dividends=jp.Dividends([0.1], [2.0])), "american", marks=pytest.mark.exhaustive
        ),
    ],
    ids=["European", "American", "future", "cash dividend"],
)
def test_a_listed_option_has_black_scholes_greeks_at_its_fitted_vol(fit, market, exercise):
    fit = dataclasses.replace(fit, market=market, model=BATES)
    option = jp.Option([90.0, 105.0], [0.05, 0.5], ["put", "call"], exercise)
    found, black = fit.greeks(option), jp.greeks(option, market, jp.BlackScholes(fit.vol(option.strike, option.expiry)))
    assert_within(found.price, jp.price(option, market, BATES), 1e-9)
    for name in (*FIRST_ORDER, "gamma", "vanna", "volga", "charm"):
        assert_within(getattr(found, name), getattr(black, name), 1e-3 * np.abs(getattr(black, name)) + 1e-6)
    assert_within(fit.greeks(option, quantities=[2, -3]).vega, np.dot(found.vega, [2, -3]), 1e-9)


@SLOW
def test_the_greeks_are_the_derivatives_of_the_moved_fits_prices(fit):
    def price(days=0.0, **move):
        return fit.moved(days=days, stickiness=1.5, **move).greeks(PUT.aged(days / 365)).price

    found, up, down = fit.greeks(PUT, stickiness=1.5), price(spot=100.2), price(spot=99.8)
    assert found.delta < fit.greeks(PUT).delta - 0.01
    differences = [(up - down) / 0.4, (up + down - 2 * found.price) / 0.04]
    differences += [(price(vol=1e-3) - found.price) / 1e-3, (price(days=0.1) - found.price) * 3650]
    np.testing.assert_allclose(differences, [found.delta, found.gamma, found.vega, found.theta], rtol=2e-3)


@SLOW
def test_in_a_moved_fit_a_vol_point_is_a_vol_point_for_the_model_too(fit, tmp_path):
    strikes, years = np.array([[90.0], [100.0], [108.0]]), np.array([56, 120, 365]) / 365
    moved, later = fit.moved(spot=97.0, vol=0.05, days=10), years - 10 / 365
    assert moved.quote_time.startswith("2025-01-25") and len(moved.expiries) == len(fit.expiries) - 1
    assert_within(moved.vol(strikes, later), fit.vol(strikes, years) + 0.05, 1e-9)
    (tmp_path / "fit.json").write_text(moved.to_json())
    assert_within(load_fit(tmp_path).vol(strikes, later), moved.vol(strikes, later), 0.002)
    with pytest.raises(jp.InputError, match="vol=5"):
        fit.moved(vol=5)


@SLOW
@pytest.mark.parametrize("kind", [jp.TermBates, pytest.param(jp.Bates, marks=pytest.mark.exhaustive)])
@pytest.mark.optimised
def test_a_barrier_out_of_reach_has_the_vanillas_greeks_and_a_true_one_those_of_a_refit(chain, kind):
    fit = calibrate(chain, kind)
    barriers = jp.BarrierOption(97.0, PUT.expiry, "put", [300.0, 82.0], ["up-and-out", "down-and-out"])
    found, vanilla = fit.greeks(barriers), fit.greeks(PUT)
    for name in (*FIRST_ORDER, "gamma"):
        assert_within(getattr(found, name)[0], getattr(vanilla, name), 0.01 * abs(getattr(vanilla, name)))

    def refitted(vol, ratio):
        frame = chain._frame
        vols = {name: frame[name] + vol for name in ("vol", "bid_vol", "ask_vol")}
        market = dataclasses.replace(chain.market, spot=100 * ratio)
        moved = dataclasses.replace(chain, market=market, _frame=frame.assign(forward=frame["forward"] * ratio, **vols))
        return jp.price(barriers, market, calibrate(moved, kind).model)[1]

    vega = (refitted(0.005, 1) - refitted(-0.005, 1)) / 0.01
    assert_within(fit.vega_map(barriers, [0, 1]).to_numpy().sum(), vega, 0.02 * vanilla.vega)
    # A refit of Bates cannot raise every vol alike, and its market vega follows the contract's own expiry.
    assert_within(found.vega[1], vega, (0.02 if kind is jp.TermBates else 0.05) * vanilla.vega)
    assert_within(found.delta[1], refitted(0, 1.005) - refitted(0, 0.995), 0.05 * -vanilla.delta)


@SLOW
@pytest.mark.exhaustive
def test_a_simulated_vanilla_has_the_vanillas_greeks_and_its_vega_lies_at_its_own_expiry(fit):
    path = jp.PathOption(lambda spots: jnp.maximum(97 - spots[-1], 0), [PUT.expiry])
    found, vanilla = fit.greeks(path), fit.greeks(PUT)
    for name in (*FIRST_ORDER, "gamma"):
        exact = getattr(vanilla, name)
        assert_within(getattr(found, name), exact, 0.01 * abs(exact) + 4 * getattr(found.stderr, name))
    vegas = fit.vega_map(path)
    assert_within(vegas.to_numpy().sum(), found.vega, 0.03 * found.vega)
    assert vegas.sum(axis=1).iloc[5] > 0.8 * found.vega


@SLOW
def test_a_digital_follows_the_skew_and_a_listed_vega_lies_around_its_own_strike_and_expiry(fit):
    digital = jp.DigitalOption(97.0, PUT.expiry, "put")
    up, down = (fit.moved(vol=way).greeks(jp.Option([96.9, 97.1], PUT.expiry, "put")).price for way in (1e-3, -1e-3))
    assert_within(fit.greeks(digital).vega, np.diff(up - down) / 0.2 / 2e-3, 0.01)
    book = jp.Option([97.0, 110.0], [PUT.expiry, 0.7], ["put", "call"])
    vegas = fit.vega_map(book, [3, -1])
    up, down = (fit.moved(vol=way).greeks(book).price for way in (1e-3, -1e-3))
    (put, call), later = np.asarray(up - down) / 2e-3, np.interp(0.7, vegas.index[5:7], [0, 1])
    assert_within(vegas.sum(axis=1).iloc[5:7], [3 * put - (1 - later) * call, -later * call], 0.01)
    assert vegas.iloc[5].idxmax() == 0.95 and not vegas.iloc[:5].any(axis=None)


@SLOW
@pytest.mark.optimised
def test_the_deltas_of_the_spy_chain_are_cboes():
    fit = calibrate(read_chain(path := real_chain("cboe_spy*")), jp.TermBates)
    quotes, theirs = fit.to_frame().query("used and expiry > 3 / 365"), pd.read_csv(path, skiprows=3)
    deltas = pd.concat([theirs.set_index("Calls")["Delta"], theirs.set_index("Puts")["Delta.1"]])
    found = fit.greeks(jp.Option(*(quotes[name].to_numpy() for name in ("strike", "expiry", "kind")), "american"))
    assert_within(found.delta, deltas[quotes["symbol"]], 0.01)


@SLOW
def test_under_bates_an_asian_with_one_fixing_has_the_vanillas_greeks_on_a_real_surface():
    fit = calibrate(read_chain(real_chain("cboe_spx_2011-01-24*")), jp.Bates)
    terms = float(fit.market.spot), 0.5, "put"
    found, vanilla = fit.greeks(jp.AsianOption(*terms, 1, "geometric")), fit.greeks(jp.Option(*terms))
    for name in (*FIRST_ORDER, "gamma", "vanna"):
        assert_within(getattr(found, name), getattr(vanilla, name), 0.01 * abs(getattr(vanilla, name)))
    assert_within(found.volga, vanilla.volga, 0.05 * vanilla.vega)


@SLOW
def test_each_row_of_a_vega_map_is_what_a_refit_gives_when_that_expirys_vols_move():
    chain = read_chain(real_chain("dax*"))
    fit, frame = calibrate(chain, jp.Bates), chain._frame
    expiries = [row["expiry"] for row in fit.expiries]
    asian = jp.AsianOption(float(fit.market.spot), expiries[4], "put", 1, "geometric")

    def refitted(expiry, rise):
        vols = frame["vol"] + rise * np.isclose(frame["expiry"], expiry)
        return jp.price(
            asian, fit.market, calibrate(dataclasses.replace(chain, _frame=frame.assign(vol=vols)), jp.Bates).model
        )

    rows = fit.vega_map(asian).sum(axis=1).to_numpy()
    for row in (1, 4):
        exact = (refitted(expiries[row], 0.002) - refitted(expiries[row], -0.002)) / 0.004
        assert_within(rows[row], exact, 0.005 * rows.sum())


@SLOW
@pytest.mark.optimised
def test_an_exotics_risk_compiles_nothing_for_a_fit_with_other_periods_or_with_no_pillars(chain, fit):
    barrier = jp.BarrierOption(97.0, PUT.expiry, "put", 82.0, "down-and-in")
    quotes = quotes_of(BATES)
    shorter = calibrate(read_chain(quotes[quotes["expiry"] > quotes["expiry"].min()]), jp.TermBates)
    assert len(shorter.model.period_ends) < len(fit.model.period_ends)
    vega = float(fit.greeks(barrier).vega), fit.vega_map(barrier)
    with count_compilations() as compiled:
        for other in (shorter, dataclasses.replace(fit, pillars=None)):
            assert_within([other.greeks(barrier).vega, other.vega_map(barrier).sum(axis=None)], vega[0], 0.05 * vega[0])
        fit.moved(spot=95.0, vol=0.02)
    assert not compiled
