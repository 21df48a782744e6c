import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, THESIS_PUT, assert_within, reference_batches

import jaxopt_pricing as jp
from examples import least_squares_boundary
from jaxopt_pricing.methods.simulation import longstaff_schwartz

# Longstaff and Schwartz (2001), section 1.
EIGHT_PATHS = np.array(
    [
        [1.09, 1.08, 1.34],
        [1.16, 1.26, 1.54],
        [1.22, 1.07, 1.03],
        [0.93, 0.97, 0.92],
        [1.11, 1.56, 1.52],
        [0.76, 0.77, 0.90],
        [0.92, 0.84, 1.01],
        [0.88, 1.22, 1.34],
    ]
)
DISCOUNT = np.exp(-0.06 * np.arange(1, 4))


@pytest.mark.parametrize(
    ("basis", "degree", "value"),
    [
        ("monomial", 1, 0.1156115357),
        ("monomial", 3, 0.1154327146),
        *((family, 2, 0.1144343300) for family in ("monomial", "laguerre", "hermite", "legendre", "chebyshev")),
        (lambda x: jnp.hstack([x**0, x, 2 * x, x**2, 0 * x]), 0, 0.1144343300),  # of rank 3
    ],
)
def test_the_eight_path_example(basis, degree, value):
    found = jp.least_squares_monte_carlo(EIGHT_PATHS, lambda spot: 1.1 - spot, DISCOUNT, basis=basis, degree=degree)
    assert_within(found.price, value, 1e-9)


def test_dates_with_one_path_or_none_in_the_money():
    found = jp.least_squares_monte_carlo(EIGHT_PATHS, 0.765 - EIGHT_PATHS, DISCOUNT)
    assert_within(found.price, 0.005 * DISCOUNT[0] / 8, 1e-12)
    assert found.exercise_date.tolist() == [-1] * 5 + [0, -1, -1]


@pytest.mark.slow
@pytest.mark.optimised
def test_reference_bermudans_are_within_a_tenth_of_a_percent():
    for *inputs, prices, _ in reference_batches("bermudan"):
        found = jp.estimate(*inputs, jp.LongstaffSchwartz(), key=KEY)
        assert np.all(found.lower < prices) and np.all(np.isinf(found.upper))
        assert_within(found.price, prices, np.maximum(1e-3 * prices, 0.003))


@pytest.mark.slow
def test_the_spread_over_keys_is_the_stated_error_and_foresight_bounds_from_above():
    inputs = jp.Option(40.0, 1.0, "put", jp.Bermudan(10)), jp.Market(36.0, 0.06), jp.BlackScholes(0.2)
    method = jp.LongstaffSchwartz(10_000, upper_bound="foresight")
    prices, stderr, _, upper = np.array(
        [jp.estimate(*inputs, method, key=jax.random.key(seed))[:4] for seed in range(30)]
    ).T
    assert 0.65 < prices.std() / stderr.mean() < 1.4
    assert np.all(upper > 1.2 * prices)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_interval_holds_the_maximum_calls_of_the_literature_and_is_narrow():
    option = jp.BasketOption(100.0, 3.0, "call", "max", jp.Bermudan(9))
    market, values = jp.Market([[90, 90], [100, 100], [110, 110]], 0.05, 0.1), np.array([8.075, 13.902, 21.345])
    found = jp.estimate(
        option, market, jp.MultiBlackScholes([0.2] * 2), jp.LongstaffSchwartz(upper_bound=True), key=KEY
    )
    assert np.all((found.lower < values) & (values < found.upper) & (found.upper - found.lower < 0.01 * values))
    five = jp.Market([100] * 5, 0.05, 0.1), jp.MultiBlackScholes([0.2] * 5)
    assert 26.109 < jp.price(option, *five, jp.LongstaffSchwartz(), key=KEY) < 26.292


@pytest.mark.slow
def test_an_american_call_is_exercised_before_a_dividend_with_steps_drawn_again(monkeypatch):
    monkeypatch.setattr(longstaff_schwartz, "_STORED", 1)
    market = jp.Market(100.0, jp.Curve([0.3, 1.0], [0.02, 0.06]), dividends=jp.Dividends([0.45], [6.0]))
    inputs = jp.Option(100.0, 1.0, ["put", "call", "straddle"], "american"), market, jp.BlackScholes(0.25)
    found, exact = jp.estimate(*inputs, jp.LongstaffSchwartz(20_000, training_paths=20_000), key=KEY), jp.price(*inputs)
    assert_within(found.price, exact, 4 * found.stderr + 1e-3 * exact)


@pytest.mark.slow
def test_the_three_readings_of_the_boundary_are_near_the_exact_one():
    columns = least_squares_boundary.main(paths=20_000)
    # Exercise on dates moves the boundary toward the strike by 0.5826 standard deviations of a step.
    expected = columns["exact"] * np.exp(0.5826 * 0.2 / np.sqrt(50))
    for reading in ("crossing", "mean crossing", "highest spot"):
        assert_within(columns[reading][4:-1], expected[4:-1], 0.35)
    assert 70 < columns["exercised %"].sum() < 85


@pytest.mark.slow
def test_a_basis_of_ones_own_gives_the_three_date_put():
    method = jp.LongstaffSchwartz(20_000, basis=lambda spot: jnp.hstack([(spot / 45) ** power for power in range(4)]))
    found = jp.estimate(jp.Option(45.0, 3.0, "put", jp.Bermudan(3)), *THESIS_PUT[1:], method, key=KEY)
    assert_within(found.price, 7.468645, 4 * found.stderr)
