import numpy as np
import pytest
import QuantLib as ql
from cases import BATES, KEY, MARKET, assert_within

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer

HESTON = jp.Heston(0.04, 2.0, 0.05, 0.5, -0.6)
EARNINGS = jp.TermBates([0.2, 1.0], 0.04, 2.0, 0.05, [0.8, 0.4], -0.6, 0.5, -0.05, 0.1, moves=jp.Moves([0.05], [0.12]))
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("model", [BATES, EARNINGS], ids=["Bates", "across a move"])
@pytest.mark.optimised
def test_it_gives_back_the_vanillas_of_the_model_that_it_came_from(model):
    local, puts = (
        jp.LocalVol.from_model(model, 1.0),
        jp.Option([70.0, 90, 100, 110, 130], [[0.02], [0.08], [1.0]], "put"),
    )
    assert np.isfinite(local.vols).all()
    assert_within(jp.price(puts, MARKET, local), jp.price(puts, MARKET, model), 2e-4 * 100)


@pytest.mark.optimised
def test_its_vols_are_quantlibs_and_its_barriers_agree_with_simulation():
    local, flat = jp.LocalVol.from_model(HESTON, 1.0), peer.black_scholes_process(MARKET, 0.2)
    inputs = flat.riskFreeRate(), flat.dividendYield(), ql.QuoteHandle(ql.SimpleQuote(100.0))
    heston = ql.HestonModelHandle(ql.HestonModel(ql.HestonProcess(*inputs, *HESTON.parameters.values())))
    theirs = ql.LocalVolSurface(ql.BlackVolTermStructureHandle(ql.HestonBlackVolSurface(heston)), *inputs)
    for period in (45, 65):
        time = local.times[period - 1 : period + 1].mean()
        for level in (0.8, 1.0, 1.15):
            ours = np.sqrt(local.local_variance(period, np.log(level)))
            assert_within(ours, theirs.localVol(time, level * float(MARKET.forward(time)), True), 0.001)
    put = jp.BarrierOption(100.0, 1.0, "put", 80.0, "down-and-out")
    found = jp.estimate(put, MARKET, local, jp.MonteCarlo(20_000), key=KEY)
    assert_within(jp.price(put, MARKET, local), found.price, 4 * found.stderr)


def test_when_it_is_flat_an_american_has_black_scholes_price_and_greeks():
    put, only = jp.Option([95.0, 110.0], 1.0, "put", "american"), ("delta", "gamma", "vega")
    found = jp.greeks(put, MARKET, jp.LocalVol([1.0], [0.5, 2.0], [[0.25, 0.25]]), only=only)
    exact = jp.greeks(put, MARKET, jp.BlackScholes(0.25), only=only)
    assert_within(found.price, exact.price, 0.01)
    for name in only:
        assert_within(getattr(found, name), getattr(exact, name), 0.01 * abs(getattr(exact, name)))
