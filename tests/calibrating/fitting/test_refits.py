import dataclasses

import numpy as np
import pandas as pd
import pytest
from calibrating.surfaces import DAYS, EARNINGS, quotes_of
from cases import BATES, assert_within, real_chain, real_days

import jaxopt_pricing as jp
from benchmarks import steady_fits
from calibration import calibrate, calibrate_dates, read_chain
from calibration.fitting.dynamics import period_warnings, time_near_zero
from calibration.report import variance

pytestmark = pytest.mark.slow


def a_week_on(**columns):
    """The first expiry has gone, and another is listed."""
    model = dataclasses.replace(EARNINGS, moves=jp.Moves([10 / 365], [0.1], [0.6]))
    table = quotes_of(model, np.append(DAYS[1:] - 7, 500), seed=1)
    return table.assign(**{"date": "2025-01-22", "expiry": table["expiry"] + pd.Timedelta(days=7)} | columns)


@pytest.fixture(scope="module")
def fit():
    chain = read_chain(quotes_of(EARNINGS), dividends={"2025-01-17": 0.01, "2025-03-01": 0.02}, underlying="ABC")
    return calibrate(chain, jp.TermBates, events=["2025-02-01"])


def test_a_refit_keeps_the_events_and_dividends_to_come_and_fits_as_closely_in_fewer_steps(fit):
    again = calibrate(chain := read_chain(a_week_on()), fit)
    fresh = calibrate(chain, jp.TermBates, events=["2025-02-01"])
    assert [move["date"] for move in again.moves] == ["2025-02-01"] and abs(again.moves[0]["size"] - 0.1) < 0.01
    assert [(row["date"], row["amount"]) for row in again.dividends] == [("2025-03-01", 0.02)]
    assert again.steps < fresh.steps and again.inside_spread > fresh.inside_spread - 0.03
    with pytest.raises(jp.InputError, match="earlier fit is of ABC"):
        calibrate(read_chain(a_week_on(), underlying="XYZ"), fit)


@pytest.mark.parametrize("kind", [jp.Bates, jp.TermBates])
def test_a_wild_earlier_fit_does_not_poison_the_next(kind):
    fresh = calibrate(chain := read_chain(quotes_of(BATES)), kind)
    wild = dataclasses.replace(fresh.model, kappa=60.0, xi=9.0, rho=0.9, jump_rate=30.0, jump_mean=0.01, jump_std=0.01)
    again = calibrate(chain, dataclasses.replace(fresh, model=wild, rmse_vol=0.05))
    assert again.rmse_vol < 1.1 * fresh.rmse_vol and abs(again.model.kappa / fresh.model.kappa - 1) < 0.3


def test_snapshots_of_one_day_are_a_series():
    table = pd.concat(quotes_of(BATES, seed=hour).assign(date=f"2025-01-15 {hour}:30") for hour in (10, 12))
    assert list(calibrate_dates(table, jp.BlackScholes).fits) == ["2025-01-15T103000", "2025-01-15T123000"]


def test_dynamics_that_cannot_be_believed_are_named():
    # With xi^2 = 2 kappa theta, the variance's lasting law is exponential.
    assert_within(time_near_zero(jp.Heston(0.04, 8.0, 0.04, 0.8, 0.0), 3.0), 1 - np.exp(-0.01), 0.002)
    chain = read_chain(quotes_of(BATES))
    warnings = " ".join(
        calibrate(chain, jp.TermBates, fixed={"xi": 12.0, "speed": 1.0, "jump_rate": 0.0, "crash_rate": 0.0}).warnings
    )
    assert "mostly at zero" in warnings and "could reach alone" in warnings
    (warning,) = period_warnings(jp.TermBates([0.1, 1.0], 0.04, 2.0, 0.04, [0.6, 7.3], -0.7, 0.0, 0.0, 0.1))
    assert "xi goes from 0.6 to 7.3" in warning


def test_the_reports_forward_starting_vol_and_variance_swap_match_their_formulas(fit):
    still = jp.TermBates([0.1, 1.0], 0.04, 2.0, 0.04, 0.0, 0.0, 0.0, 0.0, 0.1, [1.0, 4.0], jp.Moves([2.0], [0.1]))
    table = variance.forward_vols(dataclasses.replace(fit, model=still))
    slow_share = np.clip((0.1 - table["start"]) / (table["end"] - table["start"]), 0, 1)
    assert_within(table["forward_starting_vol"], 0.2 * np.sqrt(4 - 3 * slow_share), 1e-5)
    swaps = variance.variance_swaps(fit)
    assert (swaps["model"] > swaps["strip"]).all() and (swaps["model"] < 1.3 * swaps["strip"]).all()


@pytest.mark.optimised
def test_real_days_have_close_and_steady_fits_afresh_and_from_the_day_before():
    chains = [steady_fits.spx_day(path) for path in real_days("0426", "0429", "0531", "0603")]
    fresh = [calibrate(chain, jp.TermBates) for chain in chains]
    refits = [calibrate(chains[day], fresh[day - 1]) for day in (1, 3)]
    table = pd.DataFrame(map(steady_fits.dynamics, fresh + refits))
    assert table["liquid"].min() > 0.95 and table["vol_today"].between(0.6, 1.4).all()
    assert (table[["kappa", "xi"]].max() < 1.5 * table[["kappa", "xi"]].min()).all()
    assert not any(each.warnings for each in fresh)
    assert 2 * sum(each.steps for each in refits) < fresh[1].steps + fresh[3].steps


@pytest.mark.parametrize("name", ["cboe_spy", pytest.param("yfinance_aapl", marks=pytest.mark.exhaustive)])
@pytest.mark.optimised
def test_real_american_chains_have_ordinary_dynamics(name):
    found = steady_fits.dynamics(calibrate(read_chain(real_chain(f"{name}*")), jp.TermBates))
    assert found["largest_xi"] < 4 and found["largest_speed"] < 3 and found["kappa"] < 12 and found["liquid"] > 0.95
