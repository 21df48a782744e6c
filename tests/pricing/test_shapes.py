"""The kernels' annotations are true of the arrays that a price sends through them."""

import importlib

import beartype
import jax
import jaxtyping
import numpy as np
import pytest
from cases import BATES, KEY, MARKET

import jaxopt_pricing as jp
from jaxopt_pricing.engine.solution import PRICE
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.numerics import linear
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.verbs.problems import checked_problem

STRIKES = np.linspace(90.0, 110.0, 7)
AMERICAN = jp.Option(STRIKES, 1.0, "put", "american")


def checked(function):
    function = function.fun if isinstance(function, jax.custom_jvp) else function
    return jaxtyping.jaxtyped(function, typechecker=beartype.beartype)


@pytest.mark.parametrize(
    ("kernels", "option", "model", "method"),
    [
        (
            ["methods.boundary.put_boundary:_pasting", "methods.boundary.andersen_lake:premium"],
            AMERICAN,
            jp.BlackScholes(0.2),
            None,
        ),
        (
            [
                "methods.fourier.lewis:integrate",
                "methods.fourier_grid.variance_axis:evolve",
                "methods.fourier_grid.variance_axis:discretize",
            ],
            AMERICAN,
            BATES,
            None,
        ),
        (
            ["methods.exotic.barrier_grid:sweep"],
            jp.BarrierOption(STRIKES, 1.0, "call", 80, "down-and-out", dates=4),
            jp.BlackScholes(0.2),
            None,
        ),
        (["models.bates:variance_step"], jp.Option(100.0, 1.0, "put"), BATES, jp.MonteCarlo(100)),
    ],
)
def test_a_kernel_gets_and_returns_the_shapes_that_it_states(kernels, option, model, method, monkeypatch):
    called = set()
    for kernel in kernels:
        module, name = importlib.import_module(f"jaxopt_pricing.{kernel.split(':')[0]}"), kernel.split(":")[1]
        function = checked(getattr(module, name))
        monkeypatch.setattr(
            module, name, lambda *a, kernel=kernel, function=function, **k: called.add(kernel) or function(*a, **k)
        )
    problem = checked_problem(option, MARKET, model, exotics=True)
    level = choose(problem, method, KEY)[0]
    jax.eval_shape(promoting(lambda problem: level.solve_block(problem, PRICE)), problem)
    assert called == set(kernels)


def test_a_wrong_shape_would_be_caught():
    with pytest.raises(jaxtyping.TypeCheckError):
        jax.eval_shape(checked(linear.apply), np.ones((3, 3, 5)), np.ones((3, 1)))
