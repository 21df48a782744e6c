"""Black-Scholes chains with a vol for each option, on curves and cash dividends."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from cases import assert_within

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from calibration.marking.listed import GREEKS
from jaxopt_pricing.batches.route import run
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.solution import PRICE, Wanted
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.verbs.price import Pricing

pytestmark = pytest.mark.slow

CURVES = jp.Curve([30 / 365, 91 / 365, 1.0], [0.02, 0.05, 0.04]), jp.Curve([73 / 365, 1.0], [0.0, 0.02])
PAID = np.array([2, 100, 191])
REAL = jp.Market(100.0, *CURVES, jp.Dividends(PAID / 365, [1.0, 1.5, 1.0]))
STRIKES, VOLS, KINDS = np.array([80.0, 95, 100, 112, 90, 104]), np.linspace(0.4, 0.15, 6), ["call"] * 2 + ["put"] * 4


def solved_alone(option, market, model, wanted=PRICE):
    """By the shared grid, with no finer level to hide its faults. What it passes on is NaN."""
    return run(Pricing(choose(problem := Problem(option, market, model), None)[0], wanted), problem).values


@pytest.mark.parametrize("exercise", ["american", pytest.param("european", marks=pytest.mark.exhaustive)])
def test_prices_are_quantlibs(exercise):
    def theirs(strike, days, kind, vol, steps):
        paid = ql.DividendVector([peer.TODAY + int(day) for day in PAID], REAL.dividends.amounts.tolist())
        process = peer.black_scholes_process(REAL, vol)
        engine = ql.FdBlackScholesVanillaEngine(process, paid, steps, 800)
        return peer.option(strike, days, kind, engine, exercise == "american").NPV()

    for days in (10, 200):
        found = solved_alone(jp.Option(STRIKES, days / 365, KINDS, exercise), REAL, jp.BlackScholes(VOLS))
        fine, coarse = (
            np.array([theirs(k, days, kind, vol, steps) for k, kind, vol in zip(STRIKES, KINDS, VOLS, strict=True)])
            for steps in (2000, 1000)
        )
        assert_within(found, 2 * fine - coarse, 2e-5 * np.maximum(STRIKES, 100))


@pytest.mark.parametrize(("expiry", "rate", "income"), [(0.02, 0.05, 0.0), (0.5, 0.04, 0.015), (2.0, 0.03, 0.05)])
def test_on_flat_curves_every_greek_is_the_integral_equations_right_across_the_boundary(expiry, rate, income):
    stds = np.linspace(-3.2, 3.2, 128)
    vols = 0.2 + 0.01 * stds**2 - 0.02 * stds
    options = jp.Option(100 * np.exp(0.2 * stds * expiry**0.5), expiry, [["call"], ["put"]], "american")
    model, curved = jp.BlackScholes(vols), jp.Market(100.0, rate, jp.Curve([1.0], [income]))
    found = solved_alone(options, curved, model, Wanted(GREEKS))
    exact, is_kept = jp.greeks(options, jp.Market(100.0, rate, income), model, only=GREEKS), ~np.isnan(found.price)
    assert is_kept.all() if expiry < 0.1 else is_kept.mean() > 0.7
    errors = np.where(is_kept, found.price - np.asarray(exact.price), 0)
    assert_within(errors, 0, 2e-5 * np.maximum(options.strike, 100)[None])
    for name in GREEKS:
        ours, theirs = getattr(found, name), np.asarray(getattr(exact, name))
        share = 0.02 if name in ("vanna", "volga", "charm") else 0.01
        assert_within(ours[is_kept], theirs[is_kept], share * np.abs(theirs).max())


def test_what_it_cannot_hold_goes_to_a_grid_of_its_own():
    options, vols = jp.Option([100.0, 100.0, 105.0], 1.0, "put", "american"), jp.BlackScholes([0.3, 1.5, 0.2])
    curved = jp.Market(100.0, 0.04, jp.Curve([1.0], [0.01]))
    assert np.isnan(solved_alone(options, curved, vols)).tolist() == [False, True, False]
    assert_within(jp.price(options, curved, vols), jp.price(options, jp.Market(100.0, 0.04, 0.01), vols), 2e-3)


@pytest.mark.exhaustive
def test_far_strikes_bermudans_and_a_hard_borrow_agree_with_a_grid_for_each():
    market = jp.Market(100.0, CURVES[0], 0.15, REAL.dividends)
    for exercise in (jp.Bermudan(5), "american"):
        options = jp.Option([1.0, 60, 100, 100, 160, 900], 100 / 365, ["call", "put"] * 3, exercise)
        found, each = (jp.price(options, market, jp.BlackScholes(VOLS), by) for by in (None, jp.FourierGrid()))
        assert_within(found, each, 2e-5 * np.maximum(options.strike, 100))


@pytest.mark.exhaustive
def test_autodiff_gives_its_greeks():
    options = jp.Option(STRIKES, 200 / 365, KINDS, "american")
    found = jp.greeks(options, REAL, jp.BlackScholes(VOLS))
    market, model = jax.grad(lambda inputs: jp.price(options, *inputs).sum())((REAL, jp.BlackScholes(VOLS)))
    assert_within(model.vol, found.vega, 0.01 * found.vega.max())
    assert_within(market.spot, found.delta.sum(), 0.005)
    assert_within(market.rate.rates.sum(), found.rho.sum(), 0.01 * np.abs(found.rho).max())


def test_a_calls_volga_across_dividends_is_quantlibs():
    days, strikes = np.array([20, 111, 202, 293]), np.array([90.0, 100.0, 110.5, 114.5])
    market = jp.Market(100.0, 0.045, 0.0, jp.Dividends(days / 365, np.ones(4)))

    def theirs(vol):
        paid = ql.DividendVector([peer.TODAY + int(day) for day in days], [1.0] * 4)
        engine = ql.FdBlackScholesVanillaEngine(peer.black_scholes_process(market, vol), paid, 500, 1500, 2)
        return np.array([peer.option(strike, 300, "call", engine, True).NPV() for strike in strikes])

    calls, model = jp.Option(strikes, 300 / 365, "call", "american"), jp.BlackScholes(np.full(4, 0.22))
    found = solved_alone(calls, market, model, Wanted(("volga",))).volga
    assert_within(found, (theirs(0.226) + theirs(0.214) - 2 * theirs(0.22)) / 0.006**2, 0.02 * 157)  # of its peak


def test_float32_prices_are_near_the_float64_ones():
    inputs = jp.Option(STRIKES, 200 / 365, KINDS, "american"), REAL, jp.BlackScholes(VOLS)
    with jax.enable_x64(False):
        found = solved_alone(*inputs)
    assert found.dtype == np.float32
    assert_within(found, solved_alone(*inputs), 5e-5 * 100)
