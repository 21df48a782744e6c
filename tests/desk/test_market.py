"""The run over many underlyings."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from cases import BATES, MARKET, assert_within, real_chain
from scipy.stats import norm

import jaxopt_pricing as jp
from calibration import calibrate, calibrate_many, load_fit, read_chain
from calibration.fitting import american
from calibration.fitting.term.start import activity, weekday_of
from calibration.readers.carry import read_carry
from calibration.readers.cells import Format
from calibration.report.folders import name_for
from calibration.results.next_event import next_event
from calibration.runs.dates import Request
from calibration.runs.underlyings import Run
from jaxopt_pricing.batches import device, gathering


def quotes_of(ticker, rate=0.04, vol=0.25, date="2025-01-15", **columns):
    """Synthetic and European, with a dividend of 1 on 20 February."""
    days = pd.to_datetime(["2025-01-24", "2025-02-07", "2025-02-28", "2025-03-21", "2025-04-17"])
    table = pd.MultiIndex.from_product([days, np.arange(90, 111, 2), [1, -1]]).to_frame(
        False, ["expiry", "strike", "sign"]
    )
    years, sign = (table["expiry"] - pd.Timestamp(date)).dt.days / 365, table.pop("sign")
    forward, std = (100 - (table["expiry"] > "2025-02-20")) * np.exp(rate * years), vol * np.sqrt(years)
    d1 = np.log(forward / table["strike"]) / std + std / 2
    fair = (
        sign * np.exp(-rate * years) * (forward * norm.cdf(sign * d1) - table["strike"] * norm.cdf(sign * (d1 - std)))
    )
    table = table.assign(kind=np.where(sign > 0, "call", "put"), bid=(fair - 0.02).clip(0), ask=fair + 0.02)
    return table.assign(underlying=ticker, spot=100.0, date=date, exercise="european", **columns)


def test_each_currency_has_one_curve_which_serves_a_name_that_has_no_pairs():
    calls = quotes_of("CALLS", currency="USD").query("kind == 'call'")
    market = [quotes_of("A", currency="USD"), calls, *(quotes_of(name, 0.02, currency="EUR") for name in "BC")]
    found = calibrate_many(pd.concat(market), jp.BlackScholes).to_frame().set_index("underlying")
    assert_within(found["rate"], [0.04, 0.02, 0.02, 0.04], 3e-4)
    assert_within(found.loc["A", ["atm_vol_30d", "next_dividend", "borrow"]], [0.25, 1.0, 0.0], [1e-3, 0.01, 1e-3])


def test_a_run_saves_as_it_goes_resumes_refits_and_sets_a_failure_aside(tmp_path):
    market, stages = pd.concat(map(quotes_of, ["BRK/B", "BRK_B", "=X"])), []

    def note(stage):
        if "finished" in stage:
            assert (tmp_path / name_for(stage.partition(":")[0]) / "fit.json").exists()
        stages.append(stage)

    calibrate_many(market, jp.BlackScholes, out=tmp_path, progress=note)
    (tmp_path / "BRK_B/fit.json").unlink()
    calibrate_many(market, jp.BlackScholes, out=tmp_path, progress=note)
    assert [sum(word in stage for stage in stages) for word in ("Fitting", "finished")] == [4, 6]
    assert [load_fit(tmp_path / name).underlying for name in ("BRK%2FB", "BRK_B")] == ["BRK/B", "BRK_B"]
    assert "'=X" in (tmp_path / "summary.csv").read_text() and not list(tmp_path.glob("*/report.html"))

    later = [quotes_of(name, vol=0.3, date="2025-01-16") for name in ("BRK/B", "BRK_B", "NEW")]
    later[1]["bid"] = 0.0
    found = calibrate_many(pd.concat(later), jp.BlackScholes, out=tmp_path, start=tmp_path)
    assert list(found.failures) == ["BRK_B"] and abs(load_fit(tmp_path / "BRK%2FB").model.vol - 0.3) < 1e-3
    assert sorted(path.name for path in (tmp_path / "BRK_B").iterdir()) == ["stale-chain.csv", "stale-fit.json"]
    assert "BRK_B could not be fitted" in (tmp_path / "summary.html").read_text()


def test_the_command_takes_known_dividends_by_ticker(run, tmp_path):
    pd.concat(map(quotes_of, ["A", "BRK.B"])).to_csv(market := tmp_path / "market.csv", index=False)
    rows = [
        "Underlying;Date;Kind;Amount",
        "brk/b;20.02.2025;Dividend;0,99",
        "A;01.12.2024;dividend;1,0",
        "A;2025-02-01;event;",
    ]
    (carry := tmp_path / "carry.csv").write_text("\n".join(rows))
    lines = run("calibrate", market, "--underlying", "all", "--model", "bs", "--carry", carry, "--json").splitlines()
    paid = {fit["underlying"]: fit["dividends"][0] for fit in map(json.loads, lines)}
    assert (paid["BRK.B"]["date"], paid["BRK.B"]["amount"], paid["A"]["found"]) == ("2025-02-20", 0.99, True)


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("A,soon,dividend,1", "no date"),
        ("A,2025-02-20,split,2", "neither"),
        ("A,2025-02-20,dividend,lots", "no number"),
    ],
)
def test_a_bad_row_of_carry_is_named(row, fault, tmp_path):
    (path := tmp_path / "carry.csv").write_text(f"underlying,date,kind,amount\nB,2025-03-03,event,\n{row}\n")
    with pytest.raises(jp.InputError, match=f"Line 3 of carry.csv .*{fault}"):
        read_carry(path, Format())


def test_a_vol_sheets_wings_have_a_delta_of_25():
    fit = calibrate(read_chain(quotes_of("A")), jp.BlackScholes)
    fit = dataclasses.replace(fit, model=jp.Heston(0.04, 2.0, 0.06, 0.6, -0.7))
    sheet = fit.vol_sheet(["1y", 0.25])
    for sign in (1, -1):
        vols = sheet["atm_vol"] + sheet["butterfly"] + sign * sheet["risk_reversal"] / 2
        std = vols * np.sqrt(sheet["expiry"])
        assert_within(
            fit.vol(sheet["forward"] * np.exp(std**2 / 2 - sign * std * norm.ppf(0.25)), sheet["expiry"]), vols, 1e-6
        )
    year, quarter = sheet["atm_vol"] ** 2 * sheet["expiry"]
    assert_within(sheet["forward_vol"] ** 2, [(year - quarter) / 0.75, quarter / 0.25], 1e-9)
    assert_within(sheet["variance_swap_vol"]["1y"] ** 2, 0.06 - 0.02 * (1 - np.exp(-2)) / 2, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pattern", ["cboe_spx_2011-01-24*", pytest.param("cboe_spx_2020*", marks=pytest.mark.exhaustive)]
)
def test_the_variance_swap_is_what_cboes_vix_formula_gives(pattern):
    fit = calibrate(chain := read_chain(real_chain(pattern)))
    quotes = chain.to_frame().query("bid > 0 and ask > 0")
    quotes = quotes[quotes["expiry"] == min(quotes["expiry"], key=lambda years: abs(365 * years - 30))]
    (years, forward, discount), mids = (
        quotes.iloc[0][["expiry", "forward", "discount"]],
        quotes.pivot_table("mid", "strike", "kind"),
    )
    strikes = mids.index.to_numpy()
    central = strikes[strikes <= forward].max()
    prices = mids["put"].where(strikes < central, mids["call"].where(strikes > central, mids.mean(axis=1))).dropna()
    strip = np.sum(np.gradient(prices.index) / prices.index**2 * prices) / discount
    # Cboe stops at the last bid, and a swap does not. In a crash, the strikes beyond are worth several points.
    for kind, end, reach in [("put", prices.index[0], -4.0), ("call", prices.index[-1], 2.0)]:
        beyond = end * np.exp(np.linspace(0.0, reach, 200))
        values = np.asarray(jp.price(jp.Option(beyond, years, kind), fit.market, fit.model))
        strip += abs(np.trapezoid(values / beyond**2, beyond)) / discount
    vix = np.sqrt((2 * strip - (forward / central - 1) ** 2) / years)
    assert_within(fit.vol_sheet([years])["variance_swap_vol"], vix, 0.02 * vix)


@pytest.mark.slow
@pytest.mark.optimised
def test_ten_real_names_are_american_on_one_curve_with_their_own_dividends():
    run = Run(Request.of({}), jp.BlackScholes, None, None, False)
    chains = {
        name: each.chain for name, each in run._prepared(run._read([real_chain("../market/*.parquet")]), False).items()
    }
    (curve,) = {chain._screened.given.curve for chain in chains.values()}
    assert_within(curve.at(np.array([0.1, 2.0])), 0.042, 0.003)
    assert {chain.exercise for chain in chains.values()} == {"american"} and abs(chains["SPY"].spot - 699.6) < 0.15
    # The days to each one's next ex-date on its usual calendar, and its usual amount.
    declared = {"AAPL": (25, 0.26), "BAC": (50, 0.28), "GS": (46, 4.5), "JNJ": (40, 1.3), "MSFT": (35, 0.91)}
    declared |= {"QQQ": (67, 0.73), "SPY": (63, 1.8), "XOM": (29, 1.03)}
    assert {name for name, chain in chains.items() if chain.market.dividends is not None} == set(declared)
    for name, expected in declared.items():
        paid = chains[name].market.dividends
        assert_within([365 * paid.times[0], paid.amounts[0]], expected, [10, 0.002 * chains[name].spot])


def test_with_an_accelerators_blocks_the_names_are_fitted_in_one_batch(monkeypatch):
    sizes, run, vols = [], gathering.Gathered.run, {"A": 0.2, "B": 0.3, "C": 0.4}
    monkeypatch.setattr(gathering.Gathered, "run", lambda self, calls: sizes.append(len(calls)) or run(self, calls))
    monkeypatch.setattr(device, "has_wide_blocks", lambda: True)
    monkeypatch.setattr(device, "fitting_in_block", lambda _: 4)
    market = [quotes_of(name, vol=vol) for name, vol in vols.items()] + [quotes_of("BAD").assign(bid=0.0)]
    found = calibrate_many(pd.concat(market), jp.BlackScholes)
    assert sizes == [3] and list(found.failures) == ["BAD"]
    assert_within([fit.model.vol for fit in found.fits.values()], list(vols.values()), 1e-3)


@pytest.mark.slow
def test_an_events_implied_move_is_the_same_whether_a_move_or_a_faster_clock_holds_it():
    fit = calibrate(read_chain(quotes_of("A")), jp.BlackScholes)
    ends = np.array([row["expiry"] for row in fit.expiries])
    pace, none = activity(ends, weekday_of(pd.Timestamp(fit.quote_time))), jp.Moves([0.01], [0.0])
    extra = (np.arange(5) == 1) * 0.05**2 / 0.25**2 / (ends[1] - ends[0])
    move = {"time": 0.04, "size": 0.1, "up": 0.5, "is_event": False}

    def event(speed, *moves):
        model = jp.TermBates(ends, 0.25**2, 1.0, 0.25**2, 1e-3, 0.0, 0.0, 0.0, 0.1, speed=speed, moves=none)
        return next_event(dataclasses.replace(fit, model=model, moves=list(moves)))

    assert event(pace) is None
    for found in (event(pace + extra), event(pace, move), event(pace + 0.64 * extra, move | {"size": 0.06})):
        assert found == ("2025-01-31", pytest.approx(0.05, rel=1e-3))


@pytest.mark.slow
def test_a_markets_american_prices_are_the_grids_within_a_share_of_each_spread():
    table = quotes_of("A").assign(expiry=lambda rows: (rows["expiry"] - pd.Timestamp("2025-01-15")).dt.days / 365)
    table = table.assign(ask=table["bid"] + 0.004, forward=100.0, vol=0.25, reason="", vol_shift=0.0, bid_vol=0.2)
    table = table.assign(ask_vol=0.3, target=0.25, moneyness=table["strike"] / 100)
    errors = american.prices_within_spreads(table, MARKET, BATES, None)["error"]
    prices = american.prices_within_spreads(table, MARKET, BATES, errors)["price"]
    assert_within(prices, jp.price(american.options_of(table), MARKET, BATES), 0.002)
