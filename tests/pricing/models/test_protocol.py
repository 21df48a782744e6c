import dataclasses

import numpy as np
import pytest
from calibrating.surfaces import vector
from cases import KEY, MARKET, MODELS, assert_within

import jaxopt_pricing as jp
from calibration import load_fit
from examples import kou_model, two_factor_heston


def test_a_model_from_outside_the_package_is_priced_and_calibrated():
    model, greeks, fit = kou_model.main()
    assert_within(greeks.price, 9.14732, 1e-5)  # Kou (2002)
    np.testing.assert_allclose(vector(fit.model), vector(model), rtol=1e-4)


@jp.pytree
class OldHeston(jp.Model):
    """Written against the first release: a `step` and a variance, and nothing that says how to restart it."""

    exact_steps, factors = False, 2

    v0: float = jp.parameter(0.0, 4.0, typical=(0.01, 0.2))

    @property
    def initial_variance(self):
        return self.v0

    def characteristic_exponent(self, u, t):
        return dataclasses.replace(MODELS["Heston"], v0=self.v0).characteristic_exponent(u, t)

    def step(self, variance, dt, noise):
        return MODELS["Heston"].step(variance, dt, noise)


def twin_factors(heston):
    """Two independent halves of a square-root variance add up to the whole."""
    halves = dataclasses.replace(heston, v0=heston.v0 / 2, theta=heston.theta / 2)
    return two_factor_heston.TwoFactorHeston(*([value] * 2 for value in halves.parameters.values()))


@pytest.mark.parametrize("model", [OldHeston(0.04), twin_factors(MODELS["Heston"])], ids=["step", "advance"])
@pytest.mark.slow
def test_least_squares_sees_the_state_of_a_model_from_outside(model):
    put = jp.Option([95.0, 110.0], 1.0, "put", jp.Bermudan(12))
    found, exact = (
        jp.estimate(put, MARKET, model, jp.LongstaffSchwartz(), key=KEY),
        jp.price(put, MARKET, MODELS["Heston"]),
    )
    assert_within(found.price, exact, 4 * found.stderr + 2e-3 * exact)
    assert np.all(found.stderr < 3e-3 * exact)


@pytest.mark.slow
def test_a_parameters_own_axis_is_no_batch_axis_and_has_its_own_slopes():
    heston, option = MODELS["Heston"], jp.Option([90.0, 100.0, 110.0], 1.0, "put")
    found, whole = jp.greeks(option, MARKET, twin_factors(heston)), jp.greeks(option, MARKET, heston)
    assert found.model.v0.shape == (3, 2)
    assert_within([found.price, found.vega, found.model.v0[:, 1]], [whole.price, whole.vega, whole.model.v0], 1e-6)


@pytest.mark.slow
def test_the_two_factor_example_prices_simulates_calibrates_and_is_stored(tmp_path):
    (simulated, american, fit), market, model = (
        two_factor_heston.main(),
        two_factor_heston.MARKET,
        two_factor_heston.MODEL,
    )
    european = jp.price(jp.Option(100.0, 1.0, "put"), market, model)
    assert_within(simulated.mean(), european, 4 * simulated.std() / len(simulated) ** 0.5)
    assert european + 0.3 < american.price < european + 100 * 0.05
    np.testing.assert_allclose(vector(fit.model), vector(model), rtol=1e-2)
    fit.save(tmp_path)
    np.testing.assert_array_equal(vector(load_fit(tmp_path, type(model)).model), vector(fit.model))
    assert list(fit.quote_sensitivities())[:2] == ["v0[0]", "v0[1]"]
