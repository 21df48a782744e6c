import jax
import jax.extend
import numpy as np
import pytest
from cases import BATES, KEY, MARKET, MODELS, assert_within, slow_but
from scipy import stats

import jaxopt_pricing as jp

STRIKES = np.array([80.0, 100.0, 120.0])
CURVED = jp.Market(100.0, jp.Curve([0.3, 1.0], [0.01, 0.05]), 0.02)
ROUGH = jp.Bates(0.09, 10.0, 0.05, 2.5, -0.95, 0.1, -0.5, 0.3)  # far from the Feller condition


def assert_mean_is(samples, expected):
    assert_within(samples.mean(axis=0), expected, 4 * samples.std(axis=0) / np.sqrt(len(samples)))


@pytest.mark.parametrize(
    "model", slow_but(MODELS | {"rough": ROUGH, "no xi": jp.Heston(0.04, 1.0, 0.09, 0.0, 0.5)}, "Bates", "rough")
)
def test_the_discounted_spot_is_a_martingale_and_puts_match_fourier(model):
    times = np.array([0.02, 0.3, 0.35, 1.0])
    spot = np.asarray(jp.simulate(CURVED, model, times, 100_000, key=KEY).spot)
    assert_mean_is(spot, CURVED.forward(times))
    payoffs = np.maximum(STRIKES - spot[:, [1, 3], None], 0) * np.asarray(CURVED.discount(times[[1, 3], None]))
    assert_mean_is(payoffs, jp.price(jp.Option(STRIKES, times[[1, 3], None], "put"), CURVED, model))


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_slope_in_the_jump_rate_needs_the_weights_and_says_so():
    put = jp.Option(100.0, 1.0, "put")

    def values(jump_rate, vol=0.2, weighted=True):
        paths = jp.simulate(MARKET, jp.Merton(vol, jump_rate, -0.1, 0.15), [1.0], 200_000, key=KEY, weighted=weighted)
        return MARKET.discount(1.0) * put.payoff(paths.spot[:, 0]) * (paths.weight if weighted else 1.0)

    slopes = np.asarray(jax.jacfwd(values)(0.5))
    assert_mean_is(slopes, jp.greeks(put, MARKET, jp.Merton(0.2, 0.5, -0.1, 0.15)).model.jump_rate)
    assert_within(jax.grad(lambda rate: values(rate).mean())(0.5), slopes.mean(), 1e-9)
    with pytest.raises(jp.InputError, match="in jump_rate.*weighted=True"):
        jax.grad(lambda rate: values(rate, weighted=False).mean())(0.5)
    assert jax.grad(lambda vol: values(0.5, vol, False).mean())(0.2) > 0


@pytest.mark.parametrize("antithetic", [False, True])
def test_paths_are_the_same_on_every_core_and_inside_a_jit_that_closes_over_them(antithetic):
    def spots():
        return jp.simulate(MARKET, jp.BlackScholes(0.2), [0.5, 1.0], 10_002, key=KEY, antithetic=antithetic).spot

    np.testing.assert_allclose(jax.jit(spots)(), spots(), rtol=1e-6)


FAST = jp.Heston(0.04, 20.0, 0.04, 4.0, -0.8)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fast_variance_takes_the_steps_that_it_needs_in_every_simulation():
    call, market = jp.Option(130.0, 5.0, "call"), jp.Market(100.0, 0.0)
    exact, spot = jp.price(call, market, FAST), jp.simulate(market, FAST, [5.0], 40_000, key=KEY).spot
    assert_mean_is(np.maximum(spot - 130, 0), exact)  # which 64 steps miss by 8 standard errors
    faster = jp.Heston(0.04, 100.0, 0.04, 12.0, -0.8)
    found = jp.estimate(call, market, faster, jp.MonteCarlo(10_000), key=KEY)
    assert found.lower < jp.price(call, market, faster) < found.upper
    with pytest.warns(jp.AccuracyWarning, match="MonteCarlo could not"):
        too_fast = jp.Heston(0.04, 1e4, 0.04, 100.0, -0.8)
        assert np.isnan(jp.price(call, market, too_fast, jp.MonteCarlo(8), key=KEY))


@pytest.mark.slow
def test_reverse_mode_goes_through_as_many_steps_as_the_model_needs():
    def put(v0):
        spot = jp.simulate(MARKET, jp.Heston(v0, 20.0, 0.04, 0.3, -0.8), [0.3, 1.0], 2000, key=KEY).spot
        return jax.numpy.maximum(100 - spot[:, 0], 0).mean()

    value, slope = jax.jit(jax.value_and_grad(put))(0.05)
    assert_within(value, put(0.05), 1e-9)
    assert_within(slope, (put(0.0501) - put(0.0499)) / 2e-4, 0.01 * slope)
