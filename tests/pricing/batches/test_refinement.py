import chex
import jax
import numpy as np
import pytest

import jaxopt_pricing as jp
from jaxopt_pricing.batches.route import run
from jaxopt_pricing.engine.solution import Status
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.verbs.price import Pricing
from jaxopt_pricing.verbs.problems import checked_problem

PUTS = jp.Option(np.array([[90.0], [110.0]]), np.array([0.5, 30.0]), "put", "american")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "model", "only"),
    [
        (jp.Market(100.0, 0.06), jp.BlackScholes(0.5), ("delta", "gamma", "vega")),
        (jp.Market(100.0, 0.06), jp.Merton(0.3, 0.5, -0.1, 0.15), None),
    ],
    ids=["AndersenLake", "FourierGrid"],
)
def test_concrete_and_traced_inputs_are_refined_alike(market, model, only):
    problem = checked_problem(PUTS, market, model)
    assert run(Pricing(choose(problem, None)[0]), problem).status.tolist() == [[Status.OK, Status.INACCURATE]] * 2

    def both(model):
        return jp.price(PUTS, market, model), only and jp.greeks(PUTS, market, model, only=only)

    chex.assert_trees_all_close(jax.jit(both)(model), both(model), rtol=1e-6)


def test_a_bad_input_and_a_coarse_level_have_statuses_of_their_own():
    @jax.jit
    def status(vol):
        problem = checked_problem(
            jp.Option(100.0, 1.0, "put", "american"), jp.Market(100.0, 0.05), jp.BlackScholes(vol)
        )
        return run(Pricing(choose(problem, jp.AndersenLake("fast"))[0]), problem).status

    assert status(np.array([0.2, 3.0, -0.2])).tolist() == [Status.OK, Status.INACCURATE, Status.INVALID]
