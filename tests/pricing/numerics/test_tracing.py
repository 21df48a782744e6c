"""A user's function may read a global, or close over a tracer."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, MARKET, assert_within, count_compilations

import jaxopt_pricing as jp
from jaxopt_pricing.numerics.tracing import Traced

FLAT, PATHS = jp.BlackScholes(0.2), jp.MonteCarlo(20_000)
TERMS = types.SimpleNamespace(strike=90.0, power=1)


def call(spots):
    return jnp.maximum(spots[-1] - TERMS.strike, 0)


def test_a_payoff_reads_its_globals_on_each_call_and_new_values_and_lambdas_compile_nothing(monkeypatch):
    jp.estimate(jp.PathOption(call, [1.0]), MARKET, FLAT, PATHS, key=KEY)
    for strike in (90.0, 100.0, 110.0):
        monkeypatch.setattr(TERMS, "strike", strike)
        with count_compilations() as compiled:
            found = jp.estimate(jp.PathOption(lambda spots: call(spots), [1.0]), MARKET, FLAT, PATHS, key=KEY)
        assert not compiled
        assert_within(found.price, jp.price(jp.Option(strike, 1.0, "call"), MARKET, FLAT), 4 * found.stderr)


@pytest.mark.slow
def test_grad_and_vmap_reach_what_a_payoff_closes_over():
    def price(strike):
        return jp.price(jp.PathOption(lambda spots: jnp.maximum(spots[-1] - strike, 0), [1.0]), MARKET, FLAT, key=KEY)

    strikes = np.array([90.0, 110.0])
    prices, to_strike = jax.vmap(jax.value_and_grad(price))(strikes)
    assert_within(prices, jp.price(jp.Option(strikes, 1.0, "call"), MARKET, FLAT), 0.1)
    assert_within(-to_strike, jp.price(jp.DigitalOption(strikes, 1.0, "call"), MARKET, FLAT), 0.005)


def test_arrays_inside_a_jitted_part_and_whole_numbers_tell_functions_apart():
    def traced(weights, places):
        return Traced.of(lambda x: jax.jit(lambda x: x @ weights)(x[places]), np.ones(3))

    functions = [
        traced(np.array(w), np.array(p)) for w, p in [([1.0, 0], [0, 1]), ([0.0, 1], [0, 1]), ([1.0, 0], [2, 1])]
    ]
    run = jax.jit(lambda function: function(jnp.array([5.0, 6.0, 7.0])))
    assert [float(run(function)) for function in functions] == [5, 6, 7]


@pytest.mark.slow
def test_so_do_a_baskets_function_and_a_basis(monkeypatch):
    basket = jp.BasketOption(100.0, 1.0, "call", lambda spots: spots[..., TERMS.power])
    spots = np.asarray(jp.simulate(jp.Market(36.0, 0.06), FLAT, [0.3, 0.6, 1.0], 500, key=KEY).spot)

    def basis(x):
        return jnp.hstack([x**0, x**TERMS.power])

    for power, spot in enumerate([90.0, 110.0]):
        monkeypatch.setattr(TERMS, "power", power)
        found = jp.estimate(basket, jp.Market([90, 110], 0.04), jp.MultiBlackScholes([0.2, 0.2]), PATHS, key=KEY)
        assert_within(
            found.price, jp.price(jp.Option(100.0, 1.0, "call"), jp.Market(spot, 0.04), FLAT), 4 * found.stderr + 1e-6
        )
        own, built_in = (
            jp.least_squares_monte_carlo(spots, 40 - spots, np.ones(3), basis=b, degree=power)
            for b in (basis, "monomial")
        )
        assert_within(own.price, built_in.price, 1e-9)
