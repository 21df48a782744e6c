import numpy as np
from cases import MARKET, MODELS, assert_within
from scipy.stats import poisson

import jaxopt_pricing as jp

STRIKES = np.linspace(60.0, 160.0, 21)


def test_merton_is_a_poisson_mixture_of_black_scholes_prices():
    model, counts = MODELS["Merton"], np.arange(25)[:, None]
    mean_jump = np.exp(model.jump_mean + model.jump_std**2 / 2)
    market = jp.Market(100 * mean_jump**counts * np.exp(-model.jump_rate * (mean_jump - 1)), 0.04, 0.01)
    option = jp.Option(STRIKES, 1.0, "call")
    each = jp.price(option, market, jp.BlackScholes(np.sqrt(model.vol**2 + counts * model.jump_std**2)))
    assert_within(jp.price(option, MARKET, model), (poisson.pmf(counts, model.jump_rate) * each).sum(axis=0), 1e-7)


def test_a_call_under_jump_to_ruin_is_black_scholes_at_a_higher_rate():
    option = jp.Option(STRIKES, 1.0, "call")  # Merton (1976), equation 17
    expected = jp.price(option, jp.Market(100.0, 0.04 + 0.1, 0.01), jp.BlackScholes(0.2))
    assert_within(jp.price(option, MARKET, jp.Merton(0.2, 0.1, -np.inf, 0.0)), expected, 1e-6)


def test_currency_option():
    # Haug (2007), section 1.1.5: a dollar rate of 6% and a euro rate of 8%.
    found = jp.price(jp.Option(1.6, 0.5, "call"), jp.Market(1.56, 0.06, dividend_yield=0.08), jp.BlackScholes(0.12))
    assert_within(found, 0.0291, 5e-5)
