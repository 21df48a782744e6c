import jax
import numpy as np
import pytest
from cases import BATES, MARKET, MODELS, assert_greeks_agree, differenced_greeks

import jaxopt_pricing as jp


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
