import numpy as np
import pandas as pd
import pytest
from cases import BATES, all_compiled_ahead_is_used, real_chain

import jaxopt_pricing as jp
from calibration import calibrate, read_chain
from calibration.fitting.american import american_prices


@jp.pytree
class Lognormal(jp.Model):
    vol: float = jp.parameter(0.0, 5.0, typical=(0.1, 0.4))

    def characteristic_exponent(self, u, t):
        return -0.5 * self.vol**2 * t * u * (u + 1j)


@pytest.mark.slow
def test_american_quotes_give_back_their_surface_and_a_european_fit_does_not():
    market, years = jp.Market(100.0, 0.06, 0.02), np.array([0.25, 0.75, 1.5])[:, None]
    strikes = np.round(100 * np.exp(0.2 * np.sqrt(years) * np.linspace(-1.8, 1.3, 13)))
    grid = pd.DataFrame({"expiry": (years + 0 * strikes).ravel(), "strike": strikes.ravel()})
    table = pd.concat([grid.assign(kind=kind) for kind in ("call", "put")], ignore_index=True)
    table = table.assign(price=american_prices(table, market, BATES)).rename(columns={"expiry": "years"})
    option = jp.Option(strikes, years, "put")

    def worst_error(exercise):
        fit = calibrate(read_chain(table, spot=100.0, exercise=exercise), jp.Bates)
        found, truth = (
            jp.implied_vol(jp.price(option, market, model), option, market).vol for model in (fit.model, BATES)
        )
        return abs(found - truth).max()

    with all_compiled_ahead_is_used():
        assert worst_error("american") < 0.001
    assert worst_error("european") > 0.005


@pytest.mark.slow
def test_a_model_with_no_grid_fits_american_quotes_by_the_black_scholes_premium():
    put = jp.Option(np.linspace(85.0, 110.0, 11), 0.5, "put", "american")
    prices = jp.price(put, jp.Market(100.0, 0.06), jp.BlackScholes(0.25))
    table = pd.DataFrame({"years": 0.5, "strike": put.strike, "kind": "put", "price": prices})
    fit = calibrate(read_chain(table, spot=100.0, rate=0.06, dividend_yield=0.0, exercise="american"), Lognormal)
    assert abs(fit.model.vol - 0.25) < 1e-4 and any("premium is Black-Scholes's" in note for note in fit.notes)
    np.testing.assert_allclose(fit.to_frame()["model_price"], prices, atol=2e-3)


@pytest.mark.slow
def test_the_spy_chain_is_taken_as_american_and_fitted():
    fit = calibrate(read_chain(real_chain("cboe_spy*")), jp.Bates)
    assert fit.exercise == "american" and fit.converged and fit.rmse_vol < 0.02


@pytest.mark.parametrize(("pattern", "spot"), [("yfinance_aapl*", 255.46), ("nvda*", 207.04)])
@pytest.mark.slow
def test_other_american_chains_are_read_with_no_flags(pattern, spot):
    chain = read_chain(real_chain(pattern))
    assert chain.exercise == "american" and abs(chain.spot / spot - 1) < 0.01
    assert chain.to_frame()["used"].sum() > 100
