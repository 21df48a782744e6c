import numpy as np
from cases import assert_within
from scipy.stats import multivariate_normal

from jaxopt_pricing.numerics.multinormal import bivariate_cdf, chain_cdf


def test_the_distribution_functions_match_scipy():
    a, b, c, r, s = map(np.array, (0.3, -0.8, 1.1, 0.7, -0.85))
    assert_within(bivariate_cdf(a, b, s), multivariate_normal(cov=[[1, s], [s, 1]]).cdf([a, b]), 1e-8)
    three = multivariate_normal(cov=[[1, r, r * s], [r, 1, s], [r * s, s, 1]], seed=0)
    assert_within(chain_cdf(a, b, c, r, s), three.cdf([a, b, c]), 3e-5)
