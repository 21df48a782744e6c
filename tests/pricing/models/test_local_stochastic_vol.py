import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from cases import BATES, KEY, MARKET, assert_within

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer

HESTON = jp.Heston(0.04, 2.0, 0.05, 0.8, -0.7)  # Feller's condition fails
EARNINGS = jp.TermBates([0.2, 1.0], 0.04, 2.0, 0.05, [1.2, 0.8], -0.7, 0.5, -0.05, 0.1, moves=jp.Moves([0.01], [0.15]))
UNIT, TIMES = jp.Market(1.0, 0.0), np.array([7 / 365, 0.25, 1.0])
SLOW, OPTIMISED = pytest.mark.slow, pytest.mark.optimised


def mixed(model, mixing, **sizes):
    return jp.LocalStochasticVol.from_model(model, 1.0, mixing=mixing, key=jax.random.key(1), **sizes)


def assert_has_the_vanillas_of(model, simulated):
    spots = np.asarray(jp.simulate(UNIT, simulated, TIMES, 100_000, key=KEY).spot)
    for time, spot in zip(TIMES, spots.T, strict=True):
        strikes = np.exp(jp.price(jp.Option(1.0, time, "call"), UNIT, model) / 0.4 * np.array([-2.2, -1, 0, 1, 1.7]))
        payoffs = np.maximum(strikes - spot[:, None], 0.0)
        payoffs -= np.outer(spot - 1, np.polyfit(spot, payoffs, 1)[0])  # the forward is a control
        stderr = payoffs.std(axis=0) / np.sqrt(len(spot))
        assert_within(payoffs.mean(axis=0), jp.price(jp.Option(strikes, time, "put"), UNIT, model), 2e-4 + 3 * stderr)


@SLOW
@OPTIMISED
@pytest.mark.parametrize(("model", "mixing"), [(HESTON, 0.5), (EARNINGS, 0.0), (EARNINGS, 0.6)])
def test_vanillas_come_back_from_a_week_to_the_horizon(model, mixing):
    assert_has_the_vanillas_of(model, mixed(model, mixing))


@SLOW
@OPTIMISED
def test_the_paths_of_local_vol_have_them_too_across_a_large_move():
    assert_has_the_vanillas_of(EARNINGS, jp.LocalVol.from_model(EARNINGS, 1.0))


@SLOW
@OPTIMISED
def test_a_barrier_is_local_vols_at_0_and_the_models_at_1():
    put = jp.BarrierOption(100.0, 1.0, "put", 80.0, "down-and-out")
    ends = [jp.price(put, MARKET, model) for model in (jp.LocalVol.from_model(HESTON, 1.0), HESTON)]
    assert abs(ends[1] - ends[0]) > 0.1
    for mixing, exact in enumerate(ends):
        found = jp.estimate(put, MARKET, mixed(HESTON, float(mixing)), jp.MonteCarlo(50_000), key=KEY)
        assert_within(found.price, exact, 4 * found.stderr)


@SLOW
@OPTIMISED
def test_between_the_two_a_barrier_is_quantlibs():
    process = peer.local_stochastic_process(HESTON, jp.LocalVol.from_model(HESTON, 1.0), 0.5, 2**15, 192)
    uniforms = ql.UniformRandomSequenceGenerator(2 * 192, ql.UniformRandomGenerator(2))
    generator = ql.GaussianMultiPathGenerator(
        process, ql.TimeGrid(1.0, 192), ql.GaussianRandomSequenceGenerator(uniforms)
    )

    def watched():
        path = generator.next().value()[0]
        return [path[step] for step in range(8, 193, 8)]

    spots = np.array([watched() for _ in range(30_000)])
    payoffs = np.maximum(100 - spots[:, -1], 0) * (spots.min(axis=1) > 80)
    put = jp.BarrierOption(100.0, 1.0, "put", 80.0, "down-and-out", dates=24)
    found = jp.estimate(put, jp.Market(100.0, 0.0), mixed(HESTON, 0.5), jp.MonteCarlo(50_000), key=KEY)
    assert_within(found.price, payoffs.mean(), 3 * np.hypot(found.stderr, payoffs.std() / np.sqrt(len(spots))))


@SLOW
@OPTIMISED
def test_least_squares_gives_the_models_american_at_1():
    put = jp.Option(105.0, 1.0, "put", jp.Bermudan(6))
    found = jp.estimate(put, MARKET, mixed(HESTON, 1.0), jp.LongstaffSchwartz(40_000), key=KEY)
    assert_within(found.price, jp.price(put, MARKET, HESTON), 4 * found.stderr)


@SLOW
@OPTIMISED
def test_a_gradient_through_the_calibration_is_the_source_models():
    put = jp.Option(100.0, 1.0, "put")

    def price(theta):
        model = mixed(dataclasses.replace(HESTON, theta=theta), 0.5, paths=2**13, steps=100)
        return jp.price(put, MARKET, model, jp.MonteCarlo(20_000), key=KEY)

    exact = jp.greeks(put, MARKET, HESTON).model.theta
    assert_within(jax.jit(jax.grad(price))(0.05), exact, 0.05 * exact)


@SLOW
@OPTIMISED
def test_two_unlike_indices_reach_a_correlation_that_their_own_models_do_not():
    other = jp.Bates(0.05, 4.0, 0.04, 1.2, -0.8, 0.1, -0.3, 0.2)
    with pytest.raises(jp.InputError, match="cannot have a correlation of 0.9"):
        jp.Joint([BATES, other], 0.9)
    model = jp.Joint([mixed(each, 0.3, paths=2**14, steps=100) for each in (BATES, other)], 0.9)
    assert_within(jp.return_correlation(model, 1.0, paths=30_000)[0, 1], 0.9, 0.02)


@pytest.mark.parametrize(
    ("model", "mixing", "message"),
    [
        (HESTON, 1.5, "mixing"),
        (HESTON, [0.2, 0.4], "not a batch"),
        (jp.VarianceGamma(0.2, -0.1, 0.2), 0.5, "cannot mix"),
    ],
)
def test_what_cannot_be_mixed_is_refused(model, mixing, message):
    with pytest.raises(jp.InputError, match=message):
        mixed(model, mixing)
