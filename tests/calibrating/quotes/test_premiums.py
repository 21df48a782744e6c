"""What cleaning makes of early exercise, on QuantLib's prices for a stock that pays 2.00 in 14 days."""

import numpy as np
import pytest
from calibrating.quotes.test_dividends import quantlib_quotes
from cases import assert_within

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from calibration import read_chain
from calibration.quotes.chain import corrected_terms
from calibration.quotes.premiums import Outlook, premiums
from calibration.quotes.vols import implied_vols

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def priced():
    """The chain, and its rows with QuantLib's price for each as a European."""
    table, engine = quantlib_quotes([18, 46, 81], [14], 2.0, 0.04)
    chain = read_chain(table, rate=0.04, dividends={14 / 365: 2.0})
    frame = chain._frame
    options = zip(frame["strike"], (365 * frame["expiry"]).round().astype(int).tolist(), frame["kind"], strict=True)
    return chain, frame.assign(european=[peer.option(*each, engine, False).NPV() for each in options])


def test_a_jump_from_the_puts_vols_to_the_calls_is_no_arbitrage(priced):
    used = priced[1].query("reason in ('', 'static arbitrage') and expiry < 0.1 and 94 < strike < 103")
    assert np.ptp(used["vol"]) > 0.01 and (used["reason"] == "").all()


def test_the_first_search_is_given_european_vols(priced):
    used = priced[1].query("reason == '' and bid > 0.5")
    expected = implied_vols(used["european"], used)
    assert (gap := np.abs(used["vol"] - expected).max()) > 0.01
    assert_within(used["vol"] - used["vol_shift"], expected, gap / 10)  # the fit's own rounds take out the rest


def test_a_pair_with_one_leg_unpriced_does_not_move_the_forward(priced):
    chain, frame = priced
    premiums = frame["mid"] - frame["european"] + 0.05
    gapped = premiums.mask((frame["kind"] == "call") & frame["strike"].isin([95, 100, 105]))
    assert_within(corrected_terms(chain, gapped).forward, corrected_terms(chain, premiums).forward, 0.005)


@pytest.fixture(scope="module")
def table():
    return quantlib_quotes([18, 32, 46, 60], [14], 2.0, 0.04)[0]


@pytest.mark.parametrize("spot", [10.0, 200.0, 1000.0])
def test_a_spot_from_before_a_split_is_refused(table, spot):
    with pytest.raises(jp.InputError, match=f"The spot, {spot:g}, is far from the forwards"):
        read_chain(table.assign(spot=spot), rate=0.04)


@pytest.mark.parametrize(
    ("strike", "bid", "ask"), [(115.0, -1.5, -1.5), (102.5, -0.5, 4.5)], ids=["stale and deep", "wide"]
)
def test_an_expiry_whose_one_pair_says_little_takes_its_forward_from_the_others(table, strike, bid, ask):
    is_out_of_the_money = (table["kind"] == "call") == (table["strike"] > 100)
    table = table[(table["days"] != 46) | is_out_of_the_money | (table["strike"] == strike)]
    is_odd = (table["days"] == 46) & (table["strike"] == strike) & (table["kind"] == "put")
    chain = read_chain(table.assign(bid=table["bid"] + bid * is_odd, ask=table["ask"] + ask * is_odd), rate=0.04)
    assert_within(chain.market.forward(46 / 365), 100 * np.exp(0.04 * 46 / 365) - 2 * np.exp(0.04 * 32 / 365), 0.1)


def test_an_accelerators_runs_of_strikes_give_the_same_premiums(monkeypatch):
    expiry, strikes = np.array([0.1, 0.5, 1.0]), np.tile(np.linspace(80.0, 120.0, 19), (3, 1))
    strikes[0, 3:], strikes[1, ::2] = np.nan, np.nan
    outlook = Outlook(expiry, 0.04 + 0 * expiry, 99 + expiry, 0.04 + 0 * expiry, np.array([0.05]), np.array([2.0]))
    plain = premiums([outlook], strikes, vols := np.full(strikes.shape, 0.3))
    monkeypatch.setattr("calibration.quotes.premiums.has_wide_blocks", lambda: True)
    assert plain.max() > 1
    assert_within(premiums([outlook], strikes, vols), plain, 1e-4)
