import numpy as np
import pandas as pd
import pytest
from calibrating import samples

import jaxopt_pricing as jp
from calibration import calibrate, load_fit, read_chain
from calibration.quotes.parity import Pairs
from calibration.quotes.screened import screened
from calibration.quotes.terms import Given
from calibration.readers.cells import Format
from calibration.readers.quotes import read_quotes
from calibration.readers.schema import SCHEMA


def test_every_dropped_quote_has_its_reason():
    frame = samples.plain()
    frame.loc[1, "bid"] = 0
    frame.loc[3, "bid"] = frame.loc[3, "ask"] + 1
    frame.loc[5, "expiry"] = pd.Timestamp("2024-03-01")
    frame.loc[7, "strike"] = -3900
    frame.loc[41, ["bid", "ask"]] += 60
    fates = read_chain(pd.concat([frame, frame.iloc[[16]]])).to_frame()["reason"]
    assert len(fates) == len(frame) + 1
    expected = ["zero bid", "crossed", "expired", "zero or negative strike", "static arbitrage", "duplicate"]
    assert fates[[1, 3, 5, 7, 41, 54]].tolist() == expected


def test_a_squeezes_vols_and_borrow_fee_are_implied_and_fitted_with_no_warning():
    strike, years, kind = (a.ravel() for a in np.meshgrid(np.arange(60.0, 200, 10), [0.02, 0.1, 0.25], ["call", "put"]))
    with pytest.warns(jp.UnitWarning):
        prices = jp.price(jp.Option(strike, years, kind), jp.Market(100.0, 0.03, 1.5), jp.BlackScholes(7.0))
    chain = read_chain(pd.DataFrame({"strike": strike, "years": years, "kind": kind, "price": prices}), spot=100.0)
    np.testing.assert_allclose(chain.market.dividend_yield.rates, 1.5, rtol=1e-4)
    assert calibrate(chain, jp.BlackScholes).model.vol == pytest.approx(7.0)
    assert set(chain._frame) == set(SCHEMA)


def forward_of(strike, forwards, noise):
    call, half = 500.0 + np.subtract(forwards, strike), np.divide(noise, np.sqrt(2))
    legs = [
        pd.DataFrame({"strike": strike, "kind": kind, "mid": mid}) for kind, mid in [("call", call), ("put", 500.0)]
    ]
    table = pd.concat([leg.assign(chain=0, expiry=0.1, bid=leg["mid"] - half, ask=leg["mid"] + half) for leg in legs])
    return Pairs.of(table.reset_index(drop=True)).forwards(np.zeros(1))[0][0]


def test_a_few_tight_pairs_set_the_forward_against_many_wide_ones_that_are_stale_together():
    strike = np.arange(2000.0, 3200.0, 25.0)
    is_tight = np.abs(strike - 2940) < 80
    assert abs(forward_of(strike, 2940 - 3 * ~is_tight, np.where(is_tight, 0.3, 8.0)) - 2940) < 0.1


def test_one_tight_pair_outvotes_wide_ones_that_allow_it_but_not_those_that_do_not():
    assert abs(forward_of([1600.0, 1700.0, 1750.0], [1645.0, 1619.0, 1600.0], [0.75, 38.0, 58.0]) - 1645) < 0.1
    assert abs(forward_of(np.arange(5.0), [1600.0, 1645.0, 1645.2, 1644.9, 1645.0], [0.1, 1, 1, 1, 1]) - 1645) < 0.1


@pytest.mark.parametrize("has_symbols", [True, False])
def test_stale_puts_below_their_payoff_do_not_make_a_stock_european(has_symbols):
    grid = pd.MultiIndex.from_product([[30, 120, 365], np.arange(70, 200, 5), ["call", "put"]])
    table = grid.to_frame(False, ["days", "strike", "kind"])
    option = jp.Option(table["strike"].to_numpy(), table["days"].to_numpy() / 365, table["kind"].to_numpy(), "american")
    fair = np.asarray(jp.price(option, jp.Market(100.0, 0.04), jp.BlackScholes(0.3)))
    fair = fair - 9 * ((table["kind"] == "put") & (table["days"] > 30) & table["strike"].isin([160, 175, 190]))
    table = table.assign(bid=(fair - 0.05).clip(0), ask=fair + 0.05, spot=100.0, underlying="BAC", date="2025-01-15")
    if has_symbols:
        days = pd.Timestamp("2025-01-15") + pd.to_timedelta(table.pop("days"), "D")
        rows = zip(days, table["kind"], table["strike"], strict=True)
        table["symbol"] = [f"BAC{day:%y%m%d}{kind[0].upper()}{1000 * strike:08d}" for day, kind, strike in rows]
    assert screened([read_quotes(table, Format())], [Given()], None)[0].exercise == "american"


def test_vols_with_no_rate_are_fitted_and_saved_but_give_no_prices(tmp_path):
    table = pd.DataFrame({"years": 2.0, "strike": np.linspace(80, 120, 9), "vol": 0.25})
    (tmp_path / "fit.json").write_text((fit := calibrate(read_chain(table, spot=100.0), jp.BlackScholes)).to_json())
    assert fit.vol(90.0, 2.0) == pytest.approx(0.25) and fit.to_frame()["model_price"].isna().all()
    for each in (fit, load_fit(tmp_path)):
        for priced in (each.greeks, lambda option, each=each: jp.price(option, each.market, each.model)):
            with pytest.raises(jp.InputError, match="--rate"):
                priced(jp.Option(100.0, 2.0, "put"))
