import jax
import numpy as np
import pytest
from cases import KEY, THESIS_PUT, THESIS_PUT_VALUE, assert_within

import jaxopt_pricing as jp
from examples import importance_sampling, stochastic_mesh


@pytest.mark.parametrize("kind", [jp.ImportanceSampling, jp.StochasticMesh, jp.RandomTree, jp.Bundling])
@pytest.mark.slow
def test_the_three_date_put_and_its_mirror_call(kind):
    option = jp.Option([45.0, 40.0], 3.0, ["put", "call"], jp.Bermudan(3))
    found = jp.estimate(
        option, jp.Market([40.0, 45.0], [0.07, 0.0], [0.0, 0.07]), jp.BlackScholes(0.3), kind(), key=KEY
    )
    assert_within(found.price, 7.468645, 0.01 * 7.468645)
    assert np.all((found.lower - 2 * found.stderr < 7.468645) & (found.upper + 2 * found.stderr > 7.468645))


@pytest.mark.slow
def test_importance_sampling_is_unbiased_and_cuts_the_variance():
    exact, plain, steered = importance_sampling.main(paths=10_000)
    assert np.all((plain.stderr / steered.stderr) ** 2 > np.array([4.0, 10.0]))
    assert_within(steered.price, plain.price, 4 * plain.stderr)
    assert_within(steered.price, exact, 4 * steered.stderr + 0.003)


@pytest.mark.slow
def test_the_mesh_reproduces_the_thesis():
    put, geometric, maximum, arithmetic = stochastic_mesh.main(nodes=512)
    assert put.lower < 11.95835 < put.upper and abs(put.price - 11.95835) < 0.03
    assert_within(geometric.price, 5.12790, 2e-3)
    assert_within(maximum.price, [10.57, 9.88], 4 * maximum.stderr + 0.01)
    assert 7.414 < arithmetic.price < 7.786


@pytest.mark.slow
def test_without_controls_the_mesh_estimators_straddle_the_price():
    put = jp.Option(45.0, 3.0, "put", jp.Bermudan(12))
    method = jp.StochasticMesh(32, meshes=1000, inner_control=False, outer_control=False)
    parts, exact = jp.estimate(put, *THESIS_PUT[1:], method, key=KEY).parts, jp.price(put, *THESIS_PUT[1:])
    assert max(parts["path"], parts["half"]) < exact < parts["high"]
    assert parts["half"] < parts["blend"] < parts["high"]


@pytest.mark.slow
def test_the_exact_boundary_is_worth_the_price_and_any_other_less():
    found = jp.estimate(*THESIS_PUT, jp.ExerciseAtBoundary(paths=20_000, dates=400), key=KEY)
    assert_within(found.price, THESIS_PUT_VALUE, 4 * found.stderr + 0.01)
    put, flat = jp.Option(45.0, 3.0, "put", jp.Bermudan(3)), jp.ExerciseAtBoundary([0.0], [30.0])
    report = jp.exercise_report(put, *THESIS_PUT[1:], flat, key=KEY, runs=1)
    assert_within(report.probability[0], 0.14867, 0.005)  # N((log(30 / 40) - 0.025) / 0.3)
    assert_within(report.boundary, [30, 30, 45], 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jp.ImportanceSampling, jp.StochasticMesh, jp.RandomTree, jp.Bundling])
def test_delta_and_vega_match_the_grids(kind):
    def slopes(method):
        def price(x):
            put = jp.Option(45.0, 3.0, "put", jp.Bermudan(3))
            return jp.price(put, jp.Market(x[0], 0.07), jp.BlackScholes(x[1]), method, key=KEY)

        return jax.grad(price)(np.array([40.0, 0.3]))

    np.testing.assert_allclose(slopes(kind()), slopes(None), rtol=0.02)
