import jax
import numpy as np
import pytest
import QuantLib as ql
from cases import (
    assert_within,
    reference_batches,
)

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer


@pytest.mark.parametrize("group", ["american_81", pytest.param("american_edges", marks=pytest.mark.slow), "bermudan"])
def test_reference_prices(group):
    for *inputs, prices, tolerances in reference_batches(group):
        assert_within(jp.price(*inputs), prices, tolerances)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_edge_cases_have_their_reference_prices_under_jit_too():
    for *inputs, prices, tolerances in reference_batches("american_edges"):
        assert_within(jax.jit(jp.price)(*inputs), prices, tolerances)


@pytest.mark.slow
def test_both_presets_meet_their_accuracy_against_quantlib():
    random = np.random.default_rng(1)
    spot, rate, q, vol = (random.uniform(*ends, 300) for ends in [(25, 200), (0.02, 0.1), (0, 0.12), (0.1, 0.6)])
    days, exact = random.integers(30, 366, 300), []
    for *market, row_vol, day in zip(spot, rate, q, vol, days, strict=True):
        process = peer.black_scholes_process(jp.Market(*market), row_vol)
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
        exact.append(peer.option(100, day, "put", engine, True).NPV())
    inputs = jp.Option(100.0, days / 365, "put", "american"), jp.Market(spot, rate, q), jp.BlackScholes(vol)
    for accuracy, rms in [("fast", 1e-4), ("accurate", 3e-6)]:
        assert np.sqrt(np.mean((jp.price(*inputs, jp.AndersenLake(accuracy)) - np.array(exact)) ** 2)) < rms


@pytest.mark.slow
def test_bounds_convexity_and_put_call_symmetry_in_every_rate_regime():
    random, strikes = np.random.default_rng(2), np.linspace(70.0, 140.0, 8)
    rate, q, vol, expiry = (
        random.uniform(*ends, (12, 1)) for ends in [(-0.05, 0.1), (-0.08, 0.1), (0.05, 0.6), (0.1, 3)]
    )
    assert ((rate < 0) & (q < rate)).any()
    spots, kinds = np.full((12, 8), 100.0), np.full((12, 8), "put")
    market, model = jp.Market(spots, rate, q), jp.BlackScholes(vol)
    put = jp.price(jp.Option(strikes + 0 * spots, expiry, kinds, "american"), market, model)
    assert np.all(put >= jp.price(jp.Option(strikes, expiry, "put"), market, model) - 1e-12)
    assert np.all(np.asarray(put) >= np.maximum(strikes - 100, 0)) and np.all(np.diff(put, 2) > -1e-4)
    mirror = jp.Option(spots, expiry, np.full((12, 8), "call"), "american")
    assert_within(jp.price(mirror, jp.Market(strikes + 0 * spots, q, rate), model), put, 2e-3)


@pytest.mark.parametrize(("accuracy", "error"), [("fast", 3e-5), ("accurate", 2e-6)])
def test_over_many_decades_a_put_is_the_perpetual_one(accuracy, error):
    rate, vol = np.array([0.25, 0.3, 0.5]), np.array([[0.2], [1.0], [3.0]])
    power = 2 * rate / vol**2
    critical = 100 * power / (1 + power)
    found = jp.price(
        jp.Option(100.0, 80.0, "put", "american"),
        jp.Market(100.0, rate),
        jp.BlackScholes(vol),
        jp.AndersenLake(accuracy),
    )
    assert_within(found, (100 - critical) * (critical / 100) ** power, 100 * error)


@pytest.mark.slow
@pytest.mark.parametrize("days", [5, 30, 540])
def test_gamma_meets_its_known_limit_at_the_boundary(days):
    expiry, rate, q, vol = days / 365, 0.05, 0.01, 0.3
    put, model = jp.Option(100.0, expiry, "put", "american"), jp.BlackScholes(vol)
    boundary = float(np.ravel(jp.exercise_boundary(put, jp.Market(100.0, rate, q), model, [0.0]))[0])
    spots = boundary * np.exp(vol * np.sqrt(expiry) * np.geomspace(1e-4, 2e-3, 9))
    limit = (
        2 * (rate * 100.0 - q * boundary) / (vol * boundary) ** 2
    )  # the pricing equation, with the payoff's derivatives
    assert_within(jp.greeks(put, jp.Market(spots, rate, q), model).gamma, limit, 0.01 * limit)
