import json

import numpy as np
import pandas as pd
import pytest
from cases import assert_within, real_days

import jaxopt_pricing as jp
from benchmarks.steady_fits import spx_day
from calibration import calibrate, synthetic
from jaxopt_desk import backtest, risk

pytestmark = pytest.mark.slow


def test_where_the_model_is_true_its_delta_wins_and_a_repeated_or_missing_day_is_left_out(run, tmp_path):
    days = synthetic.synthetic_days(9)
    days[2] = days[1].assign(date=days[2]["date"])
    pd.concat(days).to_csv(path := tmp_path / "days.csv", index=False)
    found = json.loads(run("backtest", path, "--model", "bates,black-scholes", "--json", "--out", tmp_path))
    assert found["pairs"] == 6 and "repeats the quotes of 2025-01-16" in found["skipped"]["2025-01-17"]
    assert found["hedging_gain"]["model"] > 0.1 > abs(found["hedging_gain"]["market"]) and found["stickiness"] < 0.7
    assert found["daily"][0]["stickiness"] == 1 and found["hedging_gain_stderr"]["learned"] > 0
    assert found["models"]["black-scholes"]["rmse_vol"] > 3 * found["rmse_vol"]
    saved = (tmp_path / "bates/2025-01-15/fit.json").stat().st_mtime_ns
    assert "stickiness to pass to risk" in run("backtest", path, "--model", "bates", "--out", tmp_path)
    assert (tmp_path / "bates/2025-01-15/fit.json").stat().st_mtime_ns == saved
    assert (tmp_path / "backtest.html").read_text().count("<img") == 3


def test_too_few_days_get_a_plain_message():
    with pytest.raises(jp.InputError, match="too few days for a backtest"):
        backtest(synthetic.synthetic_days(2), jp.BlackScholes)


@pytest.mark.optimised
def test_on_spx_in_2019_a_learned_stickiness_hedges_better_than_black_scholes_and_the_models_delta_worse():
    files = sorted(real_days("0425")[0].parent.iterdir())
    gains = backtest(files, jp.Bates, columns={"symbol": "optionroot"}).hedging_gain
    assert gains["learned"] > 0.1 and abs(gains["market"]) < 0.03 and gains["model"] < -1


def test_a_real_books_profit_is_explained():
    before, after = (calibrate(spx_day(path), jp.Bates) for path in real_days("0522", "0523"))
    quotes = after.to_frame().query("used and mid > 3").sample(30, random_state=0)
    book = quotes[["symbol"]].assign(quantity=np.resize([3, -2, -5, 4], 30))
    found = risk(book, after, since=before)
    assert_within(found.explained["change"], found.positions["value"] - risk(book, before).positions["value"], 1e-3)
    assert abs(found.explained["unexplained"]).sum() < 0.05 * abs(found.explained["change"]).sum()
