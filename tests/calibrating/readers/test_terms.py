"""Contracts' own terms, and files that were once misread."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from cases import ROOT, assert_within

import jaxopt_pricing as jp
from calibration import load_fit, read_chain
from calibration.readers.dates import parse_stamp
from calibration.readers.venues import VENUES
from calibration.synthetic import synthetic_quotes

HARDER = ROOT / "tests/data/harder"


@pytest.mark.parametrize(
    "path", sorted(set(HARDER.iterdir()) - {HARDER / "fx_by_delta.csv"}), ids=lambda path: path.stem
)
def test_harder_files_have_their_date_their_expiries_and_their_vol(path):
    chain = read_chain(path)
    vols = chain.to_frame().query("used").groupby("expiry")["vol"].median()
    assert chain.quote_time.date() == dt.date(2025, 1, 15) and set(np.round(365 * vols.index)) == {37, 65}
    assert_within(vols, 0.2, 0.01)
    assert len(vols) == (4 if "optionroot" in path.name else 2)
    assert ("third Friday" in " ".join(chain.notes)) == ("month" in path.name)


@pytest.mark.parametrize(("name", "spot", "vol"), [("settlement_prices", 41_000, 0.22), ("optsum_headers", 2650, 0.15)])
def test_prices_are_found_under_their_rarer_headers(name, spot, vol):
    quotes = read_chain(ROOT / f"tests/data/dated/{name}.csv").to_frame().query("used")
    assert_within(quotes["vol"][(quotes["strike"] - spot).abs().idxmin()], vol, 0.005)


def test_atmf_is_struck_at_the_forward_and_deltas_are_to_the_forward_after_a_year(tmp_path):
    (path := tmp_path / "fx.csv").write_text("tenor,ATMF,25D RR,25D BF\n1Y,30,1,0.5\n2Y,30,1,0.5\n")
    market = {"spot": 100, "rate": 0.04, "dividend_yield": 0.04, "date": "2025-01-15"}
    spot, forward = (read_chain(path, **market, delta_convention=each).to_frame() for each in ("spot", "forward"))
    assert_within(spot.groupby("expiry")["strike"].median(), 100, 1e-9)
    gaps = (spot["strike"] - forward["strike"]).abs().groupby(spot["expiry"]).max()
    assert gaps[1.0] > 0.5 and gaps[2.0] == 0


@pytest.mark.parametrize(
    ("venue", "root", "day", "time"),
    [
        ("futures", "ES", "2025-02-21", "16:00"),
        ("futures", "ES", "2025-03-21", "09:30"),
        ("eurex", "OESX", "2025-03-19", "17:30"),
        ("eurex", "OESX", "2025-04-17", "12:00"),  # before Good Friday
    ],
)
def test_the_hour_of_settlement_depends_on_the_series(venue, root, day, time):
    assert f"{VENUES[venue].settlement(root, parse_stamp(day, None, '')):%H:%M}" == time


def test_brent_options_are_not_discounted_whatever_the_rate():
    chain = read_chain(synthetic_quotes().query("kind == 'call'"), underlying="BRN", rate=0.04)
    assert (chain.to_frame().query("used")["discount"] == 1).all()


@pytest.mark.parametrize(
    ("convention", "kind"),
    [
        (None, ql.DeltaVolQuote.Spot),
        ("forward", ql.DeltaVolQuote.Fwd),
        ("spot-premium", ql.DeltaVolQuote.PaSpot),
        ("forward-premium", ql.DeltaVolQuote.PaFwd),
    ],
)
def test_vols_by_delta_have_quantlibs_strikes(convention, kind):
    market = {"spot": 1.1, "rate": 0.04, "dividend_yield": 0.02, "delta_convention": convention}
    year = read_chain(HARDER / "fx_by_delta.csv", **market).to_frame().query("expiry == 1").sort_values("strike")
    assert_within(year["vol"], [0.1145, 0.103, 0.095, 0.093, 0.0955], 1e-9)
    for row, delta in zip(year.itertuples(), [-0.1, -0.25, 0, 0.25, 0.1], strict=True):
        side = ql.Option.Put if delta < 0 else ql.Option.Call
        theirs = ql.BlackDeltaCalculator(side, kind, 1.1, np.exp(-0.04), np.exp(-0.02), row.vol)
        strike = theirs.strikeFromDelta(delta) if delta else theirs.atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral)
        assert_within(row.strike, strike, 1e-7)


@pytest.mark.parametrize(
    ("root", "as_symbols", "venue", "exercise"),
    [
        ("MO", False, "us", "american"),
        *((root, True, "us", "american") for root in ("BTC", "DAX", "IBEX", "CL")),
        *((root, False, "us", "european") for root in ("CBTX", "SPEQX", "SOX")),
        ("CL", False, "futures", "american"),
        ("DAX", False, "eurex", "european"),
    ],
)
def test_a_symbols_form_outranks_a_bare_ticker(root, as_symbols, venue, exercise):
    quotes = synthetic_quotes().drop(columns="exercise").query("expiry == '2025-02-14'")
    symbols = [f"{root}250214{row.kind[0].upper()}{round(1000 * row.strike):08}" for row in quotes.itertuples()]
    chain = read_chain(quotes.assign(symbol=symbols) if as_symbols else quotes.assign(underlying=root), rate=0.04)
    assert (chain._frame["venue"].iloc[0], chain.exercise) == (venue, exercise)
    assert ("assumed" in " ".join(chain.notes)) == as_symbols


@pytest.mark.parametrize(
    ("venue", "ticker", "stamp", "quoted"),
    [
        ("us", "SPY", "2025-01-15 16:10", "2025-01-15 16:10"),
        ("us", "AAPL", "2025-01-15 16:10", "2025-01-15 16:00"),
        ("us", "RUT", "2026-03-11 03:00", "2026-03-11 03:00"),
        ("india", "NIFTY", "2025-02-01 11:00", "2025-02-01 11:00"),
        ("india", "NIFTY", "2024-11-01 18:30", "2024-11-01 18:30"),
        ("india", "NIFTY", "2024-08-15 11:00", "2024-08-14 15:30"),
        ("china", "510050", "2024-10-03 11:00", "2024-09-30 15:00"),
        ("china", "510050", "2025-01-15 11:00 CST", "2025-01-15 11:00"),
        ("us", "SPX", "2025-01-15 11:00 CST", "2025-01-15 12:00"),
        ("us", "SPX", "2025-07-15 11:00 CT", "2025-07-15 12:00"),
        ("futures", "CL", "2025-01-15", "2025-01-15 14:30"),
        ("futures", "ZN", "2025-01-15", "2025-01-15 15:00"),
        ("crypto", "BTC", "2025-01-15T00:00:00Z", "2025-01-15 00:00"),
    ],
)
def test_each_venues_clock(venue, ticker, stamp, quoted):
    assert VENUES[venue].quoted(parse_stamp(stamp, None, ""), ticker, True) == dt.datetime.fromisoformat(quoted)


def test_a_message_names_the_columns_that_might_hold_a_fact_and_every_flag_that_calls_alone_need():
    calls = synthetic_quotes().query("kind == 'call'").drop(columns="spot").rename(columns={"date": "Stichwort"})
    with pytest.raises(jp.InputError, match="--date.*'Stichwort'.*--spot and --rate.*--dividend-yield"):
        read_chain(calls)


@pytest.mark.slow
def test_forwards_far_below_the_spot_show_a_stock_that_is_hard_to_borrow():
    table = synthetic_quotes().query("expiry == '2025-03-21'").assign(exercise="american", spot=5300.0)
    assert "hard to borrow" in " ".join(read_chain(table, rate=0.04).warnings)


@pytest.mark.parametrize(
    ("key", "value"),
    [("market.future", "false"), ("quote_time", "yesterday"), ("market.rate", 4), ("spot", "100"), ("venue", "NYSE")],
)
def test_a_fit_that_was_edited_wrongly_names_the_key(tmp_path, key, value):
    saved = json.loads((ROOT / "tests/data/fit_format_2.json").read_text())
    (saved["market"] if "." in key else saved)[key.rpartition(".")[2]] = value
    (tmp_path / "fit.json").write_text(json.dumps(saved))
    with pytest.raises(jp.InputError, match=f'"{key}"'):
        load_fit(tmp_path)


def test_only_the_quarterly_series_of_an_index_future_is_american():
    days = {"2025-08-15 16:00": "european", "2025-09-19 09:30": "american", "2025-09-19 16:00": "european"}
    rows = []
    for day, exercise in days.items():
        years = (pd.Timestamp(day) - pd.Timestamp("2025-03-17 16:00")) / pd.Timedelta(days=365)
        for kind in ("call", "put"):
            strikes = np.arange(5000.0, 6300.0, 100.0)
            price = jp.price(
                jp.Option(strikes, years, kind, exercise), jp.Market(5600, 0.05, 0.05), jp.BlackScholes(0.2)
            )
            rows.append(pd.DataFrame({"expiry": day, "strike": strikes, "kind": kind, "price": np.asarray(price)}))
    table = pd.concat(rows).assign(date="2025-03-17", underlying="ES", forward=5600.0)
    chain = read_chain(table, rate=0.05)
    assert_within(chain.to_frame().query("used")["vol"], 0.2, 2e-4)  # as Europeans, the quarterly's are up to 1e-3 out
    assert chain.exercise == "european" and read_chain(table[table["expiry"].str.endswith("30")]).exercise == "american"


def test_typed_cells_are_never_read_as_text(tmp_path):
    table = synthetic_quotes().assign(date=pd.Timestamp("2025-01-15 22:00", tz="Europe/Berlin"), underlying="SPX")
    expected = read_chain(table).to_frame()
    # Beside text with decimal commas, a number such as 1.234 must not become a thousand times as large.
    mixed = table.assign(bid=table["bid"].astype("float32"), ask=table["ask"].astype(object))
    mixed.iloc[::2, mixed.columns.get_loc("ask")] = [f"{ask:.6f}".replace(".", ",") for ask in table["ask"][::2]]
    chain = read_chain(mixed.assign(tags=[["a"]] * len(table)))
    assert_within(chain.to_frame()[["bid", "ask", "expiry"]], expected[["bid", "ask", "expiry"]], 1e-3)
    assert f"{chain.quote_time:%H:%M}" == "16:00"
