import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from calibrating.surfaces import HESTON, chain_of, noisy, vector, vol_table
from cases import MODELS, assert_within, count_compilations, slow_but

import jaxopt_pricing as jp
from calibration import calibrate, levenberg_marquardt


@pytest.mark.parametrize("model", slow_but(MODELS, "BlackScholes", "Bates"))
def test_exact_quotes_give_back_their_parameters(model):
    fit = calibrate(chain_of(vol_table(model)), type(model))
    assert fit.converged
    np.testing.assert_allclose(vector(fit.model), vector(model), rtol=1e-4)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.03)], ids=["lbfgs", "adam"])
@pytest.mark.slow
def test_other_optimisers_reach_the_same_fit(optimizer):
    fit = calibrate(chain_of(vol_table(jp.BlackScholes(0.25))), jp.BlackScholes(0.1), optimizer=optimizer)
    assert_within(fit.model.vol, 0.25, 1e-4)


def test_levenberg_marquardt_solves_rosenbrocks_problem_under_jit():
    optimizer = levenberg_marquardt()

    def errors(x):
        return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    @jax.jit
    def step(x, state):
        error, jacobian = errors(x), jax.jacfwd(errors)(x)
        update, state = optimizer.update(
            error @ jacobian, state, x, value=error @ error / 2, curvature=jacobian.T @ jacobian
        )
        return optax.apply_updates(x, update), state

    state = optimizer.init(x := jnp.array([-1.2, 1.0]))
    for _ in range(60):
        x, state = step(x, state)
    assert_within(x, 1, 1e-8)


def test_a_fit_that_stops_early_says_so():
    fit = calibrate(chain_of(noisy(0)), jp.Heston(0.2, 5, 0.2, 0.2, 0.0), max_steps=2)
    assert not fit.converged and "did not converge" in fit.warnings[0]


@pytest.mark.slow
def test_standard_errors_and_correlations_match_refits_of_noisy_chains():
    fits = [calibrate(chain_of(noisy(seed)), HESTON, weights="equal") for seed in range(40)]
    found = np.array([vector(fit.model) for fit in fits])
    stated = np.mean([list(fit.standard_errors.values()) for fit in fits], axis=0)
    assert_within(found.std(axis=0) / stated, 1, 0.4)
    assert_within(np.corrcoef(found.T), np.mean([fit.correlations for fit in fits], axis=0), 0.45)
    assert_within(np.mean([fit.held_out_rmse_vol for fit in fits]), 5.5e-4, 1e-4)


def test_constraints_filters_priors_and_robust_losses():
    table = noisy(0)
    chain = chain_of(table)
    fit = calibrate(chain, jp.Heston, fixed={"kappa": 3.0}, bounds={"xi": (None, 0.4)}, days=(60, None))
    assert fit.model.kappa == 3 and 0.399 < fit.model.xi <= 0.4
    assert any("xi sits at its bound" in warning for warning in fit.warnings)
    assert fit.quotes["dropped"]["outside the expiry range"] == 13 and fit.filtered_rmse_vol > 0
    prior = dataclasses.replace(HESTON, kappa=5.0)
    assert_within(calibrate(chain, HESTON, prior=prior, prior_weight=1e3).model.kappa, 5, 0.1)
    assert any("do not determine" in warning for warning in calibrate(chain_of(table[:13]), jp.Heston).warnings)

    table.loc[50:, "vol"] += 0.02
    plain, robust = (
        calibrate(chain_of(table), HESTON, weights="equal", loss=loss, loss_scale=1e-3)
        for loss in ("squared", "cauchy")
    )
    assert abs(robust.model.rho + 0.7) < abs(plain.model.rho + 0.7) / 3


def test_a_chain_of_another_size_compiles_nothing():
    calibrate(chain_of(noisy(0)), jp.Heston)
    smaller = noisy(1)[5:-3]
    with count_compilations() as compiled:
        calibrate(chain_of(smaller), jp.Heston)
    assert not compiled


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_discounts_an_outlier_and_changes_nothing_without_one(loss):
    table = vol_table(jp.BlackScholes(0.25))
    assert_within(calibrate(chain_of(table), jp.BlackScholes, loss=loss).model.vol, 0.25, 1e-8)
    table.loc[51, "vol"] += 0.02
    plain, robust = (
        calibrate(chain_of(table), jp.BlackScholes, weights="equal", loss=each, loss_scale=1e-3).model.vol - 0.25
        for each in ("squared", loss)
    )
    assert_within(plain, 0.02 / 52, 1e-7)
    assert 0 < robust < 1.01e-3 / 51


def test_each_filter_drops_its_own_quotes_and_vega_weights_favour_the_money():
    chain = chain_of(noisy(0).assign(volume=np.arange(52)))
    frame = calibrate(chain, jp.Heston, moneyness=(0.8, 1.2), min_volume=5, weights="vega").to_frame()
    is_near = (frame["strike"] / frame["forward"]).between(0.8, 1.2)
    assert frame["used"].equals(is_near & (frame["volume"] >= 5))
    assert set(frame["reason"]) == {"", "outside the moneyness range", "low volume"}
    assert frame["weight"].idxmax() > 45


def test_a_model_of_several_assets_cannot_be_calibrated():
    with pytest.raises(jp.InputError, match="MultiBlackScholes cannot be calibrated"):
        calibrate(chain_of(noisy(0)), jp.MultiBlackScholes)
