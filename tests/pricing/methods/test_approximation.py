import jax
import numpy as np
import pytest
from cases import THESIS_PUT, THESIS_PUT_VALUE, assert_within, reference_batches

import jaxopt_pricing as jp
from examples import american_approximations


@pytest.mark.slow
def test_each_method_gives_the_corrected_value_of_the_thesis():
    prices = american_approximations.main()
    for method, value, tolerance in [
        (jp.GeskeJohnson(), 8.064865, 2e-6),
        (jp.BaroneAdesiWhaley(), 8.005886, 2e-6),
        (jp.BunchJohnson(2), 8.319580, 2e-5),
        (jp.BunchJohnson(3), 7.912988, 2e-5),
        (jp.KimIntegral(), THESIS_PUT_VALUE, 2e-5),
        (jp.BroadieDetemple("lower"), 7.933558, 2e-6),
        (jp.BroadieDetemple("lba"), 7.97427, 1e-5),
        (jp.BroadieDetemple("luba"), THESIS_PUT_VALUE, 0.003),
        (jp.AcceleratedBinomial(), 8.064865, 0.03),
        (jp.AcceleratedBinomial(extrapolation="chang-chung-stapleton"), THESIS_PUT_VALUE, 0.07),
    ]:
        assert_within(prices[method], value, tolerance)
    assert_within(jp.exercise_boundary(*THESIS_PUT, 0.0, jp.BaroneAdesiWhaley()), 30.2055, 1e-4)


@pytest.mark.slow
def test_the_bounds_enclose_and_kim_converges_to_all_81_puts():
    ((*inputs, prices, _),) = reference_batches("american_81")
    lower, upper = (jp.price(*inputs, jp.BroadieDetemple(variant)) for variant in ("lower", "upper"))
    assert np.all((lower < prices) & (prices < upper) & (upper < 1.006 * prices))
    coarse, fine = (abs(jp.price(*inputs, jp.KimIntegral(steps)) - prices).max() for steps in (16, 64))
    assert fine < 3e-6 and coarse > 8 * fine


@pytest.mark.parametrize(
    "method",
    [jp.BaroneAdesiWhaley(), jp.GeskeJohnson(), jp.BunchJohnson(), jp.KimIntegral(), jp.BroadieDetemple("lba")],
    ids=repr,
)
@pytest.mark.slow
def test_delta_and_gamma_of_calls_and_puts_with_a_yield_match_central_differences(method):
    option = jp.Option([105.0, 95.0], 1.0, ["put", "call"], "american")

    @jax.jit
    def price_delta_gamma(spot):
        def with_delta(spot):
            return jax.jvp(
                lambda spot: jp.price(option, jp.Market(spot, 0.06, 0.05), jp.BlackScholes(0.3), method),
                (spot,),
                (1.0,),
            )

        (price, delta), (_, gamma) = jax.jvp(with_delta, (spot,), (1.0,))
        return price, delta, gamma

    (down, *_), (price, delta, gamma), (up, *_) = map(price_delta_gamma, (99.75, 100.0, 100.25))
    np.testing.assert_allclose([delta, gamma], [2 * (up - down), 16 * (up - 2 * price + down)], rtol=2e-3)
    np.testing.assert_allclose(price, [13.8656, 14.1535], rtol=0.01)


@pytest.mark.parametrize("formula", ["barles", "kuske-keller"])
def test_the_asymptotes_meet_the_exact_boundary_and_are_undefined_far_from_expiry(formula):
    times = 3 - np.array([1e-4, 1e-3, 1e-2, 2.0])
    found, exact = (45 - jp.exercise_boundary(*THESIS_PUT, times, method) for method in (jp.NearExpiry(formula), None))
    np.testing.assert_allclose(found[:3], exact[:3], rtol=0.025)
    assert np.isnan(found[3])


@pytest.mark.slow
def test_luba_is_several_times_better_than_lba_on_the_papers_ranges():
    random, count = np.random.default_rng(1), 1000  # not the sample that LUBA was fitted on
    expiry = np.where(random.random(count) < 0.75, random.uniform(0.1, 1, count), random.uniform(1, 5, count))
    spot, rate, income, vol = (random.uniform(*ends, count) for ends in [(70, 130), (0, 0.1), (0, 0.1), (0.1, 0.6)])
    market = jp.Market(spot, rate * (random.random(count) < 0.8), income)
    inputs = jp.Option(100.0, expiry, "call", "american"), market, jp.BlackScholes(vol)
    exact = np.asarray(jp.price(*inputs))
    lba, luba = (
        np.sqrt(
            np.mean(
                (np.asarray(jp.price(*inputs, jp.BroadieDetemple(variant)))[exact > 0.5] / exact[exact > 0.5] - 1) ** 2
            )
        )
        for variant in ("lba", "luba")
    )
    assert luba < 2e-4 and 4 * luba < lba < 1.5e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "smooth"),
    [(jp.BunchJohnson(3), jp.BunchJohnson(3)), (jp.AcceleratedBinomial(1200), jp.GeskeJohnson())],
    ids=["BunchJohnson", "AcceleratedBinomial"],
)
def test_the_gradient_of_an_extrapolation_matches_central_differences(method, smooth):
    """A tree's own price saws up and down, so it is checked by the exact Bermudans that it approximates."""

    def price(x, method):
        return jp.price(THESIS_PUT[0], jp.Market(x[0], x[1]), jp.BlackScholes(x[2]), method)

    at, steps = np.array([40.0, 0.07, 0.3]), np.array([1.0, 0.004, 0.01])
    differences = [(price(at + bump, smooth) - price(at - bump, smooth)) / (2 * bump.sum()) for bump in np.diag(steps)]
    np.testing.assert_allclose(jax.grad(price)(at, method), differences, rtol=3e-3)
