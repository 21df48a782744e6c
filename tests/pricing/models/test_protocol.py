import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from calibrating.surfaces import vector
from cases import BATES, KEY, MARKET, MODELS, assert_within

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from calibration import load_fit
from examples import kou_model, two_factor_heston
from jaxopt_pricing.toolkit import promoting


@pytest.mark.slow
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
@pytest.mark.exhaustive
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


@jp.pytree
class Cev(jp.Model):
    """Only a step, whose vol depends on the spot."""

    exact_steps = False

    vol: float = jp.parameter(0.0, 5.0, typical=(0.1, 0.4))

    def step(self, variance, dt, noise, spot):
        std = self.vol * jnp.sqrt(dt * 100 / (spot + 1e-6))
        return jp.Step(std * noise.normal[0] - std**2 / 2, variance)


def cev_put(spot, strike):
    no_rate = ql.YieldTermStructureHandle(ql.FlatForward(peer.TODAY, 0.0, ql.Actual365Fixed()))
    return peer.option(strike, 365, "put", ql.AnalyticCEVEngine(spot, 3.0, 0.5, no_rate)).NPV()


def test_a_model_with_only_a_step_that_sees_the_spot_is_simulated():
    strikes, market = np.array([70.0, 100.0, 130.0]), jp.Market(100.0, 0.0)
    exact = [cev_put(100.0, strike) for strike in strikes]
    found = jp.estimate(jp.Option(strikes, 1.0, "put"), market, Cev(0.3), jp.MonteCarlo(20_000), key=KEY)
    assert_within(found.price, exact, 4 * found.stderr)
    with pytest.raises(jp.InputError, match="Methods that can: MonteCarlo"):
        jp.price(jp.Option(strikes, 1.0, "put"), market, Cev(0.3))


@pytest.mark.slow
def test_and_has_least_squares_and_greeks():
    put, market = jp.Option(100.0, 1.0, "put", jp.Bermudan(4)), jp.Market(100.0, 0.0)  # so early exercise gains nothing
    exact = [cev_put(spot, 100.0) for spot in (99.5, 100.0, 100.5)]
    found = jp.greeks(put, market, Cev(0.3), jp.LongstaffSchwartz(20_000), key=KEY, only="delta")
    assert_within(found.price, exact[1], 4 * found.stderr.price + 0.005 * exact[1])
    assert_within(found.delta, exact[2] - exact[0], 4 * found.stderr.delta + 0.005)


@jp.pytree
class Doubled(jp.BlackScholes):
    def characteristic_exponent(self, u, t):
        return 4 * super().characteristic_exponent(u, t)


@jp.pytree
class Rising(jp.BlackScholes):
    def characteristic_exponent(self, u, t):
        return t * super().characteristic_exponent(u, t)


@jp.pytree
class Hurried(jp.Heston):
    def characteristic_exponent(self, u, t):
        return super().characteristic_exponent(u, 2 * t)


def test_a_subclass_with_its_own_exponent_is_priced_by_it_or_refused():
    put, american = (jp.Option(100.0, 1.0, "put", style) for style in ("european", "american"))
    assert_within(jp.price(put, MARKET, Doubled(0.1)), jp.price(put, MARKET, jp.BlackScholes(0.2)), 1e-7)
    hurried = Hurried(*MODELS["Heston"].parameters.values())
    for option, model, method in [
        (put, Doubled(0.1), jp.ClosedForm()),
        (american, Doubled(0.1), jp.Binomial()),
        (put, Doubled(0.1), jp.MonteCarlo()),
        (american, Rising(0.1), None),
        (american, hurried, None),
        (american, hurried, jp.LongstaffSchwartz()),
    ]:
        with pytest.raises(jp.InputError, match="Methods that can"):
            jp.price(option, MARKET, model, method, key=KEY)


@pytest.mark.slow
def test_the_grid_honours_a_subclass_whose_exponent_is_still_linear_in_time():
    put = jp.Option(100.0, 1.0, "put", "american")
    assert_within(jp.price(put, MARKET, Doubled(0.1)), jp.price(put, MARKET, jp.BlackScholes(0.2)), 2e-3)


@jp.pytree
class Mixture(jp.Model):
    low: float = jp.parameter(0.0, 5.0, typical=(0.1, 0.2))
    high: float = jp.parameter(0.0, 5.0, typical=(0.3, 0.5))

    def characteristic_exponent(self, u, t):
        each = -0.5 * jnp.array([self.low, self.high]) ** 2 * t * u * (u + 1j)
        return each[0] + jnp.log(jnp.exp(each - each[0]).mean())


def test_an_exponent_with_vectors_of_its_own_sees_one_model_at_a_time():
    chain = jp.Option(np.linspace(80, 120, 9), [[0.5], [1.0]], "call")
    each = [jp.price(chain, MARKET, jp.BlackScholes(vol)) for vol in (0.15, 0.4)]
    assert_within(jp.price(chain, MARKET, Mixture(0.15, 0.4)), np.mean(each, axis=0), 1e-6)


@promoting
def test_a_subclass_that_calls_its_parents_step_keeps_the_jumps():
    @jp.pytree
    class Logged(jp.Bates):
        def step(self, variance, dt, noise):
            return super().step(variance, dt, noise)

    noise = jp.Noise(np.zeros((3, 2)), np.array([[0.5] * 2, [0.5] * 2, [0.5, 0.999]]))
    own, parents = (model.step(np.full(2, 0.04), 0.5, noise) for model in (Logged(**BATES.parameters), BATES))
    assert own.log_return[1] < own.log_return[0] and np.array_equal(own.log_return, parents.log_return)
