import json

import jax
import matplotlib.pyplot as plt
import pytest
from cases import ROOT, assert_within

pytestmark = pytest.mark.slow


def run(name):
    """In this process, so that the study shares the tests' compiled code."""
    cells, names = json.loads((ROOT / "examples" / f"{name}.ipynb").read_text())["cells"], {}
    plt.switch_backend("agg")
    with jax.numpy_dtype_promotion("standard"):  # as in a notebook. Adam mixes types.
        for cell in filter(lambda cell: cell["cell_type"] == "code", cells):
            exec("".join(line for line in cell["source"] if not line.startswith("%")), names)
    plt.close("all")
    return names


def test_the_desks_profit_is_explained():
    profit = run("desk")["profit"]
    assert abs(profit["unexplained"]) < 0.02 * profit.drop("change").abs().sum()


def test_the_thesis_table():
    table = run("american_svjd")["table"]
    plain, jumping = table.loc["Stochastic volatility"], table.loc["With jumps"]
    assert_within(plain["european"], [0.37443, 0.66167, 1.07404, 1.61749, 2.28323], 1e-5)
    assert_within(plain["grid"], [0.3792, 0.6717, 1.0935, 1.6525, 2.3422], 2e-4)
    assert_within(
        jumping["least squares"], jumping["grid"], (4 * jumping["stderr"] + 1e-3 * jumping["grid"]).to_numpy()
    )


def test_optax_finds_the_smile_and_the_training_deltas_are_a_calls():
    found = run("your_own_jax")
    assert_within(found["smile"], found["truth"], 2e-3)
    assert_within(found["slopes"][:, 0], 0.5, 0.5)
