"""Several underlyings, terms as inputs, and callable notes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import BATES, KEY, MARKET, assert_within

import jaxopt_pricing as jp
from benchmarks import best_of

TERM = jp.TermBates([0.2, 1.0], 0.04, 2.0, 0.05, [0.8, 0.4], -0.6, 0.5, -0.05, 0.1, moves=jp.Moves([0.15], [0.08]))
PAYING = jp.Market(50.0, jp.Curve([0.5, 1.0], [0.03, 0.04]), 0.0, jp.Dividends([0.3, 0.5], [1.0, 2.0]))
FLAT, PAIR = (
    jp.Joint([jp.BlackScholes(0.2), jp.BlackScholes(0.3)], 0.4),
    jp.Market.joint([MARKET, jp.Market(95.0, 0.04)]),
)
SLOW = pytest.mark.slow


@SLOW
def test_each_asset_keeps_its_own_prices_whatever_it_is_joined_to():
    paths = jp.simulate(jp.Market.joint([MARKET, PAYING]), jp.Joint([BATES, TERM], 0.7), [0.5, 1.0], 60_000, key=KEY)
    for asset, (market, model) in enumerate([(MARKET, BATES), (PAYING, TERM)]):
        payoffs = market.discount(1.0) * np.maximum(market.spot - paths.spot[:, 1, asset], 0)
        assert_within(
            payoffs.mean(), jp.price(jp.Option(market.spot, 1.0, "put"), market, model), 4 * payoffs.std() / 245
        )
    assert_within(paths.spot[:, 0, 1].mean(), PAYING.forward(0.5), 0.15)


@SLOW
def test_the_correlation_is_that_of_the_log_returns_and_one_that_is_out_of_reach_is_refused():
    for asked in (0.3, 0.6):
        assert_within(jp.return_correlation(jp.Joint([BATES, TERM], asked), 1.0, paths=40_000)[0, 1], asked, 0.03)
    with pytest.raises(jp.InputError, match=r"furthest that they reach is 0\.\d\d.*LocalStochasticVol"):
        jp.Joint([BATES, TERM], 0.99)


@SLOW
def test_a_model_that_is_joined_to_itself_has_one_path_and_other_names_events_are_their_own():
    def returns(sizes):
        other = dataclasses.replace(TERM, moves=jp.Moves([0.15], [sizes]))
        model = jp.Joint([TERM, other], 1.0 if sizes == 0.08 else 0.9)
        return np.log(jp.simulate(jp.Market.joint([MARKET] * 2), model, [0.1499, 0.15, 1.0], 4000, key=KEY).spot)

    same, apart = returns(0.08), returns(0.09)
    assert_within(same[..., 0], same[..., 1], 1e-12)
    assert_within(np.corrcoef((apart[:, 1] - apart[:, 0]).T)[0, 1], 0.0, 4 / np.sqrt(4000))


@SLOW
def test_a_best_of_calls_reverse_pass_gives_the_differences_of_its_price():
    market, model, size = best_of.MARKET, jp.Joint(best_of.HESTONS, 0.5), (2000, 6)
    keys = jax.random.split(KEY, 20)
    found = best_of.risks(size, (market, model, 1.0), keys)

    def slope(inputs, step):
        return (best_of.price(size, inputs(step), keys) - best_of.price(size, inputs(-step), keys)) / (2 * step)

    slopes = [
        slope(lambda x: (dataclasses.replace(market, spot=market.spot + x), model, 1.0), 3.0),
        slope(lambda x: (market, model, 1.0 - x), 0.1),
        slope(lambda x: (market, jp.Joint(best_of.HESTONS, 0.5 + x), 1.0), 0.1),
    ]
    ours = [found["delta"].sum(), found["theta"], found["correlation"].sum() / 2]
    np.testing.assert_allclose(ours, slopes, rtol=0.05)
    assert (np.diag(found["gamma"]) > 0).all() and found["gamma"][0, 1] < 0


def test_a_matrix_that_is_no_correlation_is_refused():
    with pytest.raises(jp.InputError, match="not positive semi-definite"):
        jp.Joint([BATES] * 3, -0.9)


@SLOW
@pytest.mark.parametrize("as_path", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_with_black_scholes_models_the_price_and_greeks_are_the_closed_forms(as_path):
    basket, multi = jp.BasketOption(100.0, 1.0, "put", "geometric"), jp.MultiBlackScholes([0.2, 0.3], FLAT.correlation)
    path = jp.PathOption(lambda spots: jnp.maximum(100 - jnp.sqrt(spots[-1].prod()), 0), [1.0])
    found, market = (
        jp.greeks(path if as_path else basket, PAIR, FLAT, key=KEY),
        jp.Market([100.0, 95.0], 0.04, [0.01, 0.0]),
    )
    exact = jp.greeks(basket, market, multi)
    for name in ("price", "delta", "vega", "theta", "rho"):
        assert_within(
            getattr(found, name),
            getattr(exact, name),
            4 * getattr(found.stderr, name) + 0.005 * abs(getattr(exact, name)),
        )
    gammas = jax.hessian(lambda spot: jp.price(basket, jp.Market(spot, 0.04, market.dividend_yield), multi))(
        market.spot
    )
    assert_within(found.gamma, gammas, 4 * found.stderr.gamma + 1e-4)
    assert_within(found.model.correlation, exact.model.correlation, 4 * found.stderr.model.correlation + 1e-9)


@SLOW
def test_an_american_basket_is_worth_what_it_is_under_multi_black_scholes():
    put, method = jp.BasketOption(100.0, 1.0, "put", "min", "american"), jp.LongstaffSchwartz(20_000, dates=10)
    found = jp.estimate(put, PAIR, FLAT, method, key=KEY)
    same = jp.estimate(
        put,
        jp.Market([100.0, 95.0], 0.04, [0.01, 0.0]),
        jp.MultiBlackScholes([0.2, 0.3], FLAT.correlation),
        method,
        key=KEY,
    )
    assert_within(found.price, same.price, 4 * np.hypot(found.stderr, same.stderr) + 0.03)


@SLOW
def test_terms_are_differentiated_even_where_the_payoff_jumps_and_are_batched():
    def price(terms):
        digital = jp.PathOption(lambda spots, terms: terms["coupon"] * (spots[-1] > terms["level"]), [1.0], terms)
        return jp.price(digital, MARKET, jp.BlackScholes(0.25), key=KEY)

    def exact(terms):
        return terms["coupon"] * jp.price(jp.DigitalOption(terms["level"], 1.0, "call"), MARKET, jp.BlackScholes(0.25))

    terms = {"coupon": 5.0, "level": 105.0}
    for name, derivative in jax.grad(price)(terms).items():
        assert_within(derivative, wanted := jax.grad(exact)(terms)[name], 0.04 * abs(wanted))
    batch = {"coupon": jnp.array([5.0, 6.0]), "level": jnp.array([105.0, 90.0])}
    assert_within(jax.vmap(price)(batch), jax.vmap(exact)(batch), 0.03)


@SLOW
@pytest.mark.parametrize(("by", "sign"), [("holder", 1), ("issuer", -1)])
def test_a_callable_note_bounds_the_bermudan_grid_from_its_own_side(by, sign):
    note = jp.CallableNote(
        lambda spots: 0 * spots + 1,
        np.arange(1, 7) / 6,
        lambda spots: sign * (105 - spots).clip(0) + (5 - jnp.arange(6.0)),
        by,
    )
    market, model = jp.Market(100.0, 0.0, -0.05), jp.Heston(0.04, 1.5, 0.06, 0.9, -0.7)
    exact = 6 + sign * jp.price(jp.Option(105.0, 1.0, "put", jp.Bermudan(6)), market, model)
    found = jp.estimate(note, market, model, key=KEY)
    assert found.lower < exact < found.upper and np.isinf(found.upper if by == "holder" else found.lower)
    assert_within(found.price, exact, 4 * found.stderr + 0.04)
