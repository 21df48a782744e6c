import jax
import jax.extend
import numpy as np
import pytest
from cases import KEY, MARKET, MODELS, assert_within, by_name

import jaxopt_pricing as jp


def assert_mean_is(samples, expected):
    assert_within(samples.mean(axis=0), expected, 4 * samples.std(axis=0) / np.sqrt(len(samples)))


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


@pytest.mark.slow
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
@pytest.mark.slow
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
