import dataclasses
import functools

import jax
import numpy as np
import pytest
import QuantLib as ql
import scipy.stats
from cases import BATES, KEY, MARKET, assert_within, by_name, differenced_greeks, reference_batches

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.boundary_greeks import residuals, worst_residual

CHAIN = jp.Option(np.array([85.0, 95.0, 100.0, 110.0]), 1.0, "put", "american")


def test_reference_prices():
    for *inputs, prices, tolerances in reference_batches("american_models"):
        assert_within(jp.price(*inputs), prices, tolerances)


@pytest.mark.parametrize(
    "exercise",
    ["american", jp.Bermudan(times=[0.3, 0.55])],
    ids=["american", "bermudan"],
)
@pytest.mark.slow
def test_with_no_vol_of_vol_it_is_black_scholes_on_curves_with_dividends(exercise):
    market = jp.Market(100.0, jp.Curve([0.3, 1.0], [-0.01, 0.05]), 0.01, jp.Dividends([0.4, 0.8], [2.0, 3.0]))
    option = jp.Option(np.array([[90.0], [110.0]]), 1.0, ["put", "call"], exercise)
    expected = jp.price(option, market, jp.BlackScholes(0.25), jp.FiniteDifference(800, 800))
    assert_within(jp.price(option, market, jp.Heston(0.0625, 1.0, 0.0625, 0.0, 0.0)), expected, 2e-3)


def test_a_call_is_a_put_under_the_share_measure():
    kappa = BATES.kappa - BATES.rho * BATES.xi
    jumps = BATES.jump_rate * np.exp(BATES.jump_mean + BATES.jump_std**2 / 2), -BATES.jump_mean - BATES.jump_std**2
    dual = jp.Bates(BATES.v0, kappa, BATES.kappa * BATES.theta / kappa, BATES.xi, -BATES.rho, *jumps, BATES.jump_std)
    call = jp.price(jp.Option(100.0, 1.0, ["call"], "american"), jp.Market(CHAIN.strike, 0.01, 0.04), dual)
    put = jp.price(jp.Option(CHAIN.strike, 1.0, ["put"], "american"), jp.Market(np.full(4, 100.0), 0.04, 0.01), BATES)
    assert_within(call, put, 2e-3)


@pytest.mark.slow
def test_every_greek_and_the_gradient_match_central_differences():
    # The spot's bump is small enough not to bias charm and vanna, and the vol's large enough to span the grid's noise.
    expected = differenced_greeks(CHAIN, MARKET, BATES, jp.FourierGrid("accurate"), step=5e-3, spot=0.5, vol=0.015)
    greeks = jp.greeks(CHAIN, MARKET, BATES)
    for name, value in by_name(greeks).items():
        assert_within(value, expected[name], 0.01 * abs(expected[name]).max())
    slopes = jax.grad(lambda model: jp.price(CHAIN, MARKET, model).sum())(BATES)
    for name, slope in slopes.parameters.items():
        np.testing.assert_allclose(
            slope, by_name(greeks)[f"model.{name}"].sum(), atol=0.01 * abs(expected[f"model.{name}"]).sum()
        )


@functools.cache
def quantlibs_greeks(strike, days):
    """Its grid's error in the European put is taken out, by its own formula."""

    def greeks(american, engine):
        def price(spot=100.0, v0=BATES.v0, days=days):
            model = peer.bates_model(dataclasses.replace(MARKET, spot=spot), dataclasses.replace(BATES, v0=v0))
            return peer.option(strike, days, "put", engine(model), american)

        if engine is formula:
            up, middle, down = (price(spot).NPV() for spot in (100.1, 100.0, 99.9))
            in_spot = (up - down) / 0.2, (up + down - 2 * middle) / 0.01
        else:
            in_spot = (put := price()).delta(), put.gamma()
        theta = (price(days=days - 5).NPV() - price(days=days + 5).NPV()) * 365 / 10
        return np.array(
            [*in_spot, theta, (price(v0=BATES.v0 + 0.004).NPV() - price(v0=BATES.v0 - 0.004).NPV()) / 0.008]
        )

    formula, grid = ql.BatesEngine, lambda model: ql.FdBatesVanillaEngine(model, 100, 200, 25)
    return greeks(True, grid) - greeks(False, grid) + greeks(False, formula)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("has_periods", [False, True])
def test_american_greeks_are_quantlibs(has_periods):
    """With its diffusion, jumps and rates all on one uneven clock, `TermBates` is `Bates` in that clock's time."""
    market, model = MARKET, BATES
    if has_periods:
        times, speed = np.array([0.2, 0.4]), np.array([0.5, 1.5])
        curves = (jp.Curve(times, rate * np.array([0.5, 1.0])) for rate in (MARKET.rate, MARKET.dividend_yield))
        market = jp.Market(100.0, *curves)
        model = jp.TermBates(times, **BATES.parameters | {"jump_rate": BATES.jump_rate * speed, "speed": speed})
    puts = jp.Option([95.0, 108.0], 146 / 365, "put", "american")
    found = jp.greeks(puts, market, model, only=("delta", "gamma", "theta", "model"))
    theirs = np.transpose([quantlibs_greeks(strike, 146) for strike in puts.strike])
    rows = [0, 1, 3] if has_periods else [0, 1, 2, 3]  # theta holds a curve by tenor, which the clock does not
    ours = np.array([found.delta, found.gamma, found.theta, found.model.v0])
    np.testing.assert_allclose(ours[rows], theirs[rows], rtol=0.01)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("days", [8, 36, 120, pytest.param(365, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize(("v0", "xi"), [(0.0127, 0.9), (0.06, 0.2)])
def test_greeks_up_to_the_exercise_boundary_satisfy_the_pricing_equation(days, v0, xi):
    left = residuals(jp.Heston(v0, 2.0, 0.04, xi, -0.66), 0.046, days / 365)
    assert 80 < len(left) < 220
    assert_within(left, 0.0, 0.01)  # as each is promised to 1% of its largest value


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("model", "rate", "days"),
    [
        (jp.Heston(0.013, 3.0, 0.072, 0.27, -0.37), 0.035, 539),
        pytest.param(jp.Heston(0.015, 2.4, 0.059, 1.21, -0.22), 0.022, 52, marks=pytest.mark.exhaustive),
    ],
)
def test_second_order_greeks_that_a_grid_cannot_resolve_come_from_a_finer_one_or_are_nan(model, rate, days):
    worst, withheld = worst_residual(model, rate, days / 365)
    assert worst < 0.05 and withheld < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("days", [5, 30, 540])
def test_second_order_greeks_up_to_the_exercise_boundary_match_andersen_and_lakes(days):
    puts = jp.Option(100 * np.exp(0.25 * np.sqrt(days / 365) * np.linspace(-1, 3, 250)), days / 365, "put", "american")
    inputs = puts, jp.Market(100.0, 0.05, 0.03), jp.BlackScholes(0.25)
    found, exact = jp.greeks(*inputs, jp.FourierGrid()), jp.greeks(*inputs, jp.AndersenLake("accurate"))
    assert 0 < (exact.gamma == 0).sum() < 150
    for name in ("gamma", "vanna", "volga", "charm"):
        assert_within(getattr(found, name), getattr(exact, name), 0.01 * abs(getattr(exact, name)).max())


@pytest.mark.slow
def test_the_boundary_falls_with_variance_rises_with_time_and_marks_where_the_price_is_the_payoff():
    put = jp.Option(100.0, 1.0, "put", "american")
    surface = jp.exercise_boundary(put, MARKET, BATES, [0.0, 0.5, 0.9], variances=[0.01, 0.04, 0.16])
    assert surface.shape == (3, 3)
    assert np.all(np.diff(surface, axis=0) > 0) and np.all(np.diff(surface, axis=1) < 0)
    strikes = 100 * 100 / (float(surface[0, 1]) * np.array([0.95, 0.98, 1.03, 1.06]))
    excess = jp.price(jp.Option(strikes, 1.0, "put", "american"), MARKET, BATES) - (strikes - 100)
    assert list(excess > 1e-3) == [False, False, True, True]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_price_beyond_the_grids_reach_is_withheld_with_a_warning():
    with pytest.warns(jp.AccuracyWarning, match="FourierGrid could not reach its accuracy"):
        found = jp.price(
            jp.Option(100.0, 50.0, "put", "american"), jp.Market(100.0, 0.5), jp.Merton(0.01, 0.1, -2.0, 0.1)
        )
    assert np.isnan(found)


@pytest.mark.slow
def test_a_price_has_a_derivative_in_a_dividend_of_zero():
    def price(amount):
        market = jp.Market(100.0, 0.04, dividends=jp.Dividends([0.25], amount[None]))
        return jp.price(jp.Option(100.0, 0.5, "call"), market, jp.BlackScholes(0.25))

    # Minus the discounted mean of the call's delta on the ex-date, which is a normal integral.
    exact = -np.exp(-0.04 * 0.25) * scipy.stats.norm.cdf(0.04 * 0.5 / (0.25 * np.sqrt(0.5)))
    assert_within(jax.grad(price)(np.array(0.0)), exact, 1e-3)


@pytest.mark.slow
def test_a_move_comes_before_a_dividend_at_the_same_time():
    def price(dividend_time, method=None):
        model = jp.TermBates([1.0], 0.01, 2.0, 0.01, 0.2, 0.0, 0.0, 0.0, 0.1, moves=jp.Moves([0.25], [0.3]))
        market = jp.Market(100.0, 0.04, dividends=jp.Dividends([dividend_time], [30.0]))
        return jp.price(jp.Option(70.0, 0.5, "put"), market, model, method, key=KEY)

    before, together, after = (price(0.25 + gap) for gap in (-1e-4, 0.0, 1e-4))
    assert after - before > 1
    assert_within(together, after, 0.01)
    assert_within(price(0.25, jp.MonteCarlo(20_000)), together, 0.3)
