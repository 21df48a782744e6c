import json

import numpy as np
import pandas as pd
import pytest
from cases import ROOT, assert_within

import jaxopt_pricing as jp
from calibration.synthetic import synthetic_quotes
from jaxopt_desk import read_positions, risk

MARCH = pd.Timestamp("2025-03-21")
TERMS = ["underlying", "kind", "strike", "expiry", "quantity", "multiplier", "cost"]
XYZ = ["XYZ", "stock", None, None, 100, 1, 180]
EXPORTS = {
    "fidelity": [XYZ, ["XYZ", "call", 210, MARCH, -2, 100, 4], ["ABC", "stock", None, None, 50, 1, 30]],
    "fidelity_statement": [XYZ, ["XYZ", "call", 210, MARCH, 2, 100, 4]],
    "ib_activity": [["XYZ", "call", 210, MARCH, 2, 100, 4]],
    "thinkorswim": [
        ["XYZ", "put", 190, MARCH, 1, 100, 2.5],
        ["XYZ", "put", 195, pd.Timestamp("2025-02-07"), -1, 100, 2],
    ],
    "tastytrade_futures_options": [
        ["MES", "put", 5000, pd.Timestamp("2025-02-21"), -2, 5, 10],
        ["ZC", "call", 480, pd.Timestamp("2025-02-21"), -1, 50, 8],
        ["XYZ", "call", 210, MARCH, -1, 100, 4],
    ],
    "two_underlyings": [["XYZ", "call", 210, MARCH, -1, 100, 4], ["ABC", "put", 40, MARCH, 1, 100, 1]],
}
DECEMBER, NIFTY = pd.Timestamp("2025-12-19"), pd.Timestamp("2025-03-27")
KO = ["KO", "put", 60, pd.Timestamp("2026-01-16"), 4, 100, 2.1]
BY_UNIT = [
    ["MSFT", "call", 420, MARCH, -10, 100, 2.5],
    ["MSFT", "put", 380, MARCH, -5, 100, 3],
    ["KO", "put", 62.5, pd.Timestamp("2025-04-17"), 20, 100, 0.8],
]
EXPORTS |= {
    "harder/deposit_row": [["XYZ", "call", 210, MARCH, -1, 100, 4]],
    "harder/dhan_positions": [["NIFTY", "call", 22500, NIFTY, 75, 1, 110], ["NIFTY", "put", 22000, NIFTY, -150, 1, 80]],
    "harder/etrade_pro_cash_row": BY_UNIT,
    "harder/etrade_pro_unit_cost": BY_UNIT,
    "harder/lot_size": [["NIFTY", "call", 23000, NIFTY, 150, 1, 120]],
    "harder/strike_in_thousandths": [["XYZ", "call", 210, MARCH, 3, 100, 4]],
    "harder/thinkorswim_shares": [
        ["XYZ", "call", 210, MARCH, -1, 100, 4],
        ["ABC", "stock", None, None, 200, 1, 30],
        ["MNQ", "stock", None, None, -2, 2, 21100],
    ],
    "harder/thinkorswim_weeklys": [["SPX", "put", 5800, MARCH, 1, 100, 92]],
    "harder/ticks": [["ZN", "stock", None, None, 1, 1000, 108 + 16.5 / 32]],
    "harder/tws_futures": [
        KO,
        ["ES", "stock", None, None, 2, 50, 6000.5],
        ["GC", "stock", None, None, -1, 100, 3300.2],
    ],
    "harder/tws_local_symbols": [
        KO,
        ["SX5E", "stock", None, None, 1, 10, 5300],
        ["SX5E", "put", 4800, DECEMBER, 6, 10, 55.5],
        ["GC", "put", 3200, pd.Timestamp("2025-11-24"), -2, 100, 41.5],
    ],
}
CALL = "SPX250321C05000000"


def read(tmp_path, text, **keywords):
    (path := tmp_path / "book.csv").write_text(text)
    return read_positions(path, **keywords)


@pytest.mark.parametrize("name", EXPORTS)
def test_a_brokers_export_is_read_as_it_comes(name):
    found = read_positions(ROOT / f"tests/data/positions/{name}.csv")[TERMS].astype(object)
    assert found.where(found.notna(), None).to_numpy().tolist() == EXPORTS[name]


def test_an_adjusted_option_is_refused_by_name():
    with pytest.raises(jp.InputError, match=r"Line 6 .* adjusted option, '100 \(US\$ 1800\)"):
        read_positions(ROOT / "tests/data/positions/harder/thinkorswim_adjusted.csv")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"Symbol,Qty,Mark,Market Value\n{CALL},2,140,1036\n", "Line 2 .* a value of 1,036"),
        (f"Symbol,Qty,Mark,Cost,P/L Open\n{CALL},2,140,9,4000\n", "Line 2 .* a cost of 9"),
    ],
)
def test_a_row_that_the_files_own_sums_belie_stops_the_reading(tmp_path, text, words):
    with pytest.raises(jp.InputError, match=words):
        read(tmp_path, text)


def test_the_files_own_sums_settle_a_multiplier(tmp_path):
    assert read(tmp_path, "Symbol,Qty,Mark,Market Value\nXYZ250321C00210000,2,3.5,70\n")["multiplier"][0] == 10


@pytest.mark.parametrize("header", ["Side", "Action", "B/S", "L/S", "Way"])
@pytest.mark.parametrize("cell", ["Sell to Open", "SLD", "-1", "S", "SHORT"])
def test_a_short_is_never_a_long(tmp_path, header, cell):
    assert read(tmp_path, f"Symbol,Qty,{header}\n{CALL},10,{cell}\n")["quantity"].tolist() == [-10]


@pytest.mark.parametrize(
    ("columns", "cells", "words"),
    [
        ("Action", "Assigned", "neither long nor short"),
        ("barrier,knock", "80%,down-and-out", "not a percentage"),
        ("barrier,knock", "80,down-and-out", "Give both as prices"),
        ("KO Trigger", "4000", "may change a position"),
        ("Value Multiplier", "10", "may change a position"),
        ("Cost", "0'45", "cannot be read"),
        ("Feature,H", "down-and-out,4000", "no barrier"),
    ],
)
def test_what_could_change_a_position_and_is_not_understood_stops_the_reading(tmp_path, columns, cells, words):
    with pytest.raises(jp.InputError, match=words):
        read(tmp_path, f"Symbol,Qty,{columns}\n{CALL},10,{cells}\n")


def test_any_other_strange_column_is_named_unless_it_is_ignored(tmp_path):
    with pytest.warns(UserWarning, match="not understood, and are not used: H"):
        read(tmp_path, text := f"Symbol,Qty,H\n{CALL},10,4000\n")
    assert len(read(tmp_path, text, columns={"ignore": "H"})) == 1


def test_a_cost_is_for_one_unit_and_in_cash(tmp_path):
    assert read(tmp_path, f"localSymbol,position,avgCost\n{CALL},-2,15000\n")["cost"].tolist() == [150]
    assert read(tmp_path, f"Symbol,Qty,Avg Cost,Mark\n{CALL},-2,15000,140\n")["cost"].tolist() == [150]
    coin = "instrument_name,size,average_price,index_price\nBTC-28MAR25-100000-C,-2,0.05,90000\n"
    assert read(tmp_path, coin)[["multiplier", "cost"]].to_numpy().tolist() == [[1, 4500]]


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("Symbol,Quantity,Trade Price,Cost\nXYZ,100,-180,-18000", XYZ),
        ("Symbol,Quantity,Mark,Cost\nXYZ,100,200,18000", XYZ),
        ("Symbol,Quantity,Mark,Cost\nXYZ,100,2,1'800", [*XYZ[:-1], 1800]),
        (
            "symbol,secType,lastTradeDateOrContractMonth,strike,right,multiplier,localSymbol,position,avgCost\n"
            "ES,FOP,20250321,5800,P,50,ESH5 P5800,1,4000",
            ["ES", "put", 5800, MARCH, 1, 50, 80],
        ),
        (
            "Instrument,Qty,Days,Trade Price\n/ES,,,\n1/50 21 MAR 25 (Wk3) /EW3H25:XCME 5800 PUT,+1,65,80",
            ["ES", "put", 5800, MARCH, 1, 50, 80],
        ),
        (
            "Financial Instrument,Position,Average Price\nSPX (SPXW) Mar21'25 5800 PUT,1,80",
            ["SPX", "put", 5800, MARCH, 1, 100, 80],
        ),
        (
            "Financial Instrument,Position,Avg Price\nSPX Mar20'25 5800 PUT,1,80",
            ["SPX", "put", 5800, MARCH, 1, 100, 80],
        ),
        *(
            (
                f"symbol,lastTradeDateOrContractMonth,strike,right,tradingClass,position,cost\nSPX,{row},1,80",
                ["SPX", "put", 5800, MARCH, 1, 100, 80],
            )
            for row in ("20250320,5800,P,SPX", "20250321,5800,P,SPXW")
        ),
        (
            "Position Statement for A000 on 1/15/25 16:05:00\nInstrument,Qty,Days,Trade Price,Note\nXYZ,,,,\n"
            "100 MAR 25 210 CALL,-2,65.0,4,\nAVAILABLE DOLLARS,$500.00,,,x",
            ["XYZ", "call", 210, MARCH, -2, 100, 4],
        ),
        (f"Option Symbol,Symbol,Qty,Cost\n{CALL},{CALL},1,80", ["SPX", "call", 5000, MARCH, 1, 100, 80]),
        (
            "chain_symbol,expiration_date,strike_price,option_type,type,quantity,average_price,trade_value_multiplier\n"
            "XYZ,2025-03-21,210,call,short,2,-400,100",
            ["XYZ", "call", 210, MARCH, -2, 100, 4],
        ),
    ],
)
def test_other_brokers_layouts(tmp_path, text, terms):
    found = read(tmp_path, text)[TERMS].astype(object)
    assert found.where(found.notna(), None).to_numpy().tolist() == [terms]


@pytest.mark.slow
def test_an_account_is_the_sum_of_its_underlyings_in_cash(run, tmp_path):
    quotes = synthetic_quotes()
    chains = [quotes.assign(underlying=name) for name in ("SPX", "NDX", "DAX")] + [
        quotes[:1].assign(underlying="BAD", bid=0)
    ]
    pd.concat(chains).to_csv(tmp_path / "all.csv", index=False)
    run(
        "calibrate",
        tmp_path / "all.csv",
        "--underlying",
        "all",
        "--model",
        "black-scholes",
        "--out",
        fits := tmp_path / "fits",
    )
    assert sorted(path.name for path in fits.iterdir()) == ["DAX", "NDX", "SPX", "summary.csv", "summary.html"]
    (book := tmp_path / "book.csv").write_text(
        f"Symbol,Quantity,Last Price\n{CALL},-1,\nNDX250321P04800000,2,\nABC,50,40\n./ZCH5 OZCH5 250221C480,1,\n"
    )
    assert "ZC futures" in (error := run("risk", book, "--fit", fits, status=2)) and "--skip-unfitted" in error
    flags = "--fit", fits, "--skip-unfitted", "--beta", "NDX=2"
    found = json.loads(run("risk", book, *flags, "--json"))
    spx, ndx = (risk(book, fits, underlying=name) for name in ("SPX", "NDX"))
    assert "leaves out ZC futures" in found["warnings"][0] and found["totals"]["delta"] is None
    cash_delta = spx.totals["cash_delta"] + 2 * ndx.totals["cash_delta"] + 2000
    assert_within(found["totals"]["cash_delta"], cash_delta, 1e-6)
    assert_within(found["ladder"]["pnl"][4][2], spx.ladder.loc[-0.02, 0.0] + ndx.ladder.loc[-0.04, 0.0] - 40, 1e-6)
    assert "The account" in run("risk", book, *flags, "--out", tmp_path) and "Multiplier" in run("read", book)

    mixed = pd.DataFrame({"underlying": ["SPX", "DAX"], "strike": 5000, "expiry": "3m", "kind": "put", "quantity": 1})
    found = risk(mixed, fits)
    assert np.isnan(found.totals["value"]) and list(found.by_currency.index) == ["EUR", "USD"]
    assert_within(found.by_currency["value"]["USD"] / found.by_currency["value"]["EUR"], 100 / 5, 0.1)


@pytest.mark.parametrize(
    ("symbol", "multiplier", "exercise", "hour"),
    [
        ("./ESH5 ESH5 250321C5600", 50, "american", 0),
        ("./ESM5 EW3H5 250321C5600", 50, "european", 16),
        ("./6CH5 CAUH5 250307C0.7", 100_000, "", 0),
        ("./HOJ5 OHJ5 250326C2.3", 42_000, "", 0),
        ("DAX 21MAR25 35 C", 100, "", 0),
        ("DAX 21MAR25 22000 C", 5, "", 0),
        ("IBOV BZ 04/16/25 C130000 Index", 0.01, "", 0),
    ],
)
def test_a_contracts_terms_come_from_its_symbol(symbol, multiplier, exercise, hour):
    row = read_positions(pd.DataFrame({"symbol": [symbol], "quantity": [1]})).iloc[0]
    assert (row["multiplier"], row["exercise"], row["expiry"].hour) == (multiplier, exercise, hour)


def test_a_typed_cost_beside_decimal_commas_stays_as_it_is():
    book = pd.DataFrame({"symbol": ["AAA", "BBB"], "quantity": [1, 1], "cost": [1.234, "2,5"]})
    assert read_positions(book)["cost"].tolist() == [1.234, 2.5]


def test_read_takes_a_file_for_positions_by_the_columns_that_it_is_given(run, tmp_path):
    (path := tmp_path / "book.csv").write_text("Wertpapier,Bestand\nSPY 17OCT25 670 C,-2\n")
    assert "1 positions read" in run("read", path, "--columns", "symbol=Wertpapier,quantity=Bestand")
