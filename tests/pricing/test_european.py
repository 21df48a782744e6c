import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from cases import BATES, MARKET, MODELS, assert_greeks_agree, assert_within, differenced_greeks, reference_batches
from scipy.stats import poisson

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer

STRIKES = np.linspace(60.0, 160.0, 21)
KINDS = np.array(["call", "put", "straddle"])[:, None, None]
CHAIN = jp.Option(STRIKES, np.array([[0.0], [0.02], [0.5], [3.0]]), KINDS)


def test_reference_prices():
    for *inputs, prices, tolerances in reference_batches("european"):
        assert_within(jp.price(*inputs), prices, tolerances)


def test_bates_on_curves_matches_quantlib():
    market = jp.Market(100.0, jp.Curve([0.2, 1.0, 2.0], [-0.01, 0.02, 0.03]), jp.Curve([1.0, 2.0], [0.02, 0.01]))
    engine, days = ql.BatesEngine(peer.bates_model(market, BATES), 192), np.array([30, 200, 600])
    expected = [[peer.option(strike, day, "call", engine).NPV() for strike in STRIKES] for day in days]
    assert_within(jp.price(jp.Option(STRIKES, days[:, None] / 365, "call"), market, BATES), expected, 1e-6)


def test_fourier_matches_adaptive_quadrature_over_the_whole_documented_range():
    random, count = np.random.default_rng(0), 120

    def between(low, high):
        return np.clip(random.uniform(low - 0.15 * (high - low), high + 0.15 * (high - low), count), low, high)

    expiry, v0 = np.exp(between(np.log(1 / 365), np.log(10))), np.exp(between(np.log(0.004), 0.0))
    jumps = between(0, 5), between(-0.3, 0.1), between(0.02, 0.3)
    model = jp.Bates(v0, between(0.2, 20), between(0.01, 0.3), between(0, 3), between(-0.95, 0.5), *jumps)
    option = jp.Option(100 * np.exp(np.clip(between(-4, 4) * np.sqrt(v0 * expiry), -5, 5)), expiry, "put")
    found = jax.jit(jp.price)(option, MARKET, model)
    assert_within(found, jp.price(option, MARKET, model, jp.GaussKronrod()), 1e-7 * MARKET.spot)
    assert np.all(found >= 0)


@pytest.mark.parametrize("name", MODELS)
def test_parity_bounds_monotonicity_and_convexity(name):
    call, put, straddle = np.asarray(jp.price(CHAIN, MARKET, MODELS[name]))
    forward, discount = MARKET.forward(CHAIN.expiry), MARKET.discount(CHAIN.expiry)
    assert_within(call - put, discount * (forward - STRIKES), 1e-10)
    assert_within(straddle, call + put, 1e-10)
    assert np.all((put >= 0) & (call >= 0) & (call <= discount * forward))
    assert np.all(np.diff(call) <= 1e-7) and np.all(np.diff(call, 2) >= -1e-6)
    np.testing.assert_array_equal(put[0], np.maximum(STRIKES - 100, 0))


def test_a_flat_list_prices_as_its_grid_does():
    order = np.random.default_rng(0).permutation(3 * 4 * 21)
    flat = [np.broadcast_to(column, (3, 4, 21)).ravel()[order] for column in (STRIKES, CHAIN.expiry, KINDS)]
    assert_within(jp.price(jp.Option(*flat), MARKET, BATES), np.ravel(jp.price(CHAIN, MARKET, BATES))[order], 1e-10)


def test_merton_is_a_poisson_mixture_of_black_scholes_prices():
    model, counts = MODELS["Merton"], np.arange(25)[:, None]
    mean_jump = np.exp(model.jump_mean + model.jump_std**2 / 2)
    market = jp.Market(100 * mean_jump**counts * np.exp(-model.jump_rate * (mean_jump - 1)), 0.04, 0.01)
    option = jp.Option(STRIKES, 1.0, "call")
    each = jp.price(option, market, jp.BlackScholes(np.sqrt(model.vol**2 + counts * model.jump_std**2)))
    assert_within(jp.price(option, MARKET, model), (poisson.pmf(counts, model.jump_rate) * each).sum(axis=0), 1e-7)


def test_a_call_under_jump_to_ruin_is_black_scholes_at_a_higher_rate():
    option = jp.Option(STRIKES, 1.0, "call")  # Merton (1976), equation 17
    expected = jp.price(option, jp.Market(100.0, 0.04 + 0.1, 0.01), jp.BlackScholes(0.2))
    assert_within(jp.price(option, MARKET, jp.Merton(0.2, 0.1, -np.inf, 0.0)), expected, 1e-6)


def test_currency_option():
    # Haug (2007), section 1.1.5: a dollar rate of 6% and a euro rate of 8%.
    found = jp.price(jp.Option(1.6, 0.5, "call"), jp.Market(1.56, 0.06, dividend_yield=0.08), jp.BlackScholes(0.12))
    assert_within(found, 0.0291, 5e-5)


@pytest.mark.parametrize("name", ["BlackScholes", "Bates", "VarianceGamma"])
def test_greeks_match_central_differences_and_are_finite_at_expiry(name):
    option = jp.Option(np.array([85.0, 100.0, 115.0]), np.array([[0.0], [0.75]]), ["put", "call", "straddle"])
    greeks = jp.greeks(option, MARKET, MODELS[name])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(greeks))
    expected = differenced_greeks(jp.Option(option.strike, 0.75, option.kind), MARKET, MODELS[name], step=1e-4)
    assert_greeks_agree(jax.tree.map(lambda leaf: leaf[1], greeks), expected, 1e-4, 1e-3)


def test_reverse_mode_gives_a_model_of_sensitivities():
    option = jp.Option(np.array([85.0, 100.0, 115.0]), 0.75, ["put", "call", "straddle"])
    slopes = jax.jit(jax.grad(lambda model: jp.price(option, MARKET, model).sum()))(BATES)
    expected = differenced_greeks(option, MARKET, BATES, step=1e-4)
    assert isinstance(slopes, jp.Bates)
    for name, slope in slopes.parameters.items():
        np.testing.assert_allclose(slope, expected[f"model.{name}"].sum(), rtol=1e-5)


def test_implied_vol_inverts_the_price_wherever_the_price_determines_it():
    random = np.random.default_rng(0)
    vol, expiry = np.exp(random.uniform(np.log(0.01), np.log(3), 5000)), np.exp(random.uniform(-7, 2.5, 5000))
    strike = MARKET.forward(expiry) * np.exp(random.uniform(-6, 6, 5000) * vol * np.sqrt(expiry))
    option = jp.Option(strike, expiry, random.choice(["call", "put", "straddle"], 5000))
    greeks = jp.greeks(option, MARKET, jp.BlackScholes(vol))
    determined = 1e-14 * greeks.price < 1e-11 * greeks.vega
    assert determined.mean() > 0.5
    assert_within(jp.implied_vol(greeks.price, option, MARKET).vol[determined], vol[determined], 1e-10)


def test_implied_vol_says_why_there_is_none_and_differentiates_around_it():
    option = jp.Option(90.0, np.array([1.0, 1.0, 1.0, 0.0, 1.0]), "call")
    prices = jnp.array([15.0, 5.0, 120.0, 10.0, np.nan])
    found = jp.implied_vol(prices, option, MARKET)
    assert list(found.reason) == ["ok", "below intrinsic", "above bound", "expired", "invalid"]
    assert np.isnan(found.vol[1:]).all()
    slope = jax.grad(lambda prices: jp.implied_vol(prices, option, MARKET).vol[0])(prices)
    vega = jp.greeks(jp.Option(90.0, 1.0, "call"), MARKET, jp.BlackScholes(found.vol[0])).vega
    np.testing.assert_allclose(slope, [1 / vega, 0, 0, 0, 0], rtol=1e-9)


def test_heston_skewness_and_kurtosis_match_sonderby():
    found = jp.moments(MARKET, jp.Heston(0.01, 2.0, 0.01, np.array([0.1, 0.2, 0.3]), 0.0), 0.5)
    assert_within(found.skewness, [-0.0089, -0.0356, -0.0802], 1e-4)
    assert_within(found.excess_kurtosis, [0.2522, 1.0096, 2.2744], 1e-4)


@pytest.mark.parametrize("name", ["Bates", "VarianceGamma"])
def test_the_density_has_the_models_moments_and_the_forward_as_its_mean(name):
    x, step = np.linspace(-4, 2.5, 2601, retstep=True)
    mass = np.asarray(jp.density(x, MARKET, MODELS[name], 1.0)) * step
    mean, variance, skewness, kurtosis = jp.moments(MARKET, MODELS[name], 1.0)
    score = (x - mean) / np.sqrt(variance)
    assert_within([mass @ score**power for power in range(5)], [1, 0, 1, skewness, 3 + kurtosis], 5e-3)
    assert_within(100 * mass @ np.exp(x), MARKET.forward(1.0), 1e-4)
