import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from cases import BATES, KEY, MARKET, MODELS, assert_within, by_name, inputs_of, reference_cases, value_of

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from examples import autocallable_hedge, variance_swap

FLAT = jp.BlackScholes(0.25)
KNOCKS = np.array(["down-and-out", "down-and-in", "up-and-out", "up-and-in"])
BARRIERS = jp.BarrierOption(100.0, 0.5, ["call", "put", "call", "put"], [90, 85, 125, 110], KNOCKS, [2, 0, 1, 3])
CURVES = jp.Curve([0.2, 1.0], [0.03, 0.05]), jp.Curve([0.3, 1.0], [0.02, 0.01])
WITH_DIVIDENDS = jp.Market(100.0, *CURVES, jp.Dividends([0.1, 0.35], [1.5, 1.5]))
TERM = jp.TermBates(
    [0.2, 1.0], 0.04, 2.0, 0.05, [0.8, 0.4], -0.6, [2.0, 0.5], -0.05, 0.1, [0.7, 1.3], jp.Moves([0.15], [0.08])
)
SLOW = pytest.mark.slow


@pytest.mark.parametrize("model", ["BlackScholes", "Bates", pytest.param("Heston", marks=SLOW)])
def test_reference_prices_of_contracts(model):
    cases = [case for case in reference_cases("contracts") if case["model"] == model]
    assert cases
    for case in cases:
        assert_within(jp.price(*inputs_of(case), key=KEY), case["price"], case["tolerance"])


def test_the_barrier_formulas_match_quantlib_on_random_contracts():
    random = np.random.default_rng(0)
    strike, rebate, distance = (random.uniform(*ends, 64) for ends in [(70, 130), (0, 3), (0.01, 0.3)])
    kinds, ways, days = random.choice(["call", "put"], 64), random.integers(0, 4, 64), random.integers(1, 900, 64)
    barrier = 100 * np.exp(np.where(ways < 2, -distance, distance))
    engine, expected = ql.AnalyticBarrierEngine(peer.black_scholes_process(MARKET, 0.25)), []
    for terms in zip(strike, days, kinds, barrier, KNOCKS[ways], rebate, strict=True):
        expected.append(peer.barrier(*terms, engine).NPV())
    option = jp.BarrierOption(strike, days / 365, kinds, barrier, KNOCKS[ways], rebate)
    assert_within(jp.price(option, MARKET, FLAT), expected, 1e-9)


@pytest.mark.parametrize("method", [jp.ClosedForm(), jp.FourierGrid()], ids=lambda method: method.name)
@pytest.mark.slow
def test_a_crossed_barrier_is_its_rebate_or_the_plain_option(method):
    crossed = jp.BarrierOption(100.0, 0.5, "call", [105, 100, 100, 95], KNOCKS, 2.0)
    plain = jp.price(jp.Option(100.0, 0.5, "call"), MARKET, FLAT)
    assert_within(jp.price(crossed, MARKET, FLAT, method), [2, plain, 2, plain], 1e-7)


def test_the_grid_matches_the_barrier_formulas():
    assert_within(jp.price(BARRIERS, MARKET, FLAT, jp.FourierGrid()), jp.price(BARRIERS, MARKET, FLAT), 0.01)


@SLOW
def test_the_grids_barrier_greeks_match_the_formulas():
    exact, found = (by_name(jp.greeks(BARRIERS, MARKET, FLAT, method)) for method in (None, jp.FourierGrid()))
    for name, value in exact.items():
        assert_within(found[name], value, 0.01 * np.abs(value).max())


@SLOW
@pytest.mark.parametrize(
    ("model", "market", "dates"),
    [(TERM, WITH_DIVIDENDS, None), (MODELS["VarianceGamma"], jp.Market.future(100.0, 0.04), 6)],
    ids=["TermBates with dividends", "VarianceGamma on dates"],
)
def test_barriers_on_the_grid_agree_with_simulation(model, market, dates):
    option = dataclasses.replace(BARRIERS, dates=dates)
    found = jp.estimate(option, market, model, jp.MonteCarlo(60_000), key=KEY)
    assert_within(jp.price(option, market, model), found.price, 4 * found.stderr)


def test_digital_greeks_by_fourier_match_the_formula():
    option = jp.DigitalOption([80.0, 100.0, 120.0], 0.5, ["put", "call", "call"])
    exact, found = (by_name(jp.greeks(option, MARKET, FLAT, method)) for method in (None, jp.Fourier()))
    for name, value in exact.items():
        assert_within(found[name], value, 1e-5 * np.abs(value).max())


@pytest.mark.slow
def test_a_digital_with_dividends_is_the_slope_of_a_put():
    puts = jp.price(jp.Option([94.5, 95.5], 0.5, "put"), WITH_DIVIDENDS, FLAT)
    assert_within(jp.price(jp.DigitalOption(95.0, 0.5, "put"), WITH_DIVIDENDS, FLAT), puts[1] - puts[0], 5e-4)


@pytest.mark.slow
def test_an_arithmetic_asian_is_precise_and_matches_quantlib():
    call, model = jp.AsianOption(100.0, 360 / 365, "call", 12), jp.BlackScholes(0.3)
    found = jp.estimate(call, MARKET, model, jp.MonteCarlo(200_000), key=KEY)
    exact = peer.asian(100.0, 30, 12, ql.ChoiAsianEngine(peer.black_scholes_process(MARKET, 0.3))).NPV()
    assert found.stderr < 0.003
    assert_within(found.price, exact, 4 * found.stderr)


@pytest.mark.slow
def test_an_asian_part_way_is_a_smaller_one_at_another_strike():
    seasoned = jp.AsianOption(100.0, 0.5, "call", 6, past_dates=6, past_average=104.0)
    found, fresh = (
        jp.estimate(each, MARKET, FLAT, key=KEY) for each in (seasoned, jp.AsianOption(96.0, 0.5, "call", 6))
    )
    assert_within(found.price, fresh.price / 2, found.stderr)


@SLOW
def test_an_asians_last_fixing_may_come_before_its_payment():
    for case in reference_cases("last_fixing"):
        assert_within(value_of(case), case["price"], case["tolerance"])


@SLOW
@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_an_asian_whose_fixings_are_all_past_is_its_discounted_payment(average):
    fixed = jp.AsianOption(100.0, 0.5, ["call", "put"], 0, average, past_dates=12, past_average=104.0)
    assert_within(jp.price(fixed, MARKET, FLAT, key=KEY), [4 * np.exp(-0.02), 0], 1e-9)


def test_an_asian_ages_past_its_fixings_at_todays_spot():
    aged = jp.AsianOption(100.0, 1.0, "call", 4, "geometric").aged(0.6)
    same = jp.AsianOption(100.0, 0.4, "call", 2, "geometric", past_dates=2, past_average=100.0, next_date=0.15)
    assert_within(jp.price(aged, MARKET, FLAT), jp.price(same, MARKET, FLAT), 1e-9)


@SLOW
def test_a_geometric_asian_by_fourier_agrees_with_its_payoff_on_paths():
    call = jp.PathOption(lambda spots: jnp.maximum(jnp.exp(jnp.log(spots).mean()) - 100, 0), np.arange(1, 7) / 12)
    found = jp.estimate(call, MARKET, TERM, key=KEY)
    assert_within(
        jp.price(jp.AsianOption(100.0, 0.5, "call", 6, "geometric"), MARKET, TERM), found.price, 4 * found.stderr
    )


@pytest.mark.slow
def test_the_greeks_of_a_payoff_that_jumps_are_right_to_their_standard_errors():
    found = jp.greeks(jp.PathOption(lambda spots: spots[-1] > 105, [0.5]), MARKET, FLAT, key=KEY)
    exact, errors = by_name(jp.greeks(jp.DigitalOption(105.0, 0.5, "call"), MARKET, FLAT)), by_name(found.stderr)
    for name, value in by_name(found).items():
        assert_within(value, exact[name], 4 * errors[name])
    assert errors["delta"] < 0.02 * exact["delta"]


@pytest.mark.slow
def test_a_barriers_gradient_under_jit_and_vmap_is_its_delta():
    def price(spot):
        return jp.price(BARRIERS, jp.Market(spot, 0.04, 0.01), FLAT).sum()

    assert_within(
        jax.jit(jax.vmap(jax.grad(price)))(jnp.full(2, 100.0)), jp.greeks(BARRIERS, MARKET, FLAT).delta.sum(), 1e-9
    )


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: jp.price(BARRIERS, MARKET, BATES, jp.Binomial()), "Methods that can: FourierGrid, MonteCarlo"),
        (lambda: jp.PathOption(lambda spots: spots[:2], [1, 2, 3]), "one amount, or one for each time"),
        (lambda: jp.PathOption(lambda spots: max(spots[0], 1), [1]), "jax.numpy"),
        (lambda: jp.BarrierOption(100, 1, "call", 90, "down"), "down-and-out"),
        (lambda: jp.AsianOption(100, 1, "call", 6, past_dates=2), "past_average"),
    ],
)
def test_a_mistake_gets_a_plain_message(attempt, words):
    with pytest.raises(jp.InputError, match=words):
        attempt()


@SLOW
@pytest.mark.exhaustive
def test_the_strip_replicates_a_variance_swap_but_for_the_jumps():
    (plain, plain_error, plain_strip), (swap, error, strip) = variance_swap.main()
    assert_within(plain, plain_strip, 4 * plain_error)
    rate, mean, std = 0.5, -0.1, 0.15
    missed = rate * (mean**2 + std**2 - 2 * (np.exp(mean + std**2 / 2) - 1 - mean))
    assert_within(swap, strip + missed, 4 * error)


@SLOW
@pytest.mark.exhaustive
def test_listed_options_hedge_an_autocallable():
    change, hedge = autocallable_hedge.main()
    assert change < 0 and abs(hedge / change - 1) < 0.2
