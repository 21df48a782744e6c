import jax
import numpy as np
import pytest
import QuantLib as ql
from cases import BATES, MARKET, MODELS, assert_within, reference_batches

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


@pytest.mark.slow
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
    forward, discount = np.asarray(MARKET.forward(CHAIN.expiry)), np.asarray(MARKET.discount(CHAIN.expiry))
    assert_within(call - put, discount * (forward - STRIKES), 1e-10)
    assert_within(straddle, call + put, 1e-10)
    assert np.all((put >= 0) & (call >= 0) & (call <= discount * forward))
    assert np.all(np.diff(call) <= 1e-7) and np.all(np.diff(call, 2) >= -1e-6)
    np.testing.assert_array_equal(put[0], np.maximum(STRIKES - 100, 0))


def test_a_flat_list_prices_as_its_grid_does():
    order = np.random.default_rng(0).permutation(3 * 4 * 21)
    flat = [np.broadcast_to(column, (3, 4, 21)).ravel()[order] for column in (STRIKES, CHAIN.expiry, KINDS)]
    assert_within(jp.price(jp.Option(*flat), MARKET, BATES), np.ravel(jp.price(CHAIN, MARKET, BATES))[order], 1e-10)
