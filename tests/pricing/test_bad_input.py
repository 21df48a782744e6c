import jax
import numpy as np
import pytest
from cases import BATES, KEY, MARKET, THESIS_PUT

import jaxopt_pricing as jp

PUT = jp.Option(100.0, 1.0, "put")
BASKET = jp.BasketOption(100.0, 1.0, "put", "max")


@jp.pytree
class Capped(jp.Option):
    def payoff(self, level):
        return super().payoff(level).clip(max=10.0)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jp.Option([100, -5], 1, "put"), r"strike\[1\]=-5.0 must not be negative"),
        (lambda: jp.Option(100, -1, "put"), "expiry=-1.0 must not be negative"),
        (lambda: jp.Option(100, 1, "puts"), "kind='puts' is not one of"),
        (lambda: jp.Option(100, 1, "put", "asian"), "exercise='asian'"),
        (lambda: jp.Option([1, 2, 3], [1, 2], "put"), r"do not broadcast: strike \(3,\), expiry \(2,\)"),
        (lambda: jp.price(jp.Option([1, 2, 3], 1, "put"), jp.Market([1, 2], 0), BATES), "do not broadcast"),
        (lambda: jp.Heston(0.04, 1, 0.04, 0.5, -1.2), r"rho=-1.2 must lie in \[-1, 1\]"),
        (lambda: jp.price(Capped(100, 1, "call"), MARKET, BATES), "Capped overrides payoff"),
        (lambda: jp.Bermudan(10**9), "dates=1,000,000,000 is past the limit of 50,000"),
        (lambda: jp.AsianOption(100, 1, "call", 100_000), "past the limit"),
        (lambda: jp.Binomial(10**9), "steps=1,000,000,000 is past the limit"),
        (lambda: jp.MonteCarlo(10**12), "paths=1,000,000,000,000 is past the limit"),
        (lambda: jp.Market(np.nan, 0.05), "spot=nan is not a finite number"),
        (lambda: jp.VarianceGamma(0.2, 2.0, 1.0), "no finite forward"),
        (lambda: jp.Bermudan(times=[0.5, 0.25]), "must be sorted"),
        (lambda: jp.Option(100, 1, "put", jp.Bermudan(times=[0.5, 1.5])), "past the expiry"),
        (lambda: jp.Dividends([0.5], [-1.0]), "must not be negative"),
        (lambda: jp.price(PUT, MARKET, jp.Bates), "a model with its parameters"),
        (lambda: jp.price(*THESIS_PUT, jp.Fourier()), "only European options. Methods that can: AndersenLake"),
        (lambda: jp.price(*THESIS_PUT[:2], BATES, jp.Binomial()), "needs the BlackScholes model.*FourierGrid"),
        (lambda: jp.price(*THESIS_PUT[:2], jp.BlackScholes(0.001), jp.Binomial(10)), "vol is too low"),
        (lambda: jp.estimate(PUT, MARKET, BATES, jp.MonteCarlo()), "needs one random key"),
        (lambda: jp.simulate(MARKET, BATES, [1.0], 10, key=0), "needs one random key"),
        (lambda: jp.simulate(MARKET, BATES, np.arange(1000), 10**9, key=KEY), "GB of memory"),
        (lambda: jp.MultiBlackScholes([0.2] * 3, 1.9 * np.eye(3) - 0.9), "not positive semi-definite"),
        (lambda: jp.MultiBlackScholes([0.2] * 2, [[1, 0.5], [0.1, 1]]), "not symmetric"),
        (lambda: jp.least_squares_monte_carlo([[1, np.nan]] * 2, abs, [1, 1]), r"paths\[0, 1\]=nan"),
        (lambda: jp.price(*THESIS_PUT, jp.StochasticMesh(10**6), key=KEY), "GB of memory"),
        (lambda: jp.price(*THESIS_PUT, jp.LongstaffSchwartz(training_paths=10**10), key=KEY), "GB of memory"),
        (lambda: jp.price(jp.Option(1, 1, "put", jp.Bermudan(50)), MARKET, BATES, jp.RandomTree()), "GB of memory"),
        (lambda: jp.price(THESIS_PUT[0], jp.Market(40, -0.01, -0.05), THESIS_PUT[2], jp.GeskeJohnson()), "give two"),
        (lambda: jp.price(BASKET, jp.Market([1, 1], 0), jp.MultiBlackScholes([0.2] * 2)), "can: MonteCarlo"),
        (lambda: jp.price(BASKET, MARKET, jp.MultiBlackScholes([0.2] * 2)), "has 2 assets"),
        (lambda: jp.price(BASKET, MARKET, BATES), "needs MultiBlackScholes"),
    ],
)
def test_a_concrete_bad_value_raises_and_names_its_cause(attempt, message):
    with pytest.raises(jp.InputError, match=message):
        attempt()


def test_a_traced_bad_value_gives_nan_for_its_own_option_alone():
    def price(strike, vol):
        return jp.price(jp.Option(strike, 1.0, "put"), MARKET, jp.BlackScholes(vol))

    found = jax.jit(price)(np.array([100.0, -5.0, 100.0, np.nan]), np.array([0.2, 0.2, -0.2, 0.2]))
    assert found[0] == jp.price(PUT, MARKET, jp.BlackScholes(0.2)) and np.isnan(found[1:]).all()


def test_a_value_that_looks_like_a_percentage_is_used_as_given_with_a_warning_at_the_callers_line():
    with pytest.warns(jp.UnitWarning, match="vol=20.0 means 2,000% a year.*did you mean 0.2") as caught:
        assert jp.BlackScholes(20).vol == 20
    assert caught[0].filename == __file__
    with pytest.warns(jp.UnitWarning, match="rate=5.0 means 500% a year.*did you mean 0.05"):
        assert jp.Market(100, 5).rate == 5
