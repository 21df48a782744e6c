import dataclasses
import pickle

import numpy as np
import optax
import pandas as pd
import pytest
from calibrating.surfaces import DAYS, EARNINGS, quotes_of
from cases import BATES, assert_within, real_chain

import jaxopt_pricing as jp
from benchmarks import held_out
from calibration import calibrate, calibrate_dates, load_fit, read_chain
from calibration.fitting.vector import model_at, template_of, vector_of
from calibration.quotes.vols import model_vols

slow = pytest.mark.slow
LONGEST = "cboe_spx_2011", "cboe_spx_2020", "cboe_spx_2026", "yfinance_aapl", "nvda"


@pytest.fixture(scope="module")
def chain():
    return read_chain(quotes_of(EARNINGS))


@pytest.fixture(scope="module")
def fit(chain):
    return calibrate(chain, jp.TermBates)


def test_the_fits_own_pricer_agrees_with_the_adaptive_one_and_so_does_its_jacobian(fit):
    quotes, template = fit._frame[fit._frame["reason"] == ""], template_of(fit.model)
    vector, linear, minimum = vector_of(template), fit._minimum.linear(), fit._minimum
    way = 1e-4 * vector * np.random.default_rng(0).standard_normal(len(vector))
    stretch = minimum.own(minimum.objective.penalty.coordinates.parameters(minimum.point)[1])
    vols, jacobian = quotes["target"] + linear.errors, linear.jacobian / stretch
    points = quotes["moneyness"].to_numpy(), quotes["expiry"].to_numpy()
    up, down = (model_vols(model_at(template, vector + sign * way), *points) for sign in (1, -1))
    assert_within(vols, quotes["model_vol"], 2e-5)
    assert_within(jacobian @ way, (up - down) / 2, 2e-3 * np.abs(up - down).max())


def test_it_finds_the_one_move_and_prices_inside_the_spreads(fit):
    (move,) = fit.moves
    assert fit.converged and fit.inside_spread > 0.95
    assert move["between_dates"] == ["2025-01-29", "2025-02-05"] and abs(move["size"] - 0.1) < 0.01


@slow
def test_an_event_has_its_size_its_odds_and_the_vol_without_it(chain):
    (move,) = calibrate(chain, jp.TermBates, events=["2025-02-01"]).moves
    assert move["is_event"] and move["date"] == "2025-02-01"
    assert_within([move["size"], move["up"]], [0.1, 0.6], np.array([0.01, 0.05]))
    assert_within(move["vol_without"], model_vols(BATES, np.ones(2), 21 / 365)[0], 0.015)
    for model, event, message in [(jp.TermBates, "2024-01-01", "before the quotes"), (jp.Bates, "9d", "term-bates")]:
        with pytest.raises(jp.InputError, match=message):
            calibrate(chain, model, events=[event])


def test_an_expiry_that_is_left_out_is_predicted_and_noise_barely_moves_the_surface(fit):
    def vols(found):
        return found.vol(100.0, np.array([56, 90, 365, 1000]) / 365)

    without = calibrate(read_chain(quotes_of(EARNINGS, DAYS[DAYS != 56])), jp.TermBates)
    shaken = calibrate(read_chain(quotes_of(EARNINGS, seed=1)), jp.TermBates)
    assert_within(vols(without)[0], vols(fit)[0], 0.005)
    assert_within(vols(shaken), vols(fit), np.array([0.001, 0.002, 0.001, 0.02]))


@slow
def test_it_is_saved_loaded_and_pickled(fit, tmp_path):
    fit.save(tmp_path)
    page, strikes = (tmp_path / "report.html").read_text(), np.array([[80.0], [100.0]])
    for again in (load_fit(tmp_path), pickle.loads(pickle.dumps(fit))):
        assert again.to_dict() == fit.to_dict()
        assert_within(again.vol(strikes, [0.1, 2.0]), fit.vol(strikes, [0.1, 2.0]), 1e-12)
    assert all(title in page for title in ("Scheduled moves", "Errors in half-spreads", 'alt="jump_rate"'))


@slow
def test_fixed_values_bounds_and_a_prior_hold(chain, fit):
    model = calibrate(chain, jp.TermBates, fixed={"kappa": 1.0, "rho[0]": -0.2}, bounds={"xi": (0.7, 0.8)}).model
    assert model.kappa == 1 and model.rho[0] == -0.2 and np.all((model.xi >= 0.7) & (model.xi <= 0.8))
    pulled = calibrate(chain, jp.TermBates, prior=dataclasses.replace(EARNINGS, kappa=6.0), prior_weight=100.0)
    assert abs(pulled.model.kappa - 6) < 0.3 < abs(fit.model.kappa - 6)


@slow
def test_an_instance_keeps_its_own_periods(chain):
    found = calibrate(chain, dataclasses.replace(EARNINGS, v0=0.06, moves=jp.Moves([17 / 365], [0.05], [0.5]))).model
    assert np.ndim(found.xi) == 0 and abs(found.v0 - 0.04) < 0.01 and abs(found.moves.sizes[0] - 0.1) < 0.005


@slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.03)], ids=["lbfgs", "adam"])
@pytest.mark.exhaustive
def test_other_optimisers_fit_it_too(chain, optimizer):
    assert calibrate(chain, jp.TermBates, optimizer=optimizer, max_steps=600).inside_spread > 0.9


@slow
def test_the_hedge_of_a_listed_option_is_about_one_of_it_in_vega(fit):
    quote = fit.to_frame().query("used and expiry == 1").iloc[9]
    option = jp.Option(quote["strike"], 1.0, quote["kind"])
    vega = jp.greeks(option, fit.market, jp.BlackScholes(quote["vol"])).vega
    assert abs(fit.hedge_ratios(option, per="vol").sum() / vega - 1) < 0.05


def test_dates_with_different_expiries_share_one_history():
    days = [quotes_of(EARNINGS), quotes_of(EARNINGS, DAYS[1:]).assign(date="2025-01-16")]
    table = calibrate_dates(days, jp.TermBates, events=["2025-02-01"]).to_frame()
    assert (table["failure"] == "").all() and abs(table["vol_1y"].diff().iloc[1]) < 0.002


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (lambda: quotes_of(EARNINGS, DAYS[4:5]), "only one expiry"),
        (lambda: quotes_of(EARNINGS, strikes=3), "quotes an expiry"),
        (lambda: quotes_of(EARNINGS).eval("price = (bid + ask) / 2").drop(columns=["bid", "ask"]), "no spreads"),
        (lambda: pd.concat([quotes_of(EARNINGS, DAYS[:3]), quotes_of(BATES, DAYS[3:])]), "calendar arbitrage"),
    ],
)
@slow
def test_thin_or_contradictory_quotes_give_a_sound_fit_and_a_warning(table, warning):
    found = calibrate(read_chain(table(), rate=0.04), jp.TermBates)
    assert warning in " ".join(found.warnings)
    assert_within(found.vol(100.0, [0.15, 2.0]), 0.25, 0.12)


@slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.exhaustive] * (name in LONGEST)) for name in held_out.FILES]
)
@pytest.mark.optimised
def test_real_quotes_that_were_left_out_are_priced_inside_their_spread_with_no_arbitrage(name):
    inside = []
    for fold in range(5) if name in LONGEST else [3]:
        chain, quotes = held_out.split(real_chain(f"{name}*"), fold)
        inside += list(held_out.is_inside(found := calibrate(chain, jp.TermBates), quotes))
    assert np.mean(inside) >= (0.88 if "spy" in name else 0.97)
    dense = jp.Option(np.linspace(0.5, 1.5, 101), np.geomspace(0.002, 3.0, 40)[:, None], "call")
    calls = np.asarray(jp.price(dense, jp.Market(1.0, 0.0), found.model))
    assert np.diff(calls, axis=0).min() > -1e-8 and np.diff(calls, 2).min() > -1e-8 and np.diff(calls).max() < 1e-8


def wide(seed):
    """Spreads of about 5 vol points at the front, around middles that are smooth, or else moved within them."""
    table = quotes_of(EARNINGS)
    middle = (table["bid"] + table["ask"]) / 2
    half = np.minimum(0.25, 0.3 * middle)
    middle += bool(seed) * half * np.random.default_rng(seed).uniform(-1, 1, len(table))
    return read_chain(table.assign(bid=middle - half, ask=middle + half), rate=0.04)


def test_errors_say_what_the_spreads_allow_and_name_what_the_prior_decides():
    found = calibrate(wide(0), jp.TermBates, events=["2025-02-01"])
    assert "kappa" in found.prior_decided and "decides v0, kappa" in " ".join(found.notes)
    (move,) = found.moves
    for kappa in (2.0, 8.0):
        held = calibrate(wide(0), jp.TermBates, events=["2025-02-01"], fixed={"kappa": kappa})
        assert held.liquid_inside_spread == 1 and abs(kappa - found.model.kappa) < 2 * found.errors["kappa"]
        assert all(move[f"{end}_range"][0] < held.moves[0][end] < move[f"{end}_range"][1] for end in ("rise", "fall"))
    assert 0 < move["size_range"][0] < 0.1 < move["size_range"][1]


@slow
@pytest.mark.parametrize(("kind", "events"), [(jp.TermBates, ["2025-02-01"]), (jp.Heston, None)])
def test_two_standard_errors_cover_refits_of_quotes_moved_within_their_spreads(kind, events):
    found, *refits = (calibrate(wide(seed), kind, events=events) for seed in range(13))
    errors = pd.Series(found.errors).dropna()
    misses = (pd.DataFrame([each.numbers for each in refits]) - pd.Series(found.numbers))[errors.index] / errors
    assert (misses.abs() < 2).mean(axis=None) > 0.9 and misses.std().max() > 0.25


def one_day_vols_over_their_periods(model, days):
    """From the cumulants, for each whole day. A day that two periods share is set beside the nearer in vol."""
    edges, ends = np.arange(days + 1) / 365, np.append(0.0, model.times)
    variances = [np.array([0.0, *(float(model.cumulants(time)[1]) for time in times[1:])]) for times in (edges, ends)]
    of_days, of_periods = np.diff(variances[0]) * 365, np.diff(variances[1]) / np.diff(ends)
    own = [of_periods[np.searchsorted(model.times, each)] for each in (edges[:-1], edges[1:])]
    return np.sqrt(of_days / np.clip(of_days, np.minimum(*own), np.maximum(*own)))


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "most"),
    [("cboe_spx_2011", 0), ("cboe_spy", 11), pytest.param("cboe_spx_2026", 0, marks=pytest.mark.exhaustive)],
)
def test_an_index_gets_no_invented_event_and_every_move_is_listed(name, most):
    found = calibrate(read_chain(real_chain(f"{name}*")), jp.TermBates)
    assert len(found.moves) == np.count_nonzero(found.model.moves.sizes) <= most
    ratios = one_day_vols_over_their_periods(found.model, int(365 * min(found.model.times[-1], 0.25)))
    assert 1 / 1.5 < ratios.min() < ratios.max() < 1.5
