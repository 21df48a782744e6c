import dataclasses

import jax
import numpy as np
import pytest
from cases import BATES, KEY, MARKET, assert_within, inputs_of, reference_cases

import jaxopt_pricing as jp

CASES = reference_cases("term_bates")
MODEL = inputs_of(CASES[0])[2]
CONSTANT = jp.TermBates([0.1, 0.4, 0.5], *BATES.parameters.values())
PUTS = jp.Option([90.0, 100.0, 110.0], 0.5, "put")
slow = pytest.mark.slow


@pytest.mark.parametrize("exercise", ["european", pytest.param("american", marks=slow)])
def test_reference_prices(exercise):
    for case in CASES:
        if case["option"]["exercise"] == exercise:
            assert_within(jp.price(*inputs_of(case)), case["price"], case["tolerance"])


@slow
def test_with_constant_parameters_it_is_bates():
    option = jp.Option([[60.0], [100.0], [150.0]], [0.01, 0.1, 0.45, 3.0], "call")
    np.testing.assert_allclose(jp.price(option, MARKET, CONSTANT), jp.price(option, MARKET, BATES), 1e-6)
    assert_within(jp.moments(MARKET, CONSTANT, 0.7), jp.moments(MARKET, BATES, 0.7), 1e-9)


@slow
def test_an_option_that_expires_on_a_move_feels_it():
    still = jp.TermBates([1.0], 1e-6, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.1, moves=jp.Moves([0.1], 0.2, 0.3))
    before, at = jp.price(jp.Option(100.0, [0.1 - 1e-6, 0.1], "call"), jp.Market(100.0, 0.0), still)
    assert before < 0.02 and abs(at - 30 * (np.exp(0.2) / (0.3 * np.exp(0.2) + 0.7) - 1)) < 1e-6


@slow
def test_the_density_has_the_moments():
    x = np.linspace(-2.5, 1.0, 3501)
    weights, found = 1e-3 * np.asarray(jp.density(x, MARKET, MODEL, 0.5)), jp.moments(MARKET, MODEL, 0.5)
    centred = (x - float(found.mean)) / np.sqrt(float(found.variance))
    assert_within([weights @ centred**n for n in range(4)], [1, 0, 1, found.skewness], 2e-3)


@pytest.mark.parametrize("exercise", ["european", "american"])
@slow
def test_slopes_come_a_period_at_a_time_and_match_differences(exercise):
    option, step = dataclasses.replace(PUTS, exercise=exercise), 1e-3
    found = jp.greeks(option, MARKET, MODEL)
    assert found.model.speed.shape == (3, 4) and found.model.moves.sizes.shape == (3, 2)

    def difference(changed, option_at=lambda by: option):
        up, down = (np.asarray(jp.price(option_at(by), MARKET, changed(by))) for by in (step, -step))
        return (up - down) / (2 * step)

    def moved(**changes):
        return dataclasses.replace(MODEL, moves=dataclasses.replace(MODEL.moves, **changes))

    third, second = np.eye(4)[2], np.eye(2)[1]
    for slope, expected in [
        (found.model.speed[:, 2], difference(lambda by: dataclasses.replace(MODEL, speed=MODEL.speed + by * third))),
        (found.model.moves.sizes[:, 1], difference(lambda by: moved(sizes=MODEL.moves.sizes + by * second))),
        (
            found.theta,
            difference(
                lambda by: dataclasses.replace(moved(times=MODEL.moves.times - by), times=MODEL.times - by),
                lambda by: dataclasses.replace(option, expiry=0.5 - by),
            ),
        ),
    ]:
        assert_within(slope, expected, 0.01 * np.abs(expected).max())


@pytest.mark.slow
def test_vega_raises_every_periods_vol():
    vols = np.array([0.1, 0.3, 0.2, 0.25])
    still = dataclasses.replace(MODEL, theta=0.04, xi=np.zeros(4), jump_rate=np.zeros(4), speed=vols**2 / 0.04)
    raised = (dataclasses.replace(still, speed=(vols + by) ** 2 / 0.04) for by in (1e-4, -1e-4))
    expected = np.subtract(*(np.asarray(jp.price(PUTS, MARKET, model)) for model in raised)) / 2e-4
    assert_within(jp.greeks(PUTS, MARKET, still).vega, expected, 1e-4)


@pytest.mark.parametrize(
    ("exercise", "method"),
    [
        ("european", jp.MonteCarlo()),
        pytest.param(jp.Bermudan(3), jp.LongstaffSchwartz(20_000), marks=slow),
        pytest.param(jp.Bermudan(3), jp.RandomTree(20, 64), marks=slow),
    ],
    ids=["MonteCarlo", "LongstaffSchwartz", "RandomTree"],
)
@pytest.mark.slow
def test_simulations_agree_with_the_deterministic_price(exercise, method):
    option = dataclasses.replace(PUTS, exercise=exercise)
    found = jp.estimate(option, MARKET, MODEL, method, key=KEY)
    assert_within(found.price, jp.price(option, MARKET, MODEL), 4 * found.stderr + 2e-3)


@slow
def test_a_gradient_is_a_model_of_slopes():
    slopes = jax.grad(lambda model: jp.price(PUTS, MARKET, model).sum())(MODEL)
    assert_within(slopes.xi, jp.greeks(PUTS, MARKET, MODEL).model.xi.sum(axis=0), 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"xi": [1.0, 2.0]}, "one value for each of the 4 times"),
        ({"times": [1.0, 0.5, 2.0, 3.0]}, "increasing"),
        ({"speed": -1.0}, "negative"),
        ({"moves": [0.1]}, "must be Moves"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(jp.InputError, match=message):
        dataclasses.replace(MODEL, **changes)


@pytest.mark.slow
def test_two_families_of_jumps_of_one_law_are_one_family_at_the_sum_of_their_rates():
    terms = [0.3, 1.0], 0.04, 2.0, 0.05, 0.6, -0.7
    one = jp.TermBates(*terms, [1.5, 0.8], -0.1, 0.15)
    two = jp.TermBates(*terms, [1.0, 0.2], -0.1, 0.15, crash_rate=[0.5, 0.6], crash_mean=-0.1, crash_std=0.15)
    european, american = (jp.Option([80.0, 100.0], 1.0, "put", style) for style in ("european", "american"))
    for option in (european, american):
        assert_within(jp.price(option, MARKET, two), jp.price(option, MARKET, one), 1e-7)
    found = jp.estimate(european, MARKET, two, jp.MonteCarlo(40_000), key=KEY)
    assert_within(found.price, jp.price(european, MARKET, one), 4 * found.stderr)
    with pytest.raises(jp.InputError, match="together"):
        jp.TermBates(*terms, 1.0, -0.1, 0.15, crash_rate=0.5)
