import pickle

import numpy as np
import optax
import pytest
from calibrating.surfaces import chain_of, vector, vol_table
from cases import BATES, assert_within

import jaxopt_pricing as jp
from calibration import calibrate
from examples import hedge_with_listed_options


@pytest.mark.slow
def test_gradients_through_the_fit_match_bumping_a_quote_and_refitting():
    table = vol_table(BATES)  # which Heston cannot match, so the errors are not small
    fit = calibrate(chain_of(table), jp.Heston, weights="equal")
    for row in (3, 30, 47):
        bumped = (table.assign(vol=table["vol"] + bump * (table.index == row)) for bump in (5e-4, -5e-4))
        up, down = (vector(calibrate(chain_of(each), fit.model, weights="equal").model) for each in bumped)
        np.testing.assert_allclose(fit.quote_sensitivities("vol").loc[row], (up - down) / 1e-3, rtol=0.01, atol=1e-3)


@pytest.mark.slow
def test_listed_options_hedge_an_american_put():
    change, hedge = hedge_with_listed_options.main()
    assert change > 0.5 and abs(hedge - change) < 0.05 * change


@pytest.mark.slow
def test_a_chain_and_a_fit_survive_pickling_whatever_the_optimiser():
    chain = pickle.loads(pickle.dumps(chain_of(vol_table(jp.BlackScholes(0.25)))))
    fit = calibrate(chain, jp.BlackScholes(0.1), optimizer=optax.lbfgs(), weights=lambda frame: frame["strike"])
    again = pickle.loads(pickle.dumps(fit))
    assert again.to_json() == fit.to_json() and again.to_frame().equals(fit.to_frame())
    assert_within(again.quote_sensitivities("vol").sum(), 1, 1e-6)
