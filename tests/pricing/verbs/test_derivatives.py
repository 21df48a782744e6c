"""Derivatives beside a feature of the price: a date, a barrier, another asset, or the edge of a parameter's domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from cases import KEY, MARKET, assert_within
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from jaxopt_pricing.numerics.stencils import Stencil, offsets

FLAT = jp.BlackScholes(0.2)
SLOW = pytest.mark.slow


@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6), st.sampled_from([0.0, 1e-3, 0.3, np.inf]))
def test_a_stencil_is_exact_for_a_quadratic_and_stays_inside_an_edge(coefficients, room):
    stencil = Stencil([("x",), ("y",), ("x", "x"), ("x", "y"), ("y", "y")])
    bumps = np.stack([offsets(0.1, below=room), offsets(0.2, above=room)], axis=1)
    x, y = stencil.shifts(bumps).T
    values = np.dot(coefficients, [1 + 0 * x, x, y, x * x / 2, x * y, y * y / 2])
    assert x.min() >= -room and y.max() <= room
    assert_within(stencil.derivatives(values, bumps), coefficients, 1e-8)


@SLOW
def test_the_bump_of_a_digital_suits_its_observation_and_not_its_payment():
    def price(spot):
        digital = jp.PathOption(lambda spots: spots[0] > 100, [1 / 365, 3.0])
        return jp.price(digital, jp.Market(spot, 0.05), FLAT, key=KEY)

    exact = jp.greeks(jp.DigitalOption(100.0, 1 / 365, "call"), jp.Market(100.0, 0.05), FLAT, only="delta").delta
    assert_within(jax.grad(price)(100.0), exact * np.exp(-0.05 * (3 - 1 / 365)), 0.03 * exact)


@SLOW
def test_so_does_the_bump_of_a_level_among_its_terms():
    def price(level):
        return jp.price(jp.PathOption(lambda spots, at: spots[-1] > at, [6 / 365], level), MARKET, FLAT, key=KEY)

    exact = jax.grad(lambda level: jp.price(jp.DigitalOption(level, 6 / 365, "call"), MARKET, FLAT))(100.0)
    assert_within(jax.grad(price)(100.0), exact, 0.03 * -exact)


@SLOW
def test_no_bump_crosses_a_barrier_that_is_always_watched():
    option = jp.BarrierOption(100.0, 0.5, ["call", "put"], [99.8, 100.2], ["down-and-out", "up-and-out"])
    found = jp.greeks(option, MARKET, FLAT, jp.MonteCarlo(40_000, steps=16), key=KEY, only="delta")
    assert_within(found.delta, jp.greeks(option, MARKET, FLAT, only="delta").delta, 4 * found.stderr.delta)


def callable_convertible_by_quadrature(spots, vol, times):
    """A coupon of 2.5 a quarter, the shares at the end if they are below 100, and a call at 100 on each date before."""
    x = np.linspace(-2.5, 2.5, 2001)
    values, step = np.minimum(100 * np.exp(x), 100.0) + 2.5, times[0]

    def held(at):
        weights = norm.pdf(x, at[:, None] + (0.03 - vol**2 / 2) * step, vol * np.sqrt(step))
        return np.exp(-0.03 * step) * weights @ values / weights.sum(axis=1)

    for _ in times[1:]:
        values = 2.5 + np.minimum(held(x), 100.0)
    return held(np.log(np.divide(spots, 100)))


@SLOW
@pytest.mark.exhaustive
def test_a_callable_notes_second_derivatives_see_the_issuer_change_its_policy():
    times = np.arange(1, 9) / 4
    is_last = times == times[-1]
    note = jp.CallableNote(
        lambda spots: 2.5 + is_last * jnp.minimum(spots, 100), times, lambda _: np.where(is_last, np.nan, 100.0)
    )
    only, method = ("delta", "gamma", "volga"), jp.LongstaffSchwartz(400_000)
    found = jp.greeks(note, jp.Market(100.0, 0.03), jp.BlackScholes(0.25), method, key=KEY, only=only)
    down, middle, up = callable_convertible_by_quadrature([99, 100, 101], 0.25, times)
    calm, wild = (callable_convertible_by_quadrature([100], vol, times)[0] for vol in (0.24, 0.26))
    for name, exact in zip(
        only, [(up - down) / 2, up + down - 2 * middle, (calm + wild - 2 * middle) / 1e-4], strict=True
    ):
        assert_within(getattr(found, name), exact, 4 * getattr(found.stderr, name) + 0.02 * abs(exact))
    assert found.stderr.gamma < 0.1 * abs(found.gamma)


def stulz(first=100.0, correlation=0.99, vols=(0.25, 0.3)):
    spots = zip((first, 100.0), vols, strict=True)
    option = ql.BasketOption(
        ql.MinBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, 100.0)),
        ql.EuropeanExercise(ql.Settings.instance().evaluationDate + 365),
    )
    processes = (peer.black_scholes_process(jp.Market(spot, 0.03), vol) for spot, vol in spots)
    option.setPricingEngine(ql.StulzEngine(*processes, correlation))
    return option.NPV()


WORST_OF = {
    "basket": (
        jp.BasketOption(100.0, 1.0, "put", "min"),
        lambda rho: jp.MultiBlackScholes([0.25, 0.3], [[1, rho], [rho, 1]]),
    ),
    "path": (
        jp.PathOption(lambda spots: jnp.maximum(100 - spots[-1].min(), 0), [1.0]),
        lambda rho: jp.Joint([jp.BlackScholes(0.25), jp.BlackScholes(0.3)], rho),
    ),
}


@SLOW
@pytest.mark.parametrize("kind", WORST_OF)
def test_a_worst_of_on_assets_that_move_together_has_stulzs_greeks(kind):
    def greeks(correlation):
        (option, model), market = WORST_OF[kind], jp.Market([100.0, 100.0], 0.03)
        return jp.greeks(option, market, model(correlation), jp.MonteCarlo(600_000), key=KEY, only=("gamma", "model"))

    found, exact = greeks(0.99), (stulz(100.1) + stulz(99.9) - 2 * stulz()) / 0.01
    assert_within(found.gamma.ravel()[0], exact, 4 * found.stderr.gamma.ravel()[0] + 0.005 * exact)
    assert found.stderr.gamma.ravel()[0] < 0.02 * exact
    for edge in (-1.0, 1.0):
        near, far = (stulz(correlation=edge * (1 - gap)) for gap in (5e-4, 1.5e-3))
        found, exact = greeks(edge), edge * (near - far) / 1e-3
        error = found.stderr.model.correlation[0, 1]
        assert error < 0.1 * abs(exact)
        assert_within(found.model.correlation[0, 1], exact, 4 * error + 0.03 * abs(exact) + 0.05)


@SLOW
def test_paths_at_a_correlation_of_one_give_no_finite_derivative_in_it():
    def price(rho):
        model = jp.MultiBlackScholes([0.25, 0.3], jnp.array([[1, rho], [rho, 1]]))
        return jp.price(WORST_OF["basket"][0], jp.Market([100.0, 100.0], 0.03), model, jp.MonteCarlo(4000), key=KEY)

    assert not np.isfinite(jax.grad(price)(1.0)) and jax.grad(price)(0.5) < 0


@SLOW
@pytest.mark.parametrize(
    ("model", "method"),
    [(FLAT, None), (jp.Merton(0.2, 0.5, -0.1, 0.15), None), (FLAT, jp.MonteCarlo())],
    ids=["formula", "Fourier", "simulation"],
)
def test_on_its_start_date_a_forward_start_decays_as_the_vanilla_that_it_becomes(model, method):
    found = jp.greeks(jp.ForwardStartOption(1.0, 0.0, 0.5, "call"), MARKET, model, method, key=KEY, only="theta")
    exact = jp.greeks(jp.Option(100.0, 0.5, "call"), MARKET, model, only="theta").theta
    assert_within(found.theta, exact, 4 * found.stderr.theta if method else 1e-3)


@SLOW
def test_so_does_an_asian_on_a_fixing_date():
    fixing = jp.AsianOption(100.0, 0.5, "call", 3, "geometric", next_date=0.0)
    fixed = jp.AsianOption(100.0, 0.5, "call", 2, "geometric", past_dates=1, past_average=100.0)
    assert_within(*(jp.greeks(each, MARKET, FLAT, only="theta").theta for each in (fixing, fixed)), 1e-6)


@SLOW
@pytest.mark.optimised
def test_under_jit_a_refined_price_has_the_derivative_of_its_own_level():
    def price(v0):
        return jp.price(
            jp.Option(104.0, 1.0, "put", "american"), jp.Market(100.0, 0.05), jp.Heston(v0, 2, 0.04, 1.5, -0.7)
        )

    assert_within(jax.jit(jax.grad(price))(0.0025), 49.1, 1.0)  # from differences of a grid 16 times as fine


@SLOW
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Gamma, vanna, volga or charm is NaN")
def test_a_gamma_that_the_first_grid_cannot_resolve_comes_from_a_finer_one():
    strikes, model = np.linspace(99, 108, 46), jp.Heston(0.0009, 1, 0.04, 1, -0.7)
    found = jp.greeks(
        jp.Option(strikes, 0.25, "put", "american"), jp.Market(100.0, 0.05), model, only=("delta", "gamma")
    )
    assert np.nanmin(found.gamma) >= 0 and np.isnan(found.gamma).sum() <= 2
    # A price is homogeneous, so gamma is also minus the strike over the spot, times delta's slope in the strike.
    assert_within(
        np.trapezoid(found.gamma[:5] * 100 / strikes[:5], strikes[:5]), found.delta[0] - found.delta[4], 0.002
    )
