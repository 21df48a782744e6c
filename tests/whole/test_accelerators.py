"""What a GPU or a TPU needs. Nothing here runs on one."""

import importlib
import pkgutil

import jax
import numpy as np
import pytest
from cases import KEY, assert_within

import jaxopt_pricing as jp
from benchmarks.single_precision import CASES, exact_price
from jaxopt_pricing.numerics.batching import map_chunks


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


def test_no_module_keeps_an_array_since_jax_would_remember_its_first_precision():
    for found in pkgutil.walk_packages(jp.__path__, "jaxopt_pricing."):
        for name, value in vars(importlib.import_module(found.name)).items():
            assert not any(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(value)), (
                found.name,
                name,
            )


def test_an_accelerator_is_given_a_whole_batch_at_once(monkeypatch):
    def sizes():
        seen = []
        jax.eval_shape(lambda batch: map_chunks(lambda part: seen.append(len(part)) or part, batch, 512), np.ones(4096))
        return seen

    assert sizes() == [512]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert sizes() == [4096]
