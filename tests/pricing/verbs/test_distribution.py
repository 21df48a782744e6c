import numpy as np
import pytest
from cases import MARKET, MODELS, assert_within

import jaxopt_pricing as jp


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
