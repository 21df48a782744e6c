import dataclasses
import datetime as dt

import numpy as np
import pandas as pd
import pytest
from cases import assert_within

import jaxopt_pricing as jp
from calibration import calibrate, plots, read_chain, synthetic
from jaxopt_desk import risk

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def chain():
    return read_chain(synthetic.synthetic_quotes())


@pytest.fixture(scope="module")
def fit(chain):
    return calibrate(chain, jp.Heston)


def test_every_way_to_write_an_expiry_gives_one_vol(fit):
    row = fit.expiries[3]
    day, days = dt.date.fromisoformat(row["settlement"][:10]), f"{round(365 * row['expiry'])}d"
    for expiry in (day, str(day), pd.Timestamp(day), np.datetime64(day), pd.Series(pd.to_datetime([day])), days):
        assert_within(fit.vol(4800, expiry), fit.vol(4800, row["expiry"]), 1e-12)


def test_a_table_keeps_its_rows_and_gains_prices_vols_and_market_greeks(fit):
    day, years = pd.Timestamp(fit.expiries[3]["settlement"][:10]), fit.expiries[3]["expiry"]
    columns = {"Symbol": [None, None, f"XYZ{day:%y%m%d}P04800000"], "Strike": [4800, 5000, None]}
    columns |= {"Expiry": [day, "6m", None], "Type": ["P", "C", None], "exercise": ["E", "European", None]}
    found = fit.price_table(table := pd.DataFrame(columns, index=["a", "b", "a"]))
    expected = fit.greeks(jp.Option([4800, 5000], [years, 0.5], ["put", "call"]))
    assert found[list(table)].equals(table)
    for name in ("price", "delta", "theta"):
        assert_within(found[name][:2], getattr(expected, name), 1e-6)
    assert_within(found["vol"].iloc[2], fit.vol(4800, years), 1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"expiry": 30}, "30 years"),
        ({"expiry": "2001-01-19"}, "to come"),
        ({"kind": "x"}, "'x'"),
        ({"strike": None}, "no strike"),
    ],
)
def test_a_bad_row_is_named(fit, change, cause):
    with pytest.raises(jp.InputError, match=f"Row 0.*{cause}"):
        fit.price_table(pd.DataFrame([{"strike": 5000, "expiry": "1y", "kind": "C"} | change]))


def test_greeks_go_straight_into_a_dataframe():
    found = jp.greeks(jp.Option([[90], [100]], [0.5, 1], "call"), jp.Market(100, 0.05), jp.BlackScholes(0.2))
    table = pd.DataFrame(found.to_dict())
    assert len(table) == 4 and table["delta"][3] == found.delta[1, 1] and table["d_vol"][1] == found.model.vol[0, 1]
    by_asset = jp.Greeks(np.array(1.0), delta=np.array([0.2, 0.3]), stderr=jp.Greeks(np.array(0.1)))
    assert list(pd.DataFrame(by_asset.to_dict())) == ["price", "delta[0]", "delta[1]", "price_stderr"]


def test_reprs_are_short_and_a_users_text_stays_text(chain, fit):
    fit = dataclasses.replace(fit, source="<script>", warnings=["<script>"])
    book = risk(pd.DataFrame({"symbol": ["stock"], "quantity": [2]}), fit)
    for each in (dataclasses.replace(chain, name="<script>"), fit, dataclasses.replace(book, title="<script>")):
        page = each._repr_html_()
        assert len(repr(each)) < 100 and "<table" in page and "&lt;script&gt;" in page and "<script>" not in page


def test_the_surface_spans_the_fits_vols(fit):
    low, high = plots.surface(fit).axes[1].get_ylim()
    assert low < 100 * fit.vol(5000, 0.5) < high
