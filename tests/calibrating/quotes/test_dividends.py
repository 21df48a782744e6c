import itertools
import re

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from cases import BATES, assert_within, real_chain
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from calibration import calibrate, load_fit, read_chain
from calibration.quotes.carry import Forwards, carries
from calibration.quotes.dividends import Schedule
from calibration.quotes.finding import Steps, search

DAYS = np.array([16, 30, 44, 65, 93, 156, 247])[:, None]
PAYING = jp.Market(100.0, 0.045, 0.006, jp.Dividends([39.73 / 365, 130.73 / 365, 221.73 / 365], [1.2, 1.2, 1.3]))
EX_DATES = "2025-02-24", "2025-05-26", "2025-08-25"


def quotes_of(market, model, exercise):
    """Synthetic quotes, a penny wide."""
    strikes, kinds = (
        np.round(100 * np.exp(0.22 * np.sqrt(DAYS / 365) * np.linspace(-2.2, 1.6, 15)), 1),
        [[["call"]], [["put"]]],
    )
    fair = np.asarray(jp.price(jp.Option(strikes, DAYS / 365, kinds, exercise), market, model))
    columns = {
        "expiry": np.datetime64("2025-01-15") + DAYS.astype("timedelta64[D]"),
        "strike": strikes,
        "kind": kinds,
        "bid": np.floor(100 * fair) / 100,
    }
    table = pd.DataFrame({name: np.broadcast_to(column, fair.shape).ravel() for name, column in columns.items()})
    return table.assign(ask=table["bid"] + 0.01, date="2025-01-15", exercise=exercise)


@pytest.fixture(scope="module")
def table():
    return quotes_of(PAYING, jp.BlackScholes(0.22), "american").assign(spot=100.0)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jp.BlackScholes(0.22), BATES], ids=["flat", "Bates"])
@pytest.mark.exhaustive
def test_amounts_and_borrow_come_back_from_american_quotes(model, tmp_path):
    table = quotes_of(PAYING, model, "american").assign(spot=100.0)
    # One American chain settles only the rate less the borrow.
    calibrate(read_chain(table, rate=0.045, dividends=dict.fromkeys(EX_DATES)), type(model)).save(tmp_path)
    fit = load_fit(tmp_path)
    assert_within(fit.market.dividends.amounts, PAYING.dividends.amounts, 0.02 * 1.2)
    assert abs(fit.borrow - 0.006) < 0.002 and fit.converged and [row["date"] for row in fit.dividends] == [*EX_DATES]
    assert "worth exercising" in (tmp_path / "report.html").read_text()

    # On the eve of the ex-date, the grid says which of the first expiry's calls are worth only their payoff.
    first, strikes = fit.early_calls[0], np.unique(table["strike"][table["expiry"] == "2025-02-28"])
    eve = jp.Market(100.0, 0.045, 0.006, jp.Dividends([0.0], [1.2]))
    kept = np.asarray(jp.price(jp.Option(strikes, 4.27 / 365, "call", "american"), eve, model))
    assert first["date"] == "2025-02-28" and first["strikes"] == strikes[kept <= 100 - strikes + 1e-9].tolist()


def quantlib_quotes(days, ex_days, amount, rate):
    paid = ql.DividendVector([peer.TODAY + day for day in ex_days], [amount] * len(ex_days))
    engine = ql.FdBlackScholesVanillaEngine(peer.black_scholes_process(jp.Market(100.0, rate), 0.25), paid, 200, 200)
    rows = itertools.product(days, np.arange(85, 116, 2.5), ["call", "put"])
    table = pd.DataFrame(rows, columns=["days", "strike", "kind"])
    fair = np.array([peer.option(row.strike, row.days, row.kind, engine, True).NPV() for row in table.itertuples()])
    bid, ask = (fair - 0.01).round(2).clip(0), (fair + 0.01).round(2)
    return table.assign(bid=bid, ask=ask, spot=100.0, exercise="american"), engine


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("dates", [[35 / 365, 126 / 365], None], ids=["given", "found"])
def test_two_dividends_come_back_from_quantlibs_american_prices(dates):
    table = quantlib_quotes([20, 50, 110, 200], [35, 126], 1.2, 0.05)[0]
    fit = calibrate(read_chain(table, dividends=dates), jp.BlackScholes)
    assert_within(fit.market.dividends.amounts, [1.2, 1.2], 0.02 * 1.2)
    assert_within(365 * fit.market.dividends.times, [35, 126], 2.01)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("days", [[4, 11, 18, 32, 60, 100], [18, 46, 81]], ids=["in a gap", "first"])
def test_with_no_flags_a_call_that_spans_a_dividend_has_quantlibs_greeks(days):
    table, engine = quantlib_quotes(days, [14], 1.0, 0.04)
    fit, call = calibrate(read_chain(table), jp.BlackScholes), peer.option(100.0, 18, "call", engine, True)
    found, (paid,) = fit.greeks(jp.Option(100.0, 18 / 365, "call", "american")), fit.dividends
    assert_within([365 * paid["time"], paid["amount"], fit.market.rate.rates[-1]], [14, 1.0, 0.04], [1.01, 0.03, 0.002])
    assert fit.market.spot == 100 and paid["found"]
    np.testing.assert_allclose([found.gamma, found.theta], [call.gamma(), call.theta()], rtol=0.04)


def test_steps_in_the_forwards_are_dividends_and_a_steady_yield_is_not(table):
    found = read_chain(table).market.dividends
    assert_within([found.times, found.amounts], [PAYING.dividends.times, PAYING.dividends.amounts], [[2 / 365], [0.08]])
    steady = read_chain(quotes_of(jp.Market(100.0, 0.045, 0.07), jp.BlackScholes(0.22), "american").assign(spot=100.0))
    assert steady.market.dividends is None and abs(steady.market.rate.rates[-1] - 0.045) < 0.002


@given(st.integers(2, 90), st.sampled_from([0.0, 0.004, 0.01, 0.02]), st.sampled_from([0.0, 0.05]), st.integers(0, 99))
def test_a_quarterly_series_is_found_through_noise_and_none_is_invented(first, share, borrow, seed):
    time = np.array([0, 1, 8, 15, 22, 29, 36, 64, 92, 127, 155, 183, 246, 337, 428, 610]) / 365
    paid = np.arange(first - 0.3, 610, 91) / 365
    level = 1 - share * (paid <= time[:, None]) @ np.exp(-(0.04 - borrow) * paid)
    noise = 1e-4 * (1 + 3 * time)
    level *= 100 * np.exp((0.04 - borrow) * time + noise * np.random.default_rng(seed).standard_normal(len(time)))
    forwards, days = Forwards(time, level, noise, 0.04 + 0 * time, np.nan, 1.0), (np.arange(1, 611) - 0.3) / 365
    search([steps := Steps(forwards, Schedule(), days)], lambda ties: [each[len(each) // 2] for each in ties.values()])
    (carry,) = carries([forwards.muted(steps.is_astray)], [schedule := steps.schedule])
    assert bool(len(schedule.times)) == bool(share) and abs(carry.borrow[0] - borrow) < 0.006
    assert_within(carry.amounts[0, :2], 100 * share, 0.12)


def test_a_stale_spot_gives_way_to_the_quotes_unless_the_user_gave_it():
    path = real_chain("../exports/harder/stale_spot.csv")
    chain = read_chain(path)
    assert_within([chain.spot, chain.market.rate.rates[-1]], [250.0, 0.04], [0.02, 0.002])
    assert chain.market.dividends is None and "247.75, is out of step" in " ".join(chain.notes)
    assert read_chain(path, spot=249.9).spot == 249.9


@pytest.mark.slow
def test_a_lone_chain_that_cannot_settle_its_rate_says_how_far_the_greeks_could_be_out():
    (warning,) = read_chain(real_chain("nvda*")).warnings
    assert re.search(r"out by 0\.0\d+ in delta, [\d.]+% in gamma and [\d.]+% in theta", warning)


@pytest.mark.parametrize(
    ("dividends", "message"),
    [
        ({"2025-01-10": 1.0}, "before the quote date"),
        (["2026-01-10"], "no later expiry"),
        (["2025-02-24", "2025-02-25"], "no expiry lies between"),
        (["2025-02-05"], "the forwards put it at"),
        ({"soon": 1.0}, "needs a date"),
        ({"40d": -1.0}, "must not be negative"),
    ],
)
def test_a_dividend_that_cannot_be_used_gets_a_plain_message(table, dividends, message):
    with pytest.raises(jp.InputError, match=message):
        read_chain(table, dividends=dividends)


@pytest.mark.slow
def test_each_expiry_is_on_its_own_future_and_the_fit_saves_loads_and_prices(tmp_path):
    levels, model = 104 - 14 * DAYS / 365, jp.BlackScholes(0.3)
    table = quotes_of(jp.Market.future(levels, 0.05), model, "american")
    calibrate(read_chain(table, future=True, rate=0.05), jp.BlackScholes).save(tmp_path)
    fit, calls = load_fit(tmp_path), jp.Option(85.0, DAYS / 365, "call", "american")
    assert_within(jp.price(calls, fit.market, fit.model), jp.price(calls, jp.Market.future(levels, 0.05), model), 0.005)
    with pytest.raises(jp.InputError, match="pays no dividends"):
        read_chain(table, future=True, dividends={"40d": 1.0})


@pytest.mark.slow
def test_apples_november_dividend_is_found_within_a_week():
    paid = read_chain(real_chain("yfinance_aapl*")).market.dividends
    assert_within([365 * paid.times[0], paid.amounts[0]], [45, 0.26], [7, 0.1])
