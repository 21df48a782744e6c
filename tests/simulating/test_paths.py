import jax
import jax.extend
import numpy as np
import pytest
from cases import BATES, KEY, MARKET, MODELS, assert_within, by_name
from scipy import stats

import jaxopt_pricing as jp
from jaxopt_pricing.numerics.random import threefry

STRIKES = np.array([80.0, 100.0, 120.0])
CURVED = jp.Market(100.0, jp.Curve([0.3, 1.0], [0.01, 0.05]), 0.02)
ROUGH = jp.Bates(0.09, 10.0, 0.05, 2.5, -0.95, 0.1, -0.5, 0.3)  # far from the Feller condition


def assert_mean_is(samples, expected):
    assert_within(samples.mean(axis=0), expected, 4 * samples.std(axis=0) / np.sqrt(len(samples)))


def test_the_generator_is_jaxs_threefry():
    seed, counts = np.array([7, 11], np.uint32), np.arange(8, dtype=np.uint32)
    ours = np.concatenate(threefry(seed, counts[:4], counts[4:]))
    assert np.array_equal(ours, jax.extend.random.threefry_2x32(seed, counts))


@pytest.mark.parametrize("model", [*MODELS.values(), ROUGH, jp.Heston(0.04, 1.0, 0.09, 0.0, 0.5)], ids=repr)
def test_the_discounted_spot_is_a_martingale_and_puts_match_fourier(model):
    times = np.array([0.02, 0.3, 0.35, 1.0])
    spot = np.asarray(jp.simulate(CURVED, model, times, 100_000, key=KEY).spot)
    assert_mean_is(spot, CURVED.forward(times))
    payoffs = np.maximum(STRIKES - spot[:, [1, 3], None], 0) * np.asarray(CURVED.discount(times[[1, 3], None]))
    assert_mean_is(payoffs, jp.price(jp.Option(STRIKES, times[[1, 3], None], "put"), CURVED, model))


def test_the_variance_has_its_exact_mean_and_a_key_fixes_the_paths():
    times = np.array([0.02, 0.3, 0.35, 1.0])
    first, again, other = (jp.simulate(CURVED, BATES, times, 100_000, key=jax.random.key(seed)) for seed in (1, 1, 2))
    assert np.array_equal(first.spot, again.spot) and not np.array_equal(first.spot, other.spot)
    assert first.variance.min() >= 0
    assert_mean_is(np.asarray(first.variance), BATES.theta + (BATES.v0 - BATES.theta) * np.exp(-BATES.kappa * times))


def test_a_dividend_drops_the_spot_on_and_between_dates():
    market = jp.Market(100.0, 0.0, dividends=jp.Dividends([0.25, 0.5, 0.9, 2.0], [1.0, 2.0, 200.0, 5.0]))
    paths = jp.simulate(market, jp.BlackScholes(0.0), [0.0, 0.2, 0.5, 0.6, 1.0], 2, key=KEY)
    assert paths.variance is None
    assert_within(paths.spot, [100, 100, 97, 97, 0], 1e-12)


def test_correlated_antithetic_assets_have_their_covariance():
    vols, correlation = np.array([0.1, 0.3, 0.3]), np.array([[1, -0.6, -0.6], [-0.6, 1, 1], [-0.6, 1, 1]])
    model = jp.MultiBlackScholes(vols, correlation)
    logs = np.log(jp.simulate(jp.Market([1, 1, 1], 0.0), model, [0.5, 1], 40_000, key=KEY, antithetic=True).spot[:, 1])
    shocks, mirrored = np.split(logs + vols**2 / 2, 2)
    assert_within(shocks, -mirrored, 1e-12)
    assert_mean_is(shocks[:, None] * shocks[..., None], correlation * np.outer(vols, vols))


def test_sobol_points_on_a_bridge_are_far_more_even_than_random_ones():
    paths = jp.simulate(jp.Market(1.0, 0.5), jp.BlackScholes(1.0), np.arange(1, 17) / 16, 4096, key=KEY, sobol=True)
    logs = np.log(paths.spot)
    assert stats.kstest(logs[:, -1], "norm").statistic < 0.004  # about 0.014 if random
    assert_within(np.diff(logs).var(axis=0), 1 / 16, 0.002)


def test_monte_carlo_has_a_true_standard_error_which_controls_and_sobol_points_cut():
    inputs = jp.Option(100.0, 1.0, "call"), MARKET, jp.BlackScholes(0.25)
    errors = []
    for method in (jp.MonteCarlo(8192, False, False), jp.MonteCarlo(8192), jp.MonteCarlo(8192, sobol=True)):
        runs = [jp.estimate(*inputs, method, key=jax.random.key(seed)) for seed in range(40)]
        prices, stderr = np.array([run[:2] for run in runs]).T
        assert_mean_is(prices, jp.price(*inputs))
        assert 0.65 < prices.std() / stderr.mean() < 1.35
        errors.append(stderr.mean())
    assert errors[0] > 2 * errors[1] and errors[0] > 10 * errors[2]


def test_baskets_match_the_closed_form_and_the_published_value():
    market, model = jp.Market([80, 90, 100, 110, 120], 0.05), jp.MultiBlackScholes([0.3, 0.25, 0.1, 0.4, 0.2])
    assert_within(jp.price(jp.BasketOption(100, 1, "call", "geometric"), market, model), 5.12790, 1e-5)
    mean = jp.BasketOption(100, 2, "put", lambda spots: spots.mean(axis=-1))
    model = jp.MultiBlackScholes([0.2, 0.3, 0.4, 0.5, 0.6])
    found = jp.estimate(mean, jp.Market([100] * 5, 0.05), model, jp.MonteCarlo(), key=KEY)
    assert_within(found.price, 6.45, 4 * found.stderr + 0.02)


@pytest.mark.parametrize(
    "inputs",
    [
        (jp.Option(100.0, 1.0, "put"), MARKET, MODELS["VarianceGamma"]),
        (
            jp.BasketOption(100.0, 1.0, "call", "geometric"),
            jp.Market([95, 105], 0.04, [0.0, 0.02]),
            jp.MultiBlackScholes([0.2, 0.3], [[1, 0.4], [0.4, 1]]),
        ),
    ],
    ids=["variance gamma", "basket"],
)
def test_simulated_european_greeks_match_exact_ones(inputs):
    found = jp.greeks(*inputs, jp.MonteCarlo(control=False), key=KEY)
    values, errors = by_name(found), by_name(found.stderr)
    for name, exact in by_name(jp.greeks(*inputs)).items():
        assert_within(values[name], exact, 4 * errors[name] + 0.005 * np.abs(exact) + 1e-12)


def test_grad_and_hessian_of_a_simulated_price_see_the_kink():
    def price(x, method):
        return jp.price(jp.Option(100.0, 1.0, "put"), jp.Market(x[0], 0.04), jp.BlackScholes(x[1]), method, key=KEY)

    hessian = jax.jit(jax.hessian(price), static_argnums=1)
    np.testing.assert_allclose(
        hessian(np.array([85.0, 0.25]), jp.MonteCarlo(400_000))[0], hessian(np.array([85.0, 0.25]), None)[0], rtol=0.05
    )
