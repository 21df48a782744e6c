import html
import inspect
import io
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from calibrating import samples
from cases import KEY, ROOT, assert_within, real_chain

import jaxopt_pricing as jp
from calibration import calibrate_dates, load_fit, read_chain
from calibration.results.names import model_named
from jaxopt_desk.cli import commands, flags, main
from jaxopt_desk.commands.inputs import parameter_domains
from jaxopt_pricing.batches import route
from jaxopt_pricing.toolkit import named_models

HOSTILE = "=1+1<script>document.title='ran'</script>[red]\x1b[2J"


@pytest.mark.slow
def test_the_demo_fits_saves_and_prices_and_the_saved_fit_prices_again(run, tmp_path):
    printed = run("demo", "--out", tmp_path)
    assert "Bates fitted to a synthetic chain" in printed and "Gamma" in printed
    fit = load_fit(tmp_path)
    assert fit.converged and fit.inside_spread > 0.8 and abs(fit.model.rho + 0.7) < 0.05
    assert (
        len(pd.read_csv(tmp_path / "chain.csv"))
        == fit.quotes["read"]
        == fit.quotes["used"] + sum(fit.quotes["dropped"].values())
    )
    row = json.loads(
        run("price", "--fit", tmp_path, "--strike", 4800, "--expiry", "6m", "--kind", "put", "--no-greeks", "--json")
    )
    assert_within(row["price"], jp.price(jp.Option(4800, 0.5, "put"), fit.market, fit.model), 1e-9)


@pytest.mark.slow
def test_ctrl_c_ends_a_command_at_once_while_it_compiles():
    code = """
import os, signal, time
from jaxopt_desk.cli import main
from jaxopt_pricing.batches import programs
programs._options = lambda *_: (os.kill(os.getpid(), signal.SIGINT), time.sleep(600))
signal.signal(signal.SIGINT, signal.default_int_handler)
main("price --spot 100 --rate 0 --vol 0.2 --strike 99 --expiry 1 --kind put --no-cache".split())
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=100).returncode == 130


@pytest.mark.slow
def test_json_is_one_line_a_model_and_users_text_stays_text(run, tmp_path):
    samples.plain().assign(symbol=HOSTILE).to_csv(path := tmp_path / "<b>[red]x.csv", index=False)
    lines = run("calibrate", path, "--model", "bs,heston", "--json", "--out", tmp_path).splitlines()
    assert [json.loads(line)["model"] for line in lines] == ["black-scholes", "heston"]
    assert json.loads(lines[1]) == json.loads((tmp_path / "heston/fit.json").read_text())
    assert pd.read_csv(tmp_path / "heston/chain.csv")["symbol"].str.startswith("'=").all()
    page = (tmp_path / "heston/report.html").read_text()
    assert html.escape(path.name) in page and "<script" not in page and not re.search(r'(src|href)="http', page)
    assert path.name in run("calibrate", path, "--model", "bs")


def test_one_bad_date_does_not_stop_the_rest_and_an_interrupted_run_resumes(run, tmp_path):
    days = [samples.plain().assign(date=f"2024-03-{day}") for day in (13, 14, 15)]
    days[1]["bid"] = 0.0
    pd.concat(days).to_csv(path := tmp_path / "days.csv", index=False)
    stages = []

    def interrupt(stage):
        if stage.startswith("2024-03-15"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        calibrate_dates(path, jp.BlackScholes, out=tmp_path, progress=interrupt)
    history = calibrate_dates(path, jp.BlackScholes, out=tmp_path, progress=stages.append)
    assert list(history.fits) == ["2024-03-13", "2024-03-15"] and "too few" in history.failures["2024-03-14"]
    assert not any(stage.startswith("2024-03-13") for stage in stages)
    assert len(pd.read_csv(tmp_path / "history.csv")) == 3 and (tmp_path / "history.png").stat().st_size
    picked = json.loads(run("calibrate", path, "--model", "bs", "--date", "2024-03-15", "--json"))
    assert picked["quote_time"].startswith("2024-03-15")


@pytest.mark.slow
def test_a_term_model_goes_from_a_file_to_a_price(run, tmp_path):
    samples.plain().to_csv(path := tmp_path / "chain.csv", index=False)
    run("calibrate", path, "--model", "term-bates", "--out", tmp_path / "fit")
    flags = "--strike 4000 --expiry 2024-06-28 --kind put --no-greeks --json"
    row = json.loads(run("price", "--fit", tmp_path / "fit", *flags.split()))
    quote = samples.plain().query("strike == 4000 and kind == 'put'").iloc[1]
    assert quote["bid"] < row["price"] < quote["ask"]


def test_a_wildcard_that_the_shell_left_alone_is_expanded(run, tmp_path):
    for day in (13, 14):
        samples.plain().assign(date=f"2024-03-{day}").to_csv(tmp_path / f"day{day}.csv", index=False)
    lines = run("calibrate", tmp_path / "day*.csv", "--model", "bs", "--json").splitlines()
    assert [json.loads(line)["quote_time"][:10] for line in lines] == ["2024-03-13", "2024-03-14"]
    assert "does not exist" in run("calibrate", tmp_path / "none*.csv", status=2)


@pytest.mark.slow
def test_price_reads_a_table_and_gives_greeks_as_csv(run, tmp_path):
    (path := tmp_path / "book.csv").write_text("Strike;Expiry;Type;Style\n45;3,0;Put;American\n45;3,0;Put;European\n")
    table = pd.read_csv(io.StringIO(run("price", path, "--spot", 40, "--rate", 0.07, "--vol", 0.3, "--csv")))
    assert_within(table["price"], [7.976368, 6.196764], 1e-5)
    assert (table["delta"] < 0).all() and (table["gamma"] > 0).all()


@pytest.mark.slow
def test_compare_ranks_methods_and_draws_its_chart(run, tmp_path):
    printed = run("compare", "--method", "barone,andersen-lake-fast", "--out", tmp_path, "--json")
    errors = {row["method"]: row["rms_error"] for row in map(json.loads, printed.splitlines())}
    assert errors["AndersenLake fast"] < 2e-4 and errors["BaroneAdesiWhaley"] > 0.01
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_history_fits_a_file_of_closes(run, tmp_path):
    closes = np.exp(np.cumsum(0.01 * np.random.default_rng(0).laplace(size=2521)))
    pd.DataFrame({"Date": pd.bdate_range("2014-01-01", periods=2521), "Adj Close": closes}).to_csv(
        path := tmp_path / "closes.csv"
    )
    assert_within(252 * json.loads(run("history", path, "--json"))["parameters"]["nu"], 1, 0.25)  # a Laplace's
    assert "fits better than the normal" in run("history", path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("calibrate nowhere.csv", "does not exist"),
        ("calibrate nowhere.csv --rate 5", "did you mean 0.05"),
        ("calibrate nowhere.csv --model sabr", "no model called 'sabr'"),
        ("price --spot 100 --rate 0 --vol 20 --strike 100 --expiry 1 --kind put", "did you mean 0.2"),
        ("price --spot 100 --rate 0 --v0 0.04 --model heston --strike 100 --expiry 1 --kind put", "also needs --kappa"),
        ("price --spot 100 --rate 0 --vol 0.2 --strike 100 --expiry 30ms --kind put", "a unit of min, h, d"),
        ("compare --method magic", "no method called 'magic'"),
    ],
)
def test_a_mistake_exits_with_status_2_and_a_sentence(run, arguments, message):
    complaint = run(*arguments.split(), status=2)
    assert message in complaint and len(complaint.splitlines()) == 1


def test_a_percent_sign_takes_any_size_and_minutes_are_minutes(run):
    flags = "--spot 100 --rate 0 --dividend-yield 150% --vol 600% --strike 100 --expiry 30min --kind put --json"
    row = json.loads(run("price", *flags.split()))
    assert_within([row["expiry"], row["price"]], [1 / 17520, 1.8125], [1e-12, 1e-3])


def test_price_says_when_a_fit_overrules_a_vol_column(tmp_path, capsys):
    (path := tmp_path / "book.csv").write_text("strike,expiry,kind,vol\n5000,0.5,put,0.9\n")
    with pytest.raises(SystemExit):
        main(["price", str(path), "--fit", str(ROOT / "tests/data/fit_format_1.json"), "--no-greeks"])
    assert "vol column is not used" in capsys.readouterr().err


def test_our_own_bug_is_not_blamed_on_the_user(monkeypatch):
    monkeypatch.setattr("calibration.runs.dates.read_quotes", lambda *_: int("ours"))
    with pytest.raises(ValueError, match="ours"):
        main(["calibrate", "any.csv"])


@pytest.mark.slow
@pytest.mark.parametrize(("pattern", "strike"), [("cboe_spy*", 668), ("yfinance_aapl*", 262.5)])
@pytest.mark.exhaustive
def test_a_real_american_chain_is_fitted_and_its_last_week_priced(run, tmp_path, pattern, strike):
    run("calibrate", real_chain(pattern), "--model", "bates", "--out", tmp_path)
    row = json.loads(run("price", "--fit", tmp_path, "--strike", strike, "--expiry", "5d", "--kind", "put", "--json"))
    fit, put = load_fit(tmp_path), jp.Option(strike, 5 / 365, "put", "american")
    check = jp.estimate(put, fit.market, fit.model, jp.LongstaffSchwartz(), key=KEY)
    assert_within(row["price"], check.price, 4 * check.stderr + 2e-5 * strike)
    assert -1 < row["delta"] < 0 < row["gamma"]


def test_help_needs_no_jax_and_knows_what_the_models_declare():
    code = "import sys, jaxopt_desk.cli; print({'jax', 'pandas', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert set(inspect.signature(flags.parameters).parameters) == set(parameter_domains())
    assert {*map(model_named, commands.MODELS)} == {*named_models()}


def test_the_cache_is_shown_cleared_and_turned_off(run, tmp_path, monkeypatch, without_jax_cache):
    monkeypatch.setenv("JAXOPT_PRICING_CACHE", str(tmp_path))
    flags = ["price", "--spot", 100, "--rate", 0, "--vol", 0.2, "--strike", 99, "--expiry", 1, "--kind", "put"]
    for more, count in [(["--no-cache"], 0), ([], 1)]:
        monkeypatch.setattr(route._BLOCK[False], "executables", {})
        run(*flags, *more)
        assert f"holds {count} compiled" in run("cache")
    assert "holds 0 compiled" in run("cache", "clear")


def test_read_shows_its_reasons_and_writes_a_chain_that_reads_back(run, tmp_path):
    (path := tmp_path / "quotes.csv").write_text(samples.cboe())
    printed = run("read", path, "--out", clean := tmp_path / "clean.csv")
    assert all(words in printed for words in ("put ask", "SPX options are", "the lines above", "in the money"))
    assert run("read", path, "--csv") == clean.read_text()
    assert_within(*(read_chain(each).to_frame().query("used")["vol"] for each in (path, clean)), 1e-6)


def test_price_uses_the_settlement_time_of_the_fit(run, tmp_path):
    samples.plain().assign(
        root="SPX", expiry=lambda f: f["expiry"].replace(f["expiry"].min(), pd.Timestamp("2024-04-19"))
    ).to_csv(path := tmp_path / "am.csv")
    first = json.loads(run("calibrate", path, "--model", "bs", "--out", tmp_path, "--json"))["expiries"][0]
    row = json.loads(
        run("price", "--fit", tmp_path, *["--strike", "4000", "--expiry", "2024-04-19", "--kind", "put", "--json"])
    )
    assert first["settlement"].endswith("09:30:00") and row["expiry"] == pytest.approx(first["expiry"])
