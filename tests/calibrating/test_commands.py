import html
import io
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from calibrating import samples
from cases import assert_within

import jaxopt_pricing as jp
from calibration import calibrate, calibrate_dates, load_fit, read_chain
from jaxopt_desk.cli import main

HOSTILE = "=1+1<script>document.title='ran'</script>[red]\x1b[2J"


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.out if status == 0 else printed.err

    return run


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
        calibrate_dates(path, jp.Heston, out=tmp_path, progress=interrupt)
    history = calibrate_dates(path, jp.Heston, out=tmp_path, progress=stages.append)
    assert list(history.fits) == ["2024-03-13", "2024-03-15"] and "too few" in history.failures["2024-03-14"]
    assert not any(stage.startswith("2024-03-13") for stage in stages)
    assert len(pd.read_csv(tmp_path / "history.csv")) == 3 and (tmp_path / "history.png").stat().st_size
    picked = json.loads(run("calibrate", path, "--model", "heston", "--date", "2024-03-15", "--json"))
    assert picked["quote_time"].startswith("2024-03-15")


def test_price_reads_a_table_and_gives_greeks_as_csv(run, tmp_path):
    (path := tmp_path / "book.csv").write_text("Strike;Expiry;Type;Style\n45;3,0;Put;American\n45;3,0;Put;European\n")
    table = pd.read_csv(io.StringIO(run("price", path, "--spot", 40, "--rate", 0.07, "--vol", 0.3, "--csv")))
    assert_within(table["price"], [7.976368, 6.196764], 1e-5)
    assert (table["delta"] < 0).all() and (table["gamma"] > 0).all()


def test_compare_ranks_methods_and_draws_its_chart(run, tmp_path):
    printed = run("compare", "--method", "barone,andersen-lake-fast", "--out", tmp_path, "--json")
    errors = {row["method"]: row["rms_error"] for row in map(json.loads, printed.splitlines())}
    assert errors["AndersenLake fast"] < 2e-4 and errors["BaroneAdesiWhaley"] > 0.01
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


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
        ("compare --method magic", "no method called 'magic'"),
    ],
)
def test_a_mistake_exits_with_status_2_and_a_sentence(run, arguments, message):
    complaint = run(*arguments.split(), status=2)
    assert message in complaint and len(complaint.splitlines()) == 1


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed.")
def test_a_report_of_50_expiries_fits_a_phone_and_shows_every_picture(tmp_path):
    grid = pd.MultiIndex.from_product([7 * np.arange(1, 51), np.arange(92, 110, 4)], names=["days", "strike"])
    table = grid.to_frame(index=False).eval("vol = 0.3 - strike / 1000")
    calibrate(read_chain(table, spot=100, rate=0.03), jp.Heston).save(tmp_path)
    (frame := tmp_path / "phone.html").write_text(
        f"""<iframe style="width: 375px; border: 0" srcdoc="{html.escape((tmp_path / "report.html").read_text())}"
        onload="const page = this.contentDocument, pictures = [...page.images].filter(each => each.naturalWidth);
        document.body.textContent = JSON.stringify(
            [page.documentElement.scrollWidth, pictures.length, Math.min(...pictures.map(each => each.width))])
        "></iframe>"""
    )
    flags = ["--headless", "--disable-background-networking", f"--user-data-dir={tmp_path}/user"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # Chromium will not start as root otherwise
    shown = subprocess.run(
        ["chromium", *flags, "--dump-dom", frame.as_uri()], capture_output=True, text=True, timeout=120
    )
    width, pictures, narrowest = json.loads(re.search(r"<body>(.*)</body>", shown.stdout, re.S)[1])
    assert width <= 375 and pictures == 54 and narrowest > 300
