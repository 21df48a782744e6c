import numpy as np
import pytest
from cases import BATES, KEY, MARKET, MODELS, assert_within, by_name

import jaxopt_pricing as jp
from benchmarks.real_fits import FITTED


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_dual_interval_is_narrow_and_holds_the_grid_price_for_every_fitted_model():
    put = jp.Option(100.0, 1.0, "put", jp.Bermudan(12))
    models = jp.Bates(*np.array([list(BATES.parameters.values()), *FITTED.values()]).T)
    found, exact = (
        jp.estimate(put, MARKET, models, jp.LongstaffSchwartz(30_000, True), key=KEY),
        jp.price(put, MARKET, models),
    )
    assert np.all(found.upper - found.lower < 0.01 * exact)
    assert np.all((found.lower - 2e-3 < exact) & (exact < found.upper + 2e-3)), (found, exact)


@pytest.mark.parametrize("name", ["Merton", "VarianceGamma"])
@pytest.mark.slow
def test_american_options_under_jumps_match_the_grid(name):
    inputs = jp.Option([90.0, 110.0], 1.0, "put", "american"), MARKET, MODELS[name]
    found, exact = jp.estimate(*inputs, jp.LongstaffSchwartz(20_000), key=KEY), jp.price(*inputs)
    assert_within(found.price, exact, 3 * found.stderr + 1e-3 * exact)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_greek_under_bates_matches_the_grid():
    inputs = jp.Option(105.0, 1.0, "put", jp.Bermudan(4)), MARKET, BATES
    found = jp.greeks(*inputs, jp.LongstaffSchwartz(20_000, steps=16), key=KEY)
    values, errors = by_name(found), by_name(found.stderr)
    for name, exact in by_name(jp.greeks(*inputs)).items():
        assert_within(values[name], exact, 4 * errors[name] + 0.01 * np.abs(exact))
    assert errors["model.jump_rate"] < 0.02 * values["model.jump_rate"]


@pytest.mark.slow
def test_the_simulated_surface_is_near_the_grids():
    inputs, variances = (jp.Option(100.0, 1.0, "put", jp.Bermudan(6)), MARKET, MODELS["Heston"]), [0.02, 0.05, 0.1]
    report = jp.exercise_report(
        *inputs, jp.LongstaffSchwartz(40_000, training_paths=40_000), key=KEY, runs=2, variances=variances
    )
    np.testing.assert_allclose(
        report.mean_boundary, jp.exercise_boundary(*inputs, report.times, variances=variances), rtol=0.03
    )
