import dataclasses
import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from browser import needs_chromium, on_a_phone
from cases import KEY, assert_within, real_chain

import jaxopt_pricing as jp
from calibration import calibrate, load_fit, read_chain
from calibration.readers.cells import Format
from calibration.readers.venues import VENUES
from calibration.results.clock import Clock
from calibration.synthetic import synthetic_quotes
from jaxopt_desk import risk
from jaxopt_desk.book.basis import Basis
from jaxopt_desk.book.matching import matched
from jaxopt_desk.positions.account import Account, dated

CLOCK = Clock(dt.datetime(2025, 9, 25, 16), VENUES["us"])
BOOK = """Symbol,Quantity,Cost,Notes
SPX 03/21/2025 5000.00 C,(10),150,
-SPX250620P4800,5,120,"<b>=1+1</b>"
SPX,20,4900,
SPXW  241220C05000000,3,10,
"""


def read(tmp_path, text):
    (path := tmp_path / "book.csv").write_text(text)
    account = Account.read(path, Format())
    ((rows, _),) = matched(account, {"SPY": Basis(None, None, "SPY", CLOCK)}, None, False).fitted.values()
    return dated(account.name, rows, CLOCK, "american", lambda years: 658.0 + 0 * years)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fit = calibrate(read_chain(synthetic_quotes(), underlying="SPX"), jp.BlackScholes)
    fit = dataclasses.replace(fit, market=jp.Market(5000.0, 0.04, 0.015))
    fit.save(directory := tmp_path_factory.mktemp("fit"))
    (directory / "book.csv").write_text(BOOK)
    return directory


@pytest.mark.parametrize(
    "text",
    [
        "symbol,quantity\nSPY251017C00670000,-1000\nSPY,50",
        'Positions as of today\n\nSymbol,Qty (Quantity),Price\n"SPY 10/17/2025 670.00 C","(1,000)",$3\nSPY,50,$658\n'
        "Cash & Cash Investments,--,--\nAccount Total,--,--\n\nPrices are delayed by a day",
        "Symbol,Description,Quantity,Type\n -SPY251017C670,SPY OCT 17 2025 $670 CALL,-1000,Margin\nSPY,ETF,50,Cash",
        "Ticker;Strike;Expiry;Type;Side;Contracts\nSPY;670,0;17.10.2025;C;Short;1.000\nSPY;;;Stock;Long;50",
        "strike,expiry,kind,position\n670,2025-10-17,call,-1000\n,,stock,50\nTotal,,,-950",
    ],
)
def test_positions_are_read_as_people_keep_them(tmp_path, text):
    book, notes = read(tmp_path, text)
    assert book[["product", "kind", "quantity", "multiplier"]].to_numpy().tolist() == [
        ["option", "call", -1000, 100],
        ["stock", "", 50, 1],
    ]
    assert book["strike"][0] == 670 and book["expiry"][0] == 22 / 365
    assert "Multipliers: 100 for option rows; 1 for stock rows." in notes


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("QQQ251017C00600000,1", "is on QQQ, but the fit is on SPY"),
        ("QQQ,1", "is on QQQ"),
        ("SPY251017C00670000,ten", "'ten' for quantity"),
        ("SPY 10/17/2025 670.00 C", "no quantity"),
        ("SPY Oct 670,1", "cannot be read"),
        ("SPY251017C00670000,1,660", "disagrees with its symbol"),
        ("QQQ Oct 660,1,660,2025-10-17,call", "is on QQQ"),
        (",1,660,2025-10-17", "no kind"),
        (",1,660,2025-10-17,call,600", "no knock"),
        ("SPY,1,,,,,7", "more cells"),
    ],
)
def test_a_row_that_cannot_be_used_is_named(tmp_path, row, words):
    with pytest.raises(jp.InputError, match=f"Line 4 of book.csv .*{words}"):
        read(tmp_path, f"symbol,quantity,strike,expiry,kind,barrier\nSPY,1\n\n{row}\n")


def test_the_totals_the_ladder_and_the_days_are_those_of_the_pricer(saved, run):
    found = json.loads(run("risk", saved / "book.csv", "--fit", saved, "--json", "--model-greeks"))
    fit, rows = load_fit(saved), pd.DataFrame(found["positions"])
    assert rows["status"].tolist() == ["live"] * 3 + ["expired"] and "line 5" in found["warnings"][0]
    assert_within(rows["expiry"][0], (65 - 7.5 / 24) / 365, 1e-9)  # in the morning, on summer time

    def greeks(spot=5000.0, vol=0.0, days=0):
        option = jp.Option([5000, 4800], rows["expiry"][:2].to_numpy() - days / 365, ["call", "put"])
        each = jp.greeks(option, jp.Market(spot, 0.04, 0.015), jp.BlackScholes(fit.model.vol + vol))
        sums = {
            name: np.dot(getattr(each, name), [-1000, 500])
            for name in ("price", "delta", "gamma", "vega", "theta", "rho")
        }
        return sums | {"value": sums.pop("price") + 20 * spot, "delta": sums["delta"] + 20}

    today = greeks()
    for name in today.keys() - {"price"}:
        assert_within([found["totals"][name], found["model_totals"].get(name, today["value"])], today[name], 1e-6)
    assert_within(found["ladder"]["pnl"][0][4], greeks(4500.0, 0.05)["value"] - today["value"], 1e-6)
    assert_within(found["decay"][-1]["value"], greeks(days=30)["value"], 1e-6)
    assert_within(sum(row["vega"] for row in found["vega_by_expiry"]), today["vega"], 1e-6)
    assert 1 < len(found["hedge"]) <= 4
    assert np.std(found["ladder"]["hedged_pnl"]) < 0.1 * np.std(found["ladder"]["pnl"])


@pytest.mark.slow
def test_a_book_is_marked_again_at_a_new_spot_and_date_and_its_profit_is_explained(saved, run):
    flags = "--fit", saved, "--json", "--days", "5", "--spot-moves", "2%"
    before = json.loads(run("risk", saved / "book.csv", *flags))
    marked = json.loads(run("risk", saved / "book.csv", *flags, "--spot", 5100, "--since", saved))
    parts = marked["explained"]["totals"]
    assert_within(
        [parts["change"], marked["totals"]["value"] - before["totals"]["value"]], before["ladder"]["pnl"][1][2], 1e-5
    )
    assert_within(parts["delta"], 100 * before["totals"]["delta"], 1e-6)
    assert abs(parts["unexplained"]) < 0.02 * abs(parts["change"]) and abs(parts["vega"]) < 1e-6
    later = json.loads(run("risk", saved / "book.csv", *flags, "--date", "2025-01-20"))
    assert_within(later["totals"]["value"], before["decay"][1]["value"], 1e-5)
    assert "after --date" in run("risk", saved / "book.csv", *flags, "--date", "2025-01-10", status=2)


@pytest.mark.slow
def test_under_a_smile_the_ladder_moves_implied_vols_and_the_hedge_covers_the_skew_and_the_term_structure():
    fit = calibrate(read_chain(synthetic_quotes()), jp.Bates)
    book = pd.DataFrame(
        {"strike": [4400.0, 5300], "expiry": [0.2, 0.9], "kind": ["put", "call"], "quantity": [-90, 40]}
    )
    found, option = risk(book, fit), jp.Option(*(book[name].to_numpy() for name in ("strike", "expiry", "kind")))
    stressed = jp.price(option, fit.market, jp.BlackScholes(fit.vol(option.strike, option.expiry) + 0.05))
    assert_within(found.ladder.loc[0.0, 0.05], stressed @ np.array([-90.0, 40]) - found.totals["value"], 1e-4)
    assert found.scenarios["hedged_pnl"].abs().max() < 0.2 * found.scenarios["pnl"].abs().max()


def test_on_a_curve_of_futures_cash_delta_uses_each_positions_own_future(saved):
    fit = load_fit(saved)
    curve = dataclasses.replace(jp.Market.future(5000.0, 0.04), dividend_yield=jp.Curve([0.1, 1.0], [0.0, -0.2]))
    book = pd.DataFrame({"strike": [6000.0], "expiry": [1.0], "kind": "call", "quantity": 1})
    totals = risk(book, dataclasses.replace(fit, market=curve)).totals
    assert_within(totals["cash_delta"], totals["delta"] * 5000 * np.exp(0.2), 1e-6)


def test_the_hedged_ladder_is_that_of_the_book_with_the_hedge_in_it(saved):
    book = pd.DataFrame(
        {"strike": [5100.0, 4500], "expiry": [0.4, 0.9], "kind": ["call", "put"], "quantity": [-40, -25]}
    )
    found = risk(book, saved)
    both = pd.concat([book, found.hedge[["product", *book]]])
    assert_within(risk(both, saved).ladder, found.hedged_ladder, 1e-5)


@pytest.mark.slow
def test_barriers_and_asians_have_their_own_prices(saved):
    terms = {"barrier": [4600, None], "knock": ["Down & Out", None], "dates": [None, 6], "average": [None, "geometric"]}
    found = risk(pd.DataFrame({"strike": 5000, "expiry": "6m", "kind": "call", "quantity": 2} | terms), saved)
    contracts = (
        jp.BarrierOption(5000, 0.5, "call", 4600, "down-and-out"),
        jp.AsianOption(5000, 0.5, "call", 6, "geometric"),
    )
    fit = load_fit(saved)
    assert_within(
        found.positions["value"], [2 * jp.price(each, fit.market, fit.model, key=KEY) for each in contracts], 1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {"dates": 6, "average": "geometric"},
        {"dates": 6, "barrier": 4600, "knock": "down-and-out"},
        {"exercise": "bermudan:6"},
    ],
    ids=["Asians", "barriers", "Bermudans"],
)
def test_two_contracts_with_as_many_dates_age_as_each_does_alone(saved, terms):
    book = pd.DataFrame({"strike": [5000, 5100], "expiry": ["20d", "1y"], "kind": "put", "quantity": 1} | terms)
    both, *each = (risk(rows, saved).decay["value"] for rows in (book, book[:1], book[1:]))
    assert_within(both, sum(each), 0.1)


@needs_chromium
@pytest.mark.slow
def test_the_page_fits_a_phone_and_keeps_text_as_text(saved, run, tmp_path):
    (tmp_path / "book.csv").write_text(BOOK.replace("Notes", "<img src=x>"))
    assert "Gamma for 1%" in run("risk", tmp_path / "book.csv", "--fit", saved, "--out", tmp_path)
    width, pictures, text = on_a_phone(tmp_path / "risk.html")
    assert width <= 375 and len(pictures) == 3 and "<img src=x>" in text and "expired" in text
    assert len(pd.read_csv(tmp_path / "risk.csv")) == 4


@pytest.mark.slow
def test_a_term_model_ages_past_its_periods_and_moves():
    model = jp.TermBates([0.1, 1.0], 0.04, 2.0, 0.05, [0.9, 0.5], -0.6, 0.5, -0.1, 0.1, moves=jp.Moves([0.05], [0.2]))
    put, market = jp.Option([95.0, 110.0], 0.5, "put", "american"), jp.Market(100.0, 0.05)
    later = jp.Bates(0.04, 2.0, 0.05, 0.5, -0.6, 0.5, -0.1, 0.1)
    assert_within(jp.price(put, market, model.aged(0.2)), jp.price(put, market, later), 2e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_real_american_book_has_the_fits_prices_and_is_hedged():
    fit = calibrate(read_chain(real_chain("yfinance_aapl*")), jp.Bates)
    quotes = fit.to_frame().query("used and mid > 2")[::7]
    found = risk(quotes[["symbol"]].assign(quantity=-1), fit)
    assert_within(found.positions["value"], -100 * quotes["model_price"], 1.0)
    assert np.std(found.hedged_ladder.to_numpy()) < 0.2 * np.std(found.ladder.to_numpy())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_theta_on_a_curve_whose_points_are_the_periods_ends_is_the_change_in_price():
    model = jp.TermBates([0.05, 0.1], 0.04, 2.0, 0.05, [0.9, 0.5], -0.6, 0.5, -0.1, 0.1)
    put = jp.Option([98.0, 103.0], 0.1, "put", "american")
    market = jp.Market(100.0, 0.05, jp.Curve([0.05, 0.1], [-0.08, -0.02]))
    sooner, today = (jp.price(put.aged(years), market, model.aged(years)) for years in (5e-4, 0.0))
    np.testing.assert_allclose(jp.greeks(put, market, model, only="theta").theta, (sooner - today) / 5e-4, rtol=0.02)
