"""Every method on seeded extreme inputs: spots of 1e-6 to 1e9, a minute to 50 years, zero vol, far strikes."""

import warnings

import jax
import numpy as np
import pytest
from cases import KEY, MARKET, assert_within

import jaxopt_pricing as jp

_random = np.random.default_rng(0)


def pick(*values):
    return _random.choice(values, 48)


SPOT, EXPIRY, KIND = pick(1e-6, 1.0, 100.0, 1e9), pick(0.0, 1 / 525_600, 1 / 365, 0.5, 3.0, 50.0), pick("put", "call")
STRIKE, RATE, YIELD = SPOT * pick(1e-3, 0.5, 0.9, 1.0, 1.1, 2.0, 1e3), pick(0.0, 0.05, 0.1, -0.01), pick(0.0, 0.03, 0.1)
VOL, JUMPS = pick(0.0, 1e-3, 0.2, 0.2, 1.0), (pick(0.1, 0.5, 5.0), pick(-1.0, -0.1, 0.2), pick(0.05, 0.3))
SCALE = np.maximum(SPOT, STRIKE)
MODELS = {
    "BlackScholes": jp.BlackScholes(VOL),
    "Merton": jp.Merton(VOL, *JUMPS),
    "Bates": jp.Bates(VOL**2, pick(0.0, 2, 20), pick(0.0, 0.04, 0.5), pick(0.0, 0.5, 3), pick(-0.95, 0, 0.5), *JUMPS),
    "VarianceGamma": jp.VarianceGamma(VOL, pick(-0.3, 0, 0.1), pick(0.0, 0.2, 1)),
}
FEW_DATES = {"paths": 2000, "dates": 20}
slow = pytest.mark.slow


def priced(model, exercise, method, spot=SPOT):
    with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):
        return jp.price(jp.Option(STRIKE, EXPIRY, KIND, exercise), jp.Market(spot, RATE, YIELD), model, method, key=KEY)


def cases(*rows):
    """The default method for vanillas is swept in CI, and the others by `make test-all`."""
    defaults = jp.AndersenLake, jp.Fourier, jp.FourierGrid, jp.FiniteDifference
    return [
        pytest.param(
            *row, marks=[slow] + [pytest.mark.exhaustive] * (type(row[2]) not in defaults), id=f"{row[0]}-{row[2].name}"
        )
        for row in rows
    ]


def assert_is_sound(found, default, slope=None):
    """Returns which options have both prices."""
    known = ~np.isnan(found + default)
    # A method may withhold a price, but only in the far corners.
    assert np.all(known | (EXPIRY >= 3)) and known.mean() > 0.8
    upper_bound = np.where(KIND == "put", STRIKE * np.maximum(1, np.exp(-RATE * EXPIRY)), SPOT)
    for prices in (found, default):
        assert np.all(((prices >= 0) & (prices <= upper_bound * (1 + 1e-7)))[known])
    assert slope is None or np.isfinite(slope[known]).all()
    return known


def with_derivative(name, exercise, method):
    found, slope = jax.jvp(lambda spot: priced(MODELS[name], exercise, method, spot), (SPOT,), (SPOT,))
    return np.asarray(found), np.asarray(slope), np.asarray(priced(MODELS[name], exercise, None))


@pytest.mark.parametrize(
    ("name", "exercise", "method", "promised"),
    cases(
        ("BlackScholes", "american", jp.AndersenLake("fast"), 3e-5),
        ("BlackScholes", "european", jp.Fourier(), 1e-8),
        ("BlackScholes", "american", jp.FiniteDifference(), 2e-4),
        ("BlackScholes", "american", jp.KimIntegral(), 3e-4),
        ("BlackScholes", "american", jp.FourierGrid("fast"), 2e-4),
    ),
)
def test_a_convergent_method_keeps_its_stated_error_or_withholds_the_price(name, exercise, method, promised):
    found, slope, default = with_derivative(name, exercise, method)
    known = assert_is_sound(found, default, slope)
    assert_within((found / SCALE)[known], (default / SCALE)[known], promised)


@slow
@pytest.mark.optimised
def test_the_standard_grid_keeps_its_stated_error_or_withholds_the_price():
    found, default = (np.asarray(priced(MODELS["BlackScholes"], "american", m)) for m in (jp.FourierGrid(), None))
    known = assert_is_sound(found, default)
    assert_within((found / SCALE)[known], (default / SCALE)[known], 2e-5)


@pytest.mark.parametrize(
    ("name", "exercise", "method"),
    cases(
        *(
            ("BlackScholes", "american", method)
            for method in (jp.BaroneAdesiWhaley(), jp.BroadieDetemple(), jp.GeskeJohnson(), jp.BunchJohnson())
        )
    ),
)
def test_an_approximation_is_sound_and_its_error_is_no_larger_than_the_premium(name, exercise, method):
    found, slope, default = with_derivative(name, exercise, method)
    premium = default - np.asarray(priced(MODELS[name], "european", None))
    known = assert_is_sound(found, default, slope) & ((1 if method.name == "BaroneAdesiWhaley" else 3) >= EXPIRY)
    assert_within((found / SCALE)[known], (default / SCALE)[known], (premium / SCALE)[known] + 1e-4)


@pytest.mark.parametrize(
    ("name", "exercise", "method"),
    cases(
        *((name, "european", jp.MonteCarlo(8192)) for name in MODELS),
        *(
            (name, "american", jp.LongstaffSchwartz(**FEW_DATES))
            for name in ("BlackScholes", "Merton", "VarianceGamma")
        ),
        ("BlackScholes", "american", jp.StochasticMesh(128, 8, dates=20)),
        *(
            ("BlackScholes", "american", kind(**FEW_DATES))
            for kind in (jp.ImportanceSampling, jp.Bundling, jp.ExerciseAtBoundary)
        ),
        ("BlackScholes", jp.Bermudan(2), jp.RandomTree(20, 32)),
    ),
)
def test_a_simulation_is_sound_and_its_interval_holds_the_price(name, exercise, method):
    found, slope, default = with_derivative(name, exercise, method)
    known = assert_is_sound(found, default, slope)
    with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):
        inputs = jp.Option(STRIKE, EXPIRY, KIND, exercise), jp.Market(SPOT, RATE, YIELD), MODELS[name]
        _, stderr, lower, upper, _ = jax.device_get(jp.estimate(*inputs, method, key=KEY))
    if isinstance(exercise, jp.Bermudan):  # whose default promises less
        default = np.asarray(priced(MODELS[name], exercise, jp.FiniteDifference(1600, 1600)))
    slack = 2 * stderr + 2e-5 * SCALE  # the interval has two standard errors already, and the default its own error
    assert np.all(((lower - slack <= default) & (default <= upper + slack))[known])


def test_a_simulation_withholds_a_call_whose_value_it_cannot_see():
    with pytest.warns(jp.AccuracyWarning):
        put, call = jp.price(jp.Option(100, 50, ["put", "call"]), MARKET, jp.BlackScholes(4), jp.MonteCarlo(), key=KEY)
    assert np.isnan(call) and abs(put - 100 * np.exp(-2)) < 1e-6


@slow
def test_the_grid_prices_strikes_far_beyond_its_ends():
    option = jp.Option([0.1, 1e5], 1 / 365, ["call", "put"], "american")
    assert_within(
        jp.price(option, jp.Market(100, -0.01, 0.1), jp.BlackScholes(0.2), jp.FourierGrid()),
        jp.price(option, jp.Market(100, -0.01, 0.1), jp.BlackScholes(0.2)),
        1e-6,
    )


@pytest.mark.parametrize("method", [None, jp.LongstaffSchwartz()], ids=["default", "simulation"])
def test_an_empty_chain_has_empty_prices(method):
    assert jp.price(jp.Option([], 1, "put", "american"), MARKET, jp.BlackScholes(0.2), method, key=KEY).shape == (0,)


def test_one_bad_row_leaves_a_simulations_other_rows_alone():
    @jax.jit
    def price(strike):
        return jp.price(jp.Option(strike, 1, "put"), MARKET, jp.BlackScholes(0.2), jp.MonteCarlo(1000), key=KEY)

    good, bad = price(np.array([90.0, 100.0, 110.0])), price(np.array([90.0, np.nan, 110.0]))
    assert np.isnan(bad[1]) and np.array_equal(good[::2], bad[::2])
