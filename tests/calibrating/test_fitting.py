import dataclasses

import numpy as np
import optax
import pandas as pd
import pytest
from cases import BATES, MARKET, MODELS, ROOT, assert_within, count_compilations, real_chain

import jaxopt_pricing as jp
from calibration import calibrate, load_fit, read_chain
from examples import hedge_with_listed_options, kou_model

HESTON = jp.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
YEARS = np.array([0.1, 0.3, 0.7, 1.5])[:, None]
STRIKES = 100 * np.exp(0.2 * np.sqrt(YEARS) * np.linspace(-2.2, 1.5, 13))


def vol_table(model):
    option = jp.Option(STRIKES, YEARS, "put")
    vols = jp.implied_vol(jp.price(option, MARKET, model), option, MARKET).vol
    return pd.DataFrame({"years": (YEARS + 0 * STRIKES).ravel(), "strike": STRIKES.ravel(), "vol": vols.ravel()})


def chain_of(table):
    return read_chain(table, spot=100.0, rate=0.04, dividend_yield=0.01)


def vector(model):
    return np.array(list(model.parameters.values()))


def noisy(seed):
    table = vol_table(HESTON)
    return table.assign(vol=table["vol"] + 5e-4 * np.random.default_rng(seed).standard_normal(len(table)))


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_exact_quotes_give_back_their_parameters(model):
    fit = calibrate(chain_of(vol_table(model)), type(model))
    assert fit.converged
    np.testing.assert_allclose(vector(fit.model), vector(model), rtol=1e-4)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.03)], ids=["lbfgs", "adam"])
def test_other_optimisers_reach_the_same_fit(optimizer):
    fit = calibrate(chain_of(vol_table(jp.BlackScholes(0.25))), jp.BlackScholes(0.1), optimizer=optimizer)
    assert_within(fit.model.vol, 0.25, 1e-4)


def test_a_fit_that_stops_early_says_so():
    fit = calibrate(chain_of(noisy(0)), jp.Heston(0.2, 5, 0.2, 0.2, 0.0), max_steps=2)
    assert not fit.converged and "did not converge" in fit.warnings[0]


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


def test_gradients_through_the_fit_match_bumping_a_quote_and_refitting():
    table = vol_table(BATES)  # which Heston cannot match, so the errors are not small
    fit = calibrate(chain_of(table), jp.Heston, weights="equal")
    for row in (3, 30, 47):
        bumped = (table.assign(vol=table["vol"] + bump * (table.index == row)) for bump in (5e-4, -5e-4))
        up, down = (vector(calibrate(chain_of(each), fit.model, weights="equal").model) for each in bumped)
        np.testing.assert_allclose(fit.quote_sensitivities("vol").loc[row], (up - down) / 1e-3, rtol=0.01, atol=1e-3)


def test_listed_options_hedge_an_american_put():
    change, hedge = hedge_with_listed_options.main()
    assert change > 0.5 and abs(hedge - change) < 0.05 * change


def test_a_model_from_outside_the_package_is_priced_and_calibrated():
    model, greeks, fit = kou_model.main()
    assert_within(greeks.price, 9.14732, 1e-5)  # Kou (2002)
    np.testing.assert_allclose(vector(fit.model), vector(model), rtol=1e-4)


def test_a_chain_of_another_size_compiles_nothing():
    calibrate(chain_of(noisy(0)), jp.Heston)
    smaller = noisy(1)[5:-3]
    with count_compilations() as compiled:
        calibrate(chain_of(smaller), jp.Heston)
    assert not compiled


def test_the_dax_surface_reaches_the_least_known_error():
    chain = read_chain(real_chain("dax*"))
    for kind, least in [(jp.Bates, 41.7), (jp.Heston, 181.6)]:
        errors = calibrate(chain, kind).to_frame()["vol_error"]
        assert errors.count() == 104 and ((100 * errors) ** 2).sum() < least


@pytest.mark.parametrize(
    ("pattern", "most"),
    [
        ("cboe_spx_2011*", 0.0075),
        pytest.param("cboe_spx_2020*", 0.026, marks=pytest.mark.slow),
        pytest.param("cboe_spx_2026*", 0.01, marks=pytest.mark.slow),
        ("ivol*", 0.01),
    ],
)
def test_real_spx_chains_are_fitted_closely(pattern, most):
    used = calibrate(read_chain(real_chain(pattern))).to_frame().query("used and 14 / 365 <= expiry <= 2")
    core = abs(np.log(used["strike"] / used["forward"])) < 1.7 * used["vol"] * np.sqrt(used["expiry"])
    assert np.sqrt(np.mean(used["vol_error"][core] ** 2)) < most


def test_a_fit_saved_in_format_1_still_gives_its_prices():
    fit = load_fit(ROOT / "tests/data/fit_format_1.json")
    assert_within(
        jp.price(jp.Option([4500, 5500], 0.5, ["put", "call"]), fit.market, fit.model), [100.621519, 62.814267], 1e-5
    )
    assert fit.to_json(2) + "\n" == (ROOT / "tests/data/fit_format_1.json").read_text()
