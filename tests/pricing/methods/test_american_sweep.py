"""The default American price under every model, from an hour to three years and on both sides of the boundary."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from cases import KEY, assert_within

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer

EXPIRIES = 1 / 8760, 1 / 365, 7 / 365, 0.25, 3.0
RANGES = {
    jp.BlackScholes: [(0.1, 0.6)],
    jp.Merton: [(0.1, 0.4), (0.2, 2), (-0.25, 0.05), (0.05, 0.25)],
    jp.VarianceGamma: [(0.1, 0.3), (-0.3, 0), (0.05, 0.3)],
    jp.Heston: [(0.02, 0.1), (1, 4), (0.03, 0.1), (0.3, 1), (-0.8, -0.3)],
}
RANGES[jp.Bates] = RANGES[jp.Heston] + RANGES[jp.Merton][1:]


def drawn(kind):
    """For each expiry, a model, and a put or a call that is worth exercising early, from far out to deep in."""
    random = np.random.default_rng(len(kind.__name__))
    for index, expiry in enumerate(EXPIRIES):
        sign, earned, lost = (-1) ** (index + 1), random.uniform(0.05, 0.1), random.uniform(0, 0.01)
        depths = np.append(0.25 * np.sqrt(expiry) * np.array([-1, 0, 0.7, 1.5, 2.5]), [0.04, 0.5, 1.2])
        option = jp.Option(100 * np.exp(-sign * depths), expiry, "call" if sign > 0 else "put", "american")
        yield (
            option,
            jp.Market(100.0, *(earned, lost)[::-sign]),
            kind(*(random.uniform(*ends) for ends in RANGES[kind])),
        )


def by_convolution(option, market, model):
    """Bermudans by plain FFTs on an even grid, extrapolated in the number of dates. A call is taken in shares."""
    is_call, half_width = option.sign > 0, 3 + 3 * np.sqrt(option.expiry)
    x = np.linspace(-half_width, half_width, 2**16 if option.expiry < 0.1 else 2**14, endpoint=False)
    z = 2 * np.pi * np.fft.rfftfreq(len(x), x[1] - x[0]) - 1j * is_call
    with jax.numpy_dtype_promotion("standard"):
        exponent = np.asarray(model.characteristic_exponent(z, 1.0))
    yearly = exponent + 1j * z * (market.rate - market.dividend_yield) - market.rate
    payoff, values = np.maximum(1 - np.exp(-option.sign * x), 0), []
    for dates in (256, 512):
        value, step = payoff, np.exp(yearly * option.expiry / dates)
        for _ in range(dates):
            value = np.maximum(np.where(abs(x) < 0.7 * half_width, np.fft.irfft(np.fft.rfft(value) * step), 0), payoff)
        values.append(np.interp(np.log(100 / option.strike), x, value) * (100 if is_call else option.strike))
    return 2 * values[1] - values[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",  # Heston takes the route of Bates
    [
        pytest.param(kind, marks=[pytest.mark.exhaustive] * (kind in (jp.Heston, jp.Bates)), id=kind.__name__)
        for kind in RANGES
    ],
)
@pytest.mark.optimised
def test_the_default_is_within_its_stated_error_of_an_independent_method(kind):
    exercised = []
    for option, market, model in drawn(kind):
        found, allowed = np.asarray(jp.price(option, market, model)), 2e-5 * np.maximum(option.strike, 100)
        if kind.independent_increments:
            assert_within(found, by_convolution(option, market, model), allowed)
        else:
            check = jp.estimate(option, market, model, jp.LongstaffSchwartz(40_000), key=KEY)
            premium = found - jp.price(jp.Option(option.strike, option.expiry, option.kind), market, model)
            assert_within(found, check.price, allowed + 4 * check.stderr + 0.01 * premium)  # a policy loses a little
        exercised.append(found == np.asarray(option.payoff(100.0)))
    assert 0.1 < np.mean(exercised) < 0.7


@pytest.mark.slow
@pytest.mark.optimised
def test_one_expiry_of_hestons_sweep_is_quantlibs():
    option, market, model = list(drawn(jp.Heston))[3]
    option = dataclasses.replace(option, expiry=91 / 365)

    def theirs(steps):
        engine = ql.FdHestonVanillaEngine(ql.HestonModel(peer.heston_process(market, model)), steps, 800, 40)
        return np.array([peer.option(strike, 91, "call", engine, True).NPV() for strike in option.strike[:5]])

    assert_within(jp.price(option, market, model)[:5], 2 * theirs(160) - theirs(80), 2e-5 * 100)
