import itertools

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from cases import BATES, assert_within, real_chain

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from calibration import calibrate, load_fit, read_chain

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
    calibrate(read_chain(table, dividends=dict.fromkeys(EX_DATES)), type(model)).save(tmp_path)
    fit = load_fit(tmp_path)
    assert_within(fit.market.dividends.amounts, PAYING.dividends.amounts, 0.02 * 1.2)
    assert abs(fit.borrow - 0.006) < 0.002 and fit.converged and [row["date"] for row in fit.dividends] == [*EX_DATES]
    assert "worth exercising" in (tmp_path / "report.html").read_text()

    # On the eve of the ex-date, the grid says which of the first expiry's calls are worth only their payoff.
    first, strikes = fit.early_calls[0], np.unique(table["strike"][table["expiry"] == "2025-02-28"])
    eve = jp.Market(100.0, 0.045, 0.006, jp.Dividends([0.0], [1.2]))
    kept = np.asarray(jp.price(jp.Option(strikes, 4.27 / 365, "call", "american"), eve, model))
    assert first["date"] == "2025-02-28" and first["strikes"] == strikes[kept <= 100 - strikes + 1e-9].tolist()


@pytest.mark.slow
@pytest.mark.optimised
def test_two_dividends_come_back_from_quantlibs_american_prices():
    paid = ql.DividendVector([peer.TODAY + 35, peer.TODAY + 126], [1.2, 1.2])
    engine = ql.FdBlackScholesVanillaEngine(peer.black_scholes_process(jp.Market(100.0, 0.05), 0.25), paid, 200, 200)
    rows = itertools.product([20, 50, 110, 200], np.arange(85, 116, 2.5), ["call", "put"])
    table = pd.DataFrame(rows, columns=["days", "strike", "kind"])
    fair = np.array([peer.option(row.strike, row.days, row.kind, engine, True).NPV() for row in table.itertuples()])
    table = table.assign(
        bid=(fair - 0.01).round(2).clip(0), ask=(fair + 0.01).round(2), spot=100.0, exercise="american"
    )
    fit = calibrate(read_chain(table, dividends=[35 / 365, 126 / 365]), jp.BlackScholes)
    assert_within(fit.market.dividends.amounts, 1.2, 0.02 * 1.2)


def test_a_step_in_the_forwards_suggests_the_flag_and_a_steady_yield_does_not(table):
    assert "between the expiries of 2025-02-14 and 2025-02-28" in " ".join(read_chain(table).warnings)
    steady = quotes_of(jp.Market(100.0, 0.045, 0.07), jp.BlackScholes(0.22), "american").assign(spot=100.0)
    assert "--dividend" not in " ".join(read_chain(steady).warnings)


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
def test_apples_november_dividend_is_too_small_for_its_spreads_to_show():
    with pytest.raises(jp.InputError, match="cannot determine the dividend of 2025-11-10"):
        read_chain(real_chain("yfinance_aapl*"), dividends=["2025-11-10"])
