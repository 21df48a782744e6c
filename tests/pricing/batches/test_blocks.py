"""The size of a block changes how long a program is, and never what it computes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import BATES, KEY, MARKET, assert_within, real_chain

import jaxopt_pricing as jp
from benchmarks.chains import live_options
from calibration import read_chain
from jaxopt_pricing.methods import tridiagonal

HESTON, FLAT = jp.Heston(0.04, 2.0, 0.05, 0.6, -0.7), jp.BlackScholes(0.3)
STRIKES, EXPIRIES = np.linspace(80.0, 120.0, 100), np.linspace(0.1, 1.0, 10)[:, None]
PAYING = jp.Market(100.0, 0.04, dividends=jp.Dividends([0.2, 0.7], [1.0, 1.0]))


def in_single_file(jaxpr):
    """The passes of innermost loops that run one after another. A `while` counts its body once."""
    count = 0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = max(
            (in_single_file(each) for each in jax.tree.leaves(equation.params) if hasattr(each, "eqns")), default=0
        )
        count += equation.params["length"] * max(inner, 1) if equation.primitive.name == "scan" else inner
    return count


def copies(model, count):
    return jax.tree.map(lambda value: np.full((count, 1, 1), value), model)


JOBS = {
    "American chains": lambda n: (jp.Option(STRIKES, EXPIRIES, "put", "american"), copies(BATES, n), None, 5_000),
    "barriers": lambda n: (
        jp.BarrierOption(STRIKES[::10], 1.0, "call", 70, "down-and-out"),
        copies(BATES, n),
        None,
        10_000,
    ),
    "Monte Carlo": lambda n: (jp.Option(100.0, 1.0, "put"), HESTON, jp.MonteCarlo(16_384 * n, steps=64), 200),
    "least squares": lambda n: (jp.Option(100.0, 1.0, "put", "american"), BATES, jp.LongstaffSchwartz(16_384 * n), 500),
}


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_with_a_gpus_blocks_the_serial_depth_is_small_and_does_not_grow_with_the_batch(job, monkeypatch):
    def depth(times):
        option, model, method, most = JOBS[job](times)
        return in_single_file(
            jax.make_jaxpr(lambda model: jp.price(option, MARKET, model, method, key=KEY))(model)
        ), most

    monkeypatch.setenv("JAXOPT_PRICING_BLOCK_MB", "40000")
    (small, most), (large, _) = depth(1), depth(64)
    assert large <= small <= most
    monkeypatch.setenv("JAXOPT_PRICING_BLOCK_MB", "4")
    assert depth(64)[0] > most


def priced(option, market, model, method=None, verb=jp.price):
    return lambda: verb(option, market, model, method, key=KEY)


FEW = STRIKES[::33], EXPIRIES[::4]
LONGEST = "barrier grid", "implied vols"
RESULTS = {
    "Fourier": priced(jp.Option(STRIKES[::5], np.linspace(0.1, 2, 40)[:, None], "call"), MARKET, BATES),
    "grid": priced(jp.Option(*FEW, "put", "american"), PAYING, BATES),
    "barrier grid": priced(
        jp.BarrierOption(FEW[0][:, None, None], FEW[1], "call", [70, 75], "down-and-out"), MARKET, BATES
    ),
    "tree": priced(jp.Option(STRIKES, EXPIRIES, "put", "american"), MARKET, FLAT, jp.Binomial(50)),
    "implied vols": lambda: jp.implied_vol(FEW[0] / 5.5, jp.Option(*FEW, "put", "american"), PAYING).vol,
    "simulate": lambda: jp.simulate(MARKET, BATES, [0.5, 1], 10_002, key=KEY, antithetic=True, steps=4),
    "Monte Carlo": priced(jp.Option(*FEW, "put"), MARKET, BATES, jp.MonteCarlo(9000, steps=8), jp.estimate),
    "least squares": priced(
        jp.Option(100.0, 1.0, "put", "american"),
        MARKET,
        FLAT,
        jp.LongstaffSchwartz(9000, training_paths=90_000),
        jp.estimate,
    ),
}


@pytest.mark.slow
@pytest.mark.optimised  # code that is not rounds the normal draws, which are single precision, differently by shape
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.exhaustive] * (name in LONGEST)) for name in RESULTS]
)
def test_a_result_is_the_same_in_blocks_of_any_size(name, monkeypatch):
    found = []
    for megabytes in ("4", "40000"):
        monkeypatch.setenv("JAXOPT_PRICING_BLOCK_MB", megabytes)
        found.append(jax.tree.map(np.nan_to_num, RESULTS[name]()))
    assert np.any(jax.tree.leaves(found)[0])
    chex.assert_trees_all_close(*found, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_real_spy_chain_has_the_same_greeks_in_a_gpus_blocks(monkeypatch):
    chain = read_chain(real_chain("cboe_spy_2025-09-25.csv"))
    found = []
    for megabytes in ("4", "40000"):
        monkeypatch.setenv("JAXOPT_PRICING_BLOCK_MB", megabytes)
        found.append(jp.greeks(live_options(chain), chain.market, BATES).to_dict())
    for name, values in found[0].items():  # a difference over a bump of 1e-6 magnifies the rounding
        assert_within(found[1][name], values, (1e-11 if name == "price" else 1e-5) * np.abs(values).max())


@pytest.mark.parametrize("count", [1, 2, 7, 12])
def test_cyclic_reduction_solves_a_system_of_any_length(count, monkeypatch):
    monkeypatch.setenv("JAXOPT_PRICING_BLOCK_MB", "40000")
    lower, middle, upper, right = np.random.default_rng(count).normal(size=(4, count))
    lower[0] = upper[-1] = 0
    matrix = np.diag(lower[1:], -1) + np.diag(middle + 4) + np.diag(upper[:-1], 1)
    found = jax.jit(lambda: tridiagonal.solve(tridiagonal.Bands(lower, middle + 4, upper), jnp.asarray(right)))()
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), rtol=1e-12)


def test_an_option_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(jp.InputError, match="GB of memory.*fewer steps"):
        jp.price(jp.Option(100.0, 1.0, "put", "american"), MARKET, FLAT, jp.KimIntegral(10**6))


@pytest.mark.parametrize("text", ["lots", "0", "-5", "nan"])
def test_a_block_size_that_is_no_size_is_named(text, monkeypatch):
    monkeypatch.setenv("JAXOPT_PRICING_BLOCK_MB", text)
    with pytest.raises(jp.InputError, match=f"JAXOPT_PRICING_BLOCK_MB='{text}'"):
        jp.price(jp.Option(100.0, 1.0, "put"), MARKET, FLAT)
