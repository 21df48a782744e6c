import numpy as np
import pytest
from calibrating import samples
from cases import assert_within

from calibration import read_chain
from calibration.readers import text
from jaxopt_pricing import InputError

CLEAN = samples.plain().to_csv(index=False)


def read(tmp_path, content, name="spx.csv", **keywords):
    (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_chain(path, **keywords)


def assert_is_the_sample(chain, tolerance=3e-4):
    used = chain.to_frame().query("used").sort_values(["expiry", "strike"])
    truth = samples.quotes().query("kind == 'call'")
    assert chain.exercise == "european"
    assert_within(used["vol"], truth["vol"], tolerance)
    assert_within(used["forward"], truth["forward"], 0.1)


@pytest.mark.parametrize("vendor", ["option_metrics", "options_dx", "cboe", "deribit", "german_sheet"])
def test_each_vendors_layout_gives_the_same_vols_and_forwards(tmp_path, vendor):
    assert_is_the_sample(read(tmp_path, getattr(samples, vendor)()))


def test_a_yfinance_frame_a_workbook_and_a_grid_of_vols(tmp_path):
    chain = read_chain(samples.yfinance())
    assert_is_the_sample(chain)
    assert abs(chain.spot - samples.SPOT) < 1 and any("spot" in note and "parity" in note for note in chain.notes)
    samples.plain().to_excel(tmp_path / "chain.xlsx", startrow=2, index=False)
    assert_is_the_sample(read_chain(tmp_path / "chain.xlsx"))
    assert_is_the_sample(read(tmp_path, samples.vol_grid(), spot=4000, rate=0.04, dividend_yield=0.015), 1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_any_way_of_saving_a_chain_reads_back_the_same(tmp_path, seed):
    random = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[random.integers(len(choices))]

    separator, marks = any_of((",", ",."), (";", ".,"), (";", "'."), ("\t", ",."), ("\t", " ,"), ("|", ",."))
    number = any_of("{:.2f}", "{:,.2f}", " {:.2f} ")
    dates = any_of("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d")
    frame = samples.plain()
    for name in ("strike", "bid", "ask", "spot"):
        frame[name] = frame[name].map(number.format).str.translate(str.maketrans(",.", marks))
    frame = frame[random.permutation(frame.columns)].sample(frac=1, random_state=seed)
    lines = any_of(str.upper, str.title, str)(frame.to_csv(index=False, sep=separator, date_format=dates)).splitlines()
    lines = [
        *any_of([], ["Kursübersicht", ""]),
        *lines[:9],
        *any_of([], [separator * 6]),
        *lines[9:],
        *any_of([], ["", "Source: desk"]),
    ]
    content = any_of("\n", "\r\n", "\r").join(lines).encode(any_of("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    assert_is_the_sample(read(tmp_path, content))


@pytest.mark.parametrize("seed", range(4))
def test_a_mangled_file_gives_a_chain_or_a_clear_error(tmp_path, seed):
    random, original = (
        np.random.default_rng(seed),
        [CLEAN, samples.cboe(), samples.deribit(), samples.vol_grid()][seed].encode(),
    )
    scraps = [b",", b"\n", b'"', b"-", b"e9", b"\xff", b"", b"0", b"."]
    for _ in range(25):
        content = bytearray(original[: random.integers(len(original) // 50, 2 * len(original))])
        for _ in range(random.integers(1, 12)):
            at = int(len(content) * random.random() ** 2)
            content[at : at + random.integers(4)] = scraps[random.integers(len(scraps))]
        try:
            chain = read(tmp_path, bytes(content), **({"spot": 4000, "rate": 0.04} if seed == 3 else {}))
        except InputError as error:
            assert "spx.csv" in str(error)
        else:
            assert np.isfinite(chain.to_frame().query("used")["vol"]).all()


def test_a_row_of_totals_and_full_width_characters_change_nothing(tmp_path):
    chain = read(tmp_path, CLEAN.replace("3600.0,put", "３６００.0,ｐｕｔ") + "Total,216000,,11826.86,11853.86,,\n")
    assert len(chain) == len(samples.plain())
    assert_is_the_sample(chain)


def test_last_prices_and_unknown_headers():
    frame = samples.plain().eval("last = (bid + ask) / 2").drop(columns=["bid", "ask"]).rename(columns={"strike": "X1"})
    with pytest.raises(InputError, match="--columns strike=NAME"):
        read_chain(frame)
    chain = read_chain(frame, columns={"strike": "X1"})
    assert_is_the_sample(chain)
    assert any("last prices" in note for note in chain.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (bytes(range(256)), "not a text file"),
        ("strike,expiry,kind,bid,ask\n", "no rows"),
        ("date,expiry,strike,kind,price\n01/02/2024,03/04/2024,100,call,5\n", "--date-order"),
        ("days,strike,vol,spot\n30,100,3.5,100\n", "--vol-unit"),
        ("days;strike;kind;price\n30;1,200;call;5\n", "--decimal"),
        ("days,strike,kind,price\n30,100,call,5\n", "--spot"),
        ("days,strike,kind,bid,ask\n30,100,call,0,0\n", "too few usable quotes"),
    ],
    ids=lambda value: None if len(value) < 25 else "file",
)
def test_what_cannot_be_read_or_is_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_file_past_the_limits_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_ROWS", 10)
    with pytest.raises(InputError, match="more than 10 rows"):
        read(tmp_path, CLEAN)
    monkeypatch.setattr(text, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="which is the limit"):
        read(tmp_path, CLEAN)
