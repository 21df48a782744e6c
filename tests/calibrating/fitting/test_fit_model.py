import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from calibrating.surfaces import EARNINGS, HESTON, chain_of, noisy, quotes_of, vector
from cases import assert_within, count_compilations, real_days

import jaxopt_pricing as jp
from benchmarks import steady_fits
from calibration import Quotes, calibrate, fit_model, read_chain
from calibration.quotes.vols import model_vols
from examples import bootstrap_and_gradient

slow = pytest.mark.slow
START = jp.Heston(0.1, 1.0, 0.1, 0.4, -0.3)


@pytest.fixture(scope="module")
def quotes():
    return Quotes.of(chain_of(noisy(0)))


@slow
def test_it_is_the_fit_that_calibrate_makes(quotes):
    found, fit = fit_model(quotes, jp.Heston), calibrate(chain_of(noisy(0)), jp.Heston)
    assert found.converged and found.steps == fit.steps
    np.testing.assert_allclose(vector(found.model), vector(fit.model), rtol=1e-6)


@slow
def test_chains_of_several_sizes_fit_at_once_and_a_bad_one_fails_alone(quotes):
    smaller = Quotes.of(chain_of(noisy(1)[13:-4]))
    bad = [
        quotes._replace(vol=quotes.vol * np.nan),
        quotes._replace(vol=np.where(quotes.moneyness > 1.1, -0.2, quotes.vol)),
        quotes._replace(expiry=quotes.expiry - 0.3),
        quotes._replace(moneyness=quotes.moneyness * np.inf),
    ]
    found = jax.jit(jax.vmap(lambda each: fit_model(each, START)))(Quotes.stack([quotes, smaller, *bad]))
    parameters = np.transpose(jax.tree.leaves(found.model))
    assert found.converged.tolist() == [True, True] + [False] * 4 and np.isnan(parameters[2:]).all()
    for own, each in zip(parameters, (quotes, smaller), strict=False):
        np.testing.assert_allclose(own, jax.tree.leaves(fit_model(each, START).model), rtol=1e-4)


@slow
def test_the_derivative_in_the_quotes_is_that_of_refits_and_of_quote_sensitivities(quotes):
    def parameters(quotes):
        return jnp.stack(jax.tree.leaves(fit_model(quotes, START, weights="equal").model))

    random = np.random.default_rng(0)
    way = jax.tree.map(lambda each: 1e-4 * np.nan_to_num(each) * random.standard_normal(each.shape), quotes)
    jacobian = jax.jit(jax.jacrev(parameters))(quotes)
    up, down = (parameters(jax.tree.map(lambda a, b, sign=sign: a + sign * b, quotes, way)) for sign in (1, -1))
    change = sum(np.tensordot(each, along, along.ndim) for each, along in zip(jacobian, way, strict=True))
    assert_within(change, (up - down) / 2, 1e-3 * np.linalg.norm((jacobian.vol * way.vol[None]).reshape(5, -1), axis=1))
    listed = calibrate(chain_of(noisy(0)), START, weights="equal").quote_sensitivities("vol")
    assert_within(jacobian.vol.reshape(5, -1).T, listed, 1e-4 * np.abs(listed).max().to_numpy())


@slow
def test_another_optimiser_and_a_shard_of_devices(quotes):
    def vol(quotes):
        return fit_model(quotes, jp.BlackScholes(0.5), optimizer=optax.adam(0.03), weights="equal").model.vol

    mesh, rows = jax.make_mesh((1,), ("chains",), (jax.sharding.AxisType.Auto,)), jax.sharding.PartitionSpec("chains")
    found = jax.jit(jax.shard_map(vol, mesh=mesh, in_specs=rows, out_specs=rows))(Quotes.stack([quotes] * 2))
    assert_within(found, quotes.vol.mean(), 1e-4)


@slow
def test_term_bates_finds_its_event_under_jit_and_its_gradient_adds_up_to_a_parallel_move():
    quotes = Quotes.of(read_chain(quotes_of(EARNINGS)))

    def one_year_vol(vol):
        found = fit_model(quotes._replace(vol=vol), jp.TermBates, events=[17 / 365])
        option, unit = jp.Option(1.0, 1.0, "call"), jp.Market(1.0, 0.0)
        return jp.implied_vol(jp.price(option, unit, found.model), option, unit).vol, found

    (vol, found), gradient = jax.jit(jax.value_and_grad(one_year_vol, has_aux=True))(quotes.vol)
    assert found.converged and np.count_nonzero(found.model.moves.sizes) == 1
    assert_within([found.model.moves.sizes.max(), vol], [0.1, model_vols(EARNINGS, 1.0, 1.0)], np.array([0.01, 0.002]))
    assert_within(gradient.sum(), 1, 0.03)
    assert gradient[-1].sum() > 0.9


def test_mistakes_are_named(quotes):
    for arguments, keywords, message in [
        ((chain_of(noisy(0)), jp.Heston), {}, r"Quotes.of\(chain\)"),
        ((quotes._replace(expiry=quotes.expiry[1:]), jp.Heston), {}, "shapes of expiry"),
        ((quotes, jp.Heston), {"events": [0.1]}, "TermBates"),
        ((quotes, jp.Heston), {"weights": np.ones(3)}, "weights has shape"),
        ((quotes, jp.Heston), {"fixed": {"vol": 0.2}}, "no parameter 'vol'"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            fit_model(*arguments, **keywords)


def test_a_traced_value_in_calibrate_points_to_fit_model():
    chain = chain_of(noisy(0))
    for traced in [
        lambda x: calibrate(chain, dataclasses.replace(HESTON, v0=x)),
        lambda x: calibrate(chain, jp.Heston, fixed={"xi": x}),
        lambda x: calibrate(chain, jp.Heston, prior_weight=x),
        lambda x: calibrate(x, jp.Heston),
    ]:
        with pytest.raises(jp.InputError, match="fit_model"):
            jax.eval_shape(traced, 0.05)


@slow
@pytest.mark.optimised
def test_real_days_of_other_sizes_compile_nothing():
    first, *later = map(steady_fits.spx_day, real_days("0426", "0531", "0603"))
    fit = calibrate(first, jp.TermBates)
    with count_compilations() as compiled:
        for chain in later:
            fit = calibrate(chain, fit)
    assert not compiled


@slow
@pytest.mark.exhaustive
def test_the_examples_bootstrap_agrees_with_its_gradient():
    by_bootstrap, by_gradient = bootstrap_and_gradient.main(draws=24)
    assert_within(by_gradient / by_bootstrap, 1, 0.05)
