import numpy as np
import pandas as pd
import pytest
from calibrating import samples

import jaxopt_pricing as jp
from calibration import calibrate, read_chain
from calibration.quotes import parity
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


def test_a_few_tight_pairs_set_the_forward_against_many_wide_ones_that_are_stale_together():
    strike = np.arange(2000.0, 3200.0, 25.0)
    is_tight = np.abs(strike - 2940) < 80
    gap, noise = 2940 - strike - 3 * ~is_tight, np.where(is_tight, 0.3, 8.0)
    pairs = pd.DataFrame({"expiry": 0.1, "strike": strike, "gap": gap, "noise": noise})
    assert abs(parity.forwards(pairs, pd.Series({0.1: 1.0})).iloc[0] - 2940) < 0.1
