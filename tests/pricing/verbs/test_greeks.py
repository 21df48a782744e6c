import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import BATES, KEY, MARKET, MODELS, assert_greeks_agree, differenced_greeks

import jaxopt_pricing as jp


@pytest.mark.parametrize("name", ["BlackScholes", "Bates", pytest.param("VarianceGamma", marks=pytest.mark.slow)])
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


PUTS = jp.Option([90.0, 100.0, 110.0], 0.5, "put")
AMERICAN = jp.Option(PUTS.strike, 0.5, "put", "american")
TERM = jp.TermBates([0.2, 1.0], 0.04, 2.0, 0.05, [0.8, 0.4], -0.6, 0.5, -0.1, 0.1)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("option", "model", "method", "choices"),
    [
        (PUTS, MODELS["BlackScholes"], None, ["price", "charm", "model"]),
        pytest.param(PUTS, BATES, None, ["charm", ("rho", "vanna"), "volga"], marks=slow),
        pytest.param(AMERICAN, MODELS["BlackScholes"], None, [("theta", "model")], marks=slow),
        pytest.param(AMERICAN, BATES, None, [("delta", "vega"), "rho"], marks=slow),
        pytest.param(PUTS, MODELS["BlackScholes"], jp.MonteCarlo(2000), ["vanna", "rho"], marks=slow),
        pytest.param(
            jp.PathOption(jnp.max, [0.5, 1]), MODELS["BlackScholes"], jp.MonteCarlo(2000), ["vega"], marks=slow
        ),
    ],
)
def test_greeks_on_request_are_those_of_the_whole_set_and_the_rest_are_none(option, model, method, choices):
    whole = jp.greeks(option, MARKET, model, method, key=KEY)
    for only in choices:
        found = jp.greeks(option, MARKET, model, method, key=KEY, only=only)
        for name in jp.Greeks._fields[:-1]:
            if name == "price" or name in np.atleast_1d(only):
                chex.assert_trees_all_close(getattr(found, name), getattr(whole, name), rtol=2e-5, atol=1e-7)
            else:
                assert getattr(found, name) is None


def test_what_is_not_asked_for_is_not_compiled():
    def size(only):
        return (
            jax.jit(lambda model: jp.greeks(PUTS, MARKET, model, only=only)).lower(TERM).as_text().count("stablehlo.")
        )

    assert size("delta") < size(("delta", "vega")) < size(("delta", "vega", "model"))


@slow
def test_a_books_greeks_are_the_sums_and_its_errors_cancel_where_its_positions_do():
    model, held = MODELS["BlackScholes"], np.array([3.0, 0.0, -2.0])
    expected = jax.tree.map(lambda each: held @ np.asarray(each), jp.greeks(PUTS, MARKET, model))
    chex.assert_trees_all_close(jp.greeks(PUTS, MARKET, model, quantities=held), expected, rtol=1e-12)
    twice = jp.Option([100.0, 100.0], 0.5, "put"), MARKET, model, jp.MonteCarlo(2000)
    each, doubled, hedged = (jp.greeks(*twice, key=KEY, only="delta", quantities=q) for q in (None, [1, 1], [1, -1]))
    np.testing.assert_allclose(doubled.stderr.delta, 2 * each.stderr.delta[0], rtol=1e-9)
    assert hedged.stderr.delta < 1e-12


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"only": ["detla"]}, "only='detla' is not one of"), ({"quantities": [[1], [2]]}, "give one for each")],
)
def test_a_mistaken_request_is_named(keywords, message):
    with pytest.raises(jp.InputError, match=message):
        jp.greeks(PUTS, MARKET, BATES, **keywords)


def test_a_batch_of_baskets_has_a_vega_for_every_asset():
    model = jp.MultiBlackScholes([[0.2, 0.3, 0.4], [0.3, 0.3, 0.1]])
    found = jp.greeks(
        jp.BasketOption(100, 1, "call", "geometric"), jp.Market([100] * 3, 0.04), model, only=("vega", "model")
    )
    chex.assert_shape([found.model.vols, found.model.correlation], [(2, 3), (2, 3, 3)])
    np.testing.assert_allclose(found.model.vols, found.vega)
