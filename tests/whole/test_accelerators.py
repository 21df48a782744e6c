"""What a GPU or a TPU needs. Nothing here runs on one."""

import jax
import numpy as np
import pytest
from cases import KEY, MARKET, assert_within

import jaxopt_pricing as jp
from benchmarks.single_precision import CASES, exact_price
from jaxopt_pricing.engine.problem import Problem


@pytest.mark.parametrize("name", CASES)
def test_the_price_and_its_gradient_lower_for_cuda_and_tpu_in_float32(name):
    option, market, model, method, _ = CASES[name]

    def total(market, model, key):
        return jp.price(option, market, model, method, key=key).sum()

    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(jax.value_and_grad(total, 1)), platforms=["cuda", "tpu"])(
            market, model, KEY
        ).mlir_module()
    assert "callback" not in text and "f64" not in text


@pytest.mark.parametrize("name", CASES)
def test_float32_prices_are_near_the_float64_ones(name):
    option, market, model, method, tolerance = CASES[name]
    with jax.enable_x64(False):
        found = jp.price(option, market, model, method, key=KEY)
    assert found.dtype == np.float32
    assert_within(found, exact_price(option, model), tolerance)


def test_an_accelerator_is_given_a_whole_batch_at_once(monkeypatch):
    put = jp.Option(np.linspace(80, 120, 700), 1.0, "put", "american")

    def traced():
        return str(jax.make_jaxpr(lambda put: jp.AndersenLake().price(Problem(put, MARKET, jp.BlackScholes(0.2))))(put))

    in_blocks = traced()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert traced().count("scan[") < in_blocks.count("scan[")
