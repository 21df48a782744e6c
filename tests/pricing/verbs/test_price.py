import pickle

import chex
import jax
import numpy as np
import pytest
from cases import BATES, MARKET, MODELS, assert_within, inputs_of, reference_cases
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_pricing as jp

STRIKES = np.linspace(60.0, 150.0, 19)
expiries, rates = st.floats(1e-4, 3.0), st.floats(0.0, 0.12)
bates_models = st.builds(
    jp.Bates,
    *(
        st.floats(*ends)
        for ends in [(0.01, 0.3), (0.3, 8), (0.01, 0.2), (0.05, 1.5), (-0.9, 0.3), (0, 2), (-0.3, 0.1), (0.02, 0.3)]
    ),
)


@pytest.mark.parametrize(
    "group",
    [
        pytest.param("last_days", marks=pytest.mark.slow),
        "squeeze",
        "odd_inputs",
        pytest.param("cash_dividends", marks=pytest.mark.slow),
    ],
)
def test_reference_prices_of_real_markets(group):
    for case in reference_cases(group):
        assert_within(jp.price(*inputs_of(case)), case["price"], case["tolerance"])


@given(bates_models, expiries, rates, rates)
def test_european_prices_keep_parity_their_bounds_and_convexity(model, expiry, rate, income):
    market = jp.Market(100.0, rate, income)
    call, put = np.asarray(jp.price(jp.Option(STRIKES, expiry, [["call"], ["put"]]), market, model))
    spot, strikes = 100 * np.exp(-income * expiry), STRIKES * np.exp(-rate * expiry)
    assert_within(call - put, spot - strikes, 1e-10)
    assert np.all((put >= 0) & (call >= 0) & (call <= spot))
    assert np.all(np.diff(call) <= 1e-7) and np.all(np.diff(call, 2) >= -1e-6)


@given(bates_models, expiries, rates, rates, st.sampled_from(["call", "put"]))
@pytest.mark.slow
def test_american_prices_beat_their_twins_and_payoffs_and_are_convex_and_grow_with_time(
    model, expiry, rate, income, kind
):
    market, error = jp.Market(100.0, rate, income), 2e-5 * np.maximum(STRIKES, 100)
    option = jp.Option(STRIKES, [[expiry], [1.3 * expiry]], kind, "american")
    sooner, later = np.asarray(jp.price(option, market, model))
    assert np.all(sooner >= jp.price(jp.Option(STRIKES, expiry, kind), market, model) - 1e-7)
    assert np.all(sooner >= option.payoff(100.0)) and np.all(later >= sooner - 2 * error)
    assert np.all(option.sign * np.diff(sooner) <= 2 * error[1:]) and np.all(np.diff(sooner, 2) >= -4 * error[2:])


@given(st.floats(0.02, 5.0), expiries, rates, rates)
@pytest.mark.slow
def test_a_black_scholes_american_rises_with_its_vol_and_gives_it_back(vol, expiry, rate, income):
    option, market = jp.Option(100.0, expiry, "put", "american"), jp.Market(100.0, rate, income)
    low, high = (jp.price(option, market, jp.BlackScholes(each)) for each in (0.9 * vol, vol))
    assert low <= high
    if high - low > 1e-4:
        assert_within(jp.implied_vol(high, option, market).vol, vol, 1e-5 * vol)


@pytest.mark.parametrize(
    ("model", "exercise"),
    [
        (BATES, "european"),
        pytest.param(MODELS["BlackScholes"], "american", marks=pytest.mark.slow),
        pytest.param(MODELS["Merton"], "american", marks=pytest.mark.slow),
    ],
)
def test_vmap_gives_what_broadcasting_does(model, exercise):
    def price(spot, expiry):
        return jp.price(jp.Option(100.0, expiry, "put", exercise), jp.Market(spot, 0.04), model)

    spots, years = np.array([90.0, 100.0, 115.0]), np.array([0.02, 0.5, 2.0])
    assert_within(jax.vmap(price)(spots, years), price(spots, years), 1e-7)


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_chain_has_its_published_prices_and_greeks_in_its_own_shape(self):
        inputs = jp.Option(40.0, [[0.5]], ["call", "put"]), jp.Market(42.0, 0.1), jp.BlackScholes(0.2)
        prices, greeks = self.variant(jp.price)(*inputs), self.variant(jp.greeks)(*inputs)
        chex.assert_shape(jax.tree.leaves([prices, greeks]), (1, 2))
        assert_within(prices, [4.76, 0.81], 0.005)  # Hull, Options, Futures and Other Derivatives
        assert_within(greeks.delta, [0.7791, -0.2209], 5e-5)


@pytest.mark.slow
def test_an_exported_program_is_serialised_and_runs_again():
    inputs = (
        jp.Option(STRIKES, 1.0, ["put"] * 19),
        jp.Market(100.0, jp.Curve([1, 2], [0.03, 0.04])),
        MODELS["BlackScholes"],
    )
    for verb in (jp.price, jp.greeks):
        loaded = jax.export.deserialize(jax.export.export(jax.jit(verb))(*inputs).serialize())
        found, expected = loaded.call(*pickle.loads(pickle.dumps(inputs))), verb(*inputs)
        assert_within(jax.tree.leaves(found), jax.tree.leaves(expected), 1e-9)


@pytest.mark.slow
def test_an_option_on_a_future_is_blacks_and_its_rho_moves_only_the_discounting():
    found = jp.greeks(jp.Option(19.0, 0.75, "call"), jp.Market.future(19.0, 0.1), jp.BlackScholes(0.28))
    assert_within(found.price, 1.7011, 5e-5)  # Haug (2007), section 1.1.3
    assert_within(found.rho, -0.75 * found.price, 1e-12)
    put = jp.Option(STRIKES, 0.5, "put", "american")
    assert_within(
        jp.price(put, jp.Market.future(100, 0.04), BATES), jp.price(put, jp.Market(100, 0.04, 0.04), BATES), 1e-9
    )


def test_a_dividend_today_comes_after_an_americans_chance_to_exercise():
    market = jp.Market(100.0, MARKET.rate, dividends=jp.Dividends([0.0], [10.0]))
    assert jp.price(jp.Option(60.0, 0.1, "call", "american"), market, BATES) == 40
