"""Synthetic files in the layouts that people have."""

import collections
import datetime as dt
import gzip
import io
import json
import zipfile

import exchange_calendars
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from calibrating import samples
from cases import ROOT, assert_within

import jaxopt_pricing as jp
from calibration import fit_variance_gamma, read_chain
from calibration.readers.symbols import parse_symbol
from calibration.readers.venues import may_be_special_in_us

EXPORTS = ROOT.parent / "shared/exports"
EXPECTED = EXPORTS / "expected.jsonl"
MARCH, MAY = "2025-03-21", "2025-05-16"


def flat(exercise="european", expiries=(MARCH, MAY), spot=200.0):
    """At a vol of 20% and a rate of 4%, on 18 February 2025."""
    index = [expiries, spot * np.linspace(0.88, 1.16, 15).round(2), ["call", "put"]]
    frame = pd.MultiIndex.from_product(index, names=["expiry", "strike", "kind"]).to_frame(index=False).round(4)
    years = (pd.to_datetime(frame["expiry"]) - pd.Timestamp("2025-02-18")).dt.days.to_numpy() / 365
    option = jp.Option(frame["strike"].to_numpy(), years, frame["kind"].to_numpy(), exercise)
    mid = np.asarray(jp.price(option, jp.Market(spot, 0.04), jp.BlackScholes(0.2))).round(3)
    return frame.assign(bid=(mid - 0.005).round(3), ask=(mid + 0.005).round(3), date="2025-02-18", spot=spot)


def sided(expiry, exercise="european"):
    rows = flat(exercise, [expiry])
    return zip(rows[::2].itertuples(), rows[1::2].itertuples(), strict=True)


def assert_is_flat(chain, exercise="european", days=(31, 87)):
    vols = chain.to_frame().query("used").groupby("expiry")["vol"].median()
    assert chain.exercise == exercise
    assert_within(365 * vols.index.to_numpy(), days, 0.1)
    assert_within(vols, 0.2, 0.002)


@pytest.fixture
def read(tmp_path):
    def read(content, name="chain.csv", **keywords):
        (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_chain(path, **keywords)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize(
    "line", EXPECTED.read_text().splitlines() if EXPECTED.exists() else [], ids=lambda line: line[10:40]
)
def test_each_sample_export_has_its_right_reading(line):
    case = json.loads(line)
    chain = read_chain(EXPORTS / case["file"], **case["flags"])
    vols = chain.to_frame().query("used").groupby("expiry")["vol"].median()
    assert chain.exercise == case["exercise"] and abs(chain.spot / (case["spot"] or chain.spot) - 1) < 0.005
    np.testing.assert_allclose(vols.index, case["years"], 0.01)
    np.testing.assert_allclose(vols, case["vol"], 0.015)


def test_every_container_gives_the_same_chain(read):
    frame, book = flat(), xlwt.Workbook()
    sheet, text = book.add_sheet("Sheet1"), frame.to_csv(index=False)
    for (row, column), cell in np.ndenumerate(np.vstack([frame.columns, frame.to_numpy()])):
        sheet.write(row, column, cell)
    book.save(old := io.BytesIO())
    by_kind = {f"{kind}s.csv": rows.drop(columns="kind").to_csv() for kind, rows in frame.groupby("kind")}
    as_json = [frame.to_json(orient=orient) for orient in ("records", "columns", "split", "index", "table")]
    as_json.append(frame.to_json(orient="records", lines=True))
    packed = [gzip.compress(text.encode()), zipped(**{"a.csv": text, "README.txt": "Hello"}), zipped(**by_kind)]
    nested = frame.drop(columns=["bid", "ask"]).assign(quote=frame[["bid", "ask"]].to_dict("records"))
    nested = nested.assign(about=[{"exchange": "C", "tags": ["a"]}] * len(frame))
    for content in [old.getvalue(), frame.to_parquet(), nested.to_parquet(), *packed, *as_json]:
        assert_is_flat(read(content))


def test_a_bomb_or_a_deep_nest_is_refused(read):
    nest = b"strike,bid"
    for _ in range(5):
        nest = gzip.compress(nest)
    corner = openpyxl.Workbook()
    corner.active["A1"] = corner.active["XFD1000000"] = 1
    corner.save(sparse := io.BytesIO())
    for content in [
        gzip.compress(bytes(2**20)) * 5000,
        zipped(a=bytes(2 * 10**8)),
        nest,
        "[" * 10**5,
        sparse.getvalue(),
    ]:
        with pytest.raises(jp.InputError, match="which is the limit"):
            read(content)


def test_sections_of_calls_and_puts_under_titles_of_expiries(read):
    lines = ["SPX,Last: 200"]
    for (expiry, kind), rows in flat().groupby(["expiry", "kind"]):
        lines += [f"Expiry {expiry}"] * (kind == "call") + [
            f"{kind.title()}s",
            rows[["strike", "bid", "ask"]].to_csv(index=False),
        ]
    assert_is_flat(
        read("\n".join(lines).replace(MARCH, "2025-03-20").replace(MAY, "2025-05-15"), date="2025-02-17 16:00")
    )


def test_blocks_side_by_side_with_calls_alone(read):
    titles = ["21-Mar-25 (31d); CSize 100; R 4.00; IFwd 200.68", "16-May-25 (87d); CSize 100; R 4.00; IFwd 201.92"]
    rows = [["Calls"], ["Strike", "Bid", "Ask", None] * 2, [titles[0], None, None, None, titles[1]]]
    for (near, _), (far, _) in zip(sided(MARCH), sided(MAY), strict=True):
        rows.append([near.strike, near.bid, near.ask, None, far.strike, far.bid, far.ask])
    assert_is_flat(read(workbook(Sheet1=rows), "omon.xlsx"))


def test_a_sheet_of_keys_and_then_sheets_named_by_expiry(read):
    sheets = {"Info": [["Ticker", "AMZN US Equity"], ["PX_LAST", 200.0], ["Date", dt.date(2025, 2, 18)]]}
    for expiry, rows in flat("american").groupby("expiry"):
        named = rows.assign(ticker=[f"X{index}" for index in rows.index])[["ticker", "strike", "kind", "bid", "ask"]]
        sheets[expiry] = [["Ticker", "OPT_STRIKE_PX", "OPT_PUT_CALL", "PX_BID", "PX_ASK"], *named.to_numpy().tolist()]
    chain = read(workbook(**sheets), "book.xlsx")
    assert_is_flat(chain, "american")
    assert chain.spot == 200


def test_two_header_rows_in_chinese_under_a_title(read):
    rows = []
    for title, expiry in [("2025年3月21日(31天)", MARCH), ("2025年5月16日(87天)", MAY)]:
        rows += [[title], ["认购", None, "行权价", "认沽"], ["成交量", "最新价", None, "最新价", "成交量"]]
        rows += [[5, call.bid + 0.005, call.strike, put.bid + 0.005, 5] for call, put in sided(expiry)]
    assert_is_flat(read(workbook(Sheet1=rows), "t.xlsx"))


def test_settlements_of_futures_with_the_expiry_in_the_name(read):
    lines = ["Type,Last,Volume,Open Int,Premium,Strike,Type,Last,Volume,Open Int,Premium"]
    lines += [f"Call,{c.ask:.3f}s,1,1,9,{c.strike:.2f},Put,{p.ask:.3f}s,1,1,9" for c, p in sided(MARCH)]
    assert_is_flat(read("\n".join(lines), "clj25-options-exp-03_21_25-side-by-side-02-18-2025.csv"), "american", [31])


def test_unlabelled_puts_on_the_left_are_found_by_their_prices(read):
    rows = [f"2025-02-18,{MARCH},{p.bid},{p.ask},{c.strike},{c.bid},{c.ask}" for c, p in sided(MARCH)]
    assert_is_flat(read("\n".join(["Date,Expiry,Bid,Ask,Strike,Bid,Ask", *rows])), days=[31])


def test_a_second_column_of_one_meaning_or_an_unreadable_one_changes_nothing():
    frame = flat().assign(volume=1, volume_usd=200, quote_time="soon", type="weekly")
    chain = read_chain(frame.rename(columns={"kind": "flag"}))
    assert_is_flat(chain)
    assert len(chain) == len(frame)


def test_dates_of_last_trades_do_not_split_a_chain():
    frame = flat()
    assert_is_flat(read_chain(frame.assign(date=np.where(frame.index % 5, "2025-02-18", "2025-02-11"))))


def test_the_style_comes_from_the_underlying_or_else_from_the_prices(read):
    american, european = (flat(style, ["2025-09-19", "2025-12-19"]) for style in ("american", "european"))
    assert read_chain(european, underlying="MSFT").exercise == "american"
    assert read(american.to_csv(), "my_spx_quotes.csv").exercise == "european"
    for frame, style in [(american, "american"), (european, "european")]:
        chain = read_chain(frame)
        assert chain.exercise == style and "Pass --exercise" in chain.warnings[0]


def test_prices_in_a_coin_are_known_by_parity():
    frame = flat(spot=80_000.0)
    assert_is_flat(read_chain(frame.assign(bid=frame["bid"] / 80_000, ask=frame["ask"] / 80_000)))


def test_the_objects_of_yfinance(tmp_path):
    frame = samples.yfinance()
    is_call = frame["contractSymbol"].str[-9] == "C"
    options = collections.namedtuple("Options", "calls puts underlying")
    chain = read_chain(options(frame[is_call], frame[~is_call], {"symbol": "^SPX", "regularMarketPrice": 4000.5}))
    assert chain.spot == 4000.5 and len(chain) == len(frame)

    closes = np.exp(np.cumsum(0.01 * np.random.default_rng(0).laplace(size=600)))
    history = pd.DataFrame(
        {("Close", "AAPL"): closes, ("Open", "AAPL"): 1.0}, pd.bdate_range("2020-01-01", periods=600)
    )
    history = history.rename_axis(index="Date", columns=["Price", "Ticker"])
    assert fit_variance_gamma(history).model.parameters == pytest.approx(
        fit_variance_gamma(history.droplevel(1, axis=1)).model.parameters
    )


@pytest.mark.parametrize(
    ("stamp", "moment"),
    [
        ("13 mars 2024 à 16:55 UTC−2", "2024-03-13 14:55"),
        ("March 14, 2024 at 12:10 AM EDT", "2024-03-13 16:00"),
        ("February 19, 2024 at 2:00 PM EST", "2024-02-16 16:00"),
        ("November 24, 2023 at 3:00 PM EST", "2023-11-24 13:00"),
    ],
)
def test_a_stamp_is_put_on_the_exchanges_clock_and_a_time_overrules_it(read, stamp, moment):
    content = samples.cboe().replace("March 13, 2024 at 4:00 PM EDT", stamp)
    assert f"{read(content).quote_time:%Y-%m-%d %H:%M}" == moment
    assert f"{read(content, date='2024-03-12 11:00').quote_time:%d %H}" == "12 11"


def test_no_us_holiday_or_half_day_escapes_the_calendar():
    calendar = exchange_calendars.get_calendar("XNYS", start="2000-01-01", end="2039-12-31")
    special = pd.bdate_range("2000-01-01", "2039-12-31").difference(calendar.sessions).union(calendar.early_closes)
    assert len(special) > 400 and not [day for day in special.date if not may_be_special_in_us(day)]


@pytest.mark.parametrize(
    "symbol",
    [
        "SPY251017C00670000",
        "SPY   251017C00670000",
        "-SPY251017C670",
        ".SPY251017C670",
        "SPY 251017C670000",
        "SPY_101725C670",
        "SPY 10/17/2025 670.00 C",
        "SPY US 10/17/25 C670 Equity",
        "SPY 17OCT25 670 C",
        "SPY Oct 17 2025 $670 Call",
        "SPY Oct17'25 670 CALL",
    ],
)
def test_each_spelling_of_a_symbol(symbol):
    assert parse_symbol(symbol)[:5] == ("SPY", dt.date(2025, 10, 17), 670.0, "call", "us")


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda f: f.query("kind == 'put'").drop(columns="kind"), {}, "--kind call"),
        (lambda f: f.query("kind == 'put'").drop(columns="kind"), {"kind": "call"}, "rise with the strike"),
        (
            lambda f: pd.concat([f.assign(ticker="AAA"), f.assign(ticker="BBB")]),
            {},
            "AAA, BBB. Pick one with --underlying",
        ),
        (lambda f: f.assign(ticker="AAA"), {"underlying": "CCC"}, "no options on CCC. It has AAA"),
        (lambda f: f.assign(bid=100 * f["bid"], ask=100 * f["ask"]), {}, "not in the unit of strikes"),
        (lambda f: f.assign(expiry=MARCH), {}, "twice at different prices"),
        (lambda f: f.assign(iv=40.0), {}, "0.50 times those in its own column"),
        (lambda f: f.assign(expiry="soon"), {}, "'expiry' holds cells such as 'soon'"),
        (lambda f: f.assign(kind="X"), {}, "'kind' holds cells such as 'X'"),
    ],
)
def test_a_refusal_names_the_true_cause(change, keywords, message):
    with pytest.raises(jp.InputError, match=message):
        read_chain(change(flat()), **keywords)
