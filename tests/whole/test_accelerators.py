"""What a GPU or a TPU needs. Nothing here runs on one."""

import importlib
import os
import pkgutil
import re
import subprocess
import sys
import types
from unittest import mock

import chex
import jax
import numpy as np
import pytest
from cases import KEY, MARKET, assert_within, count_compilations

import jaxopt_pricing as jp
from benchmarks.single_precision import CASES, HESTON, exact_price
from calibration import Quotes, fit_model
from jaxopt_pricing.batches import device


def lowered(platforms, function, *inputs):
    """In the blocks that an accelerator gets."""
    with mock.patch.dict(os.environ, JAXOPT_PRICING_BLOCK_MB="40000"):
        text = jax.export.export(jax.jit(function), platforms=platforms)(*inputs).mlir_module()
    assert "callback" not in text
    return text


def assert_suits_an_accelerator(function, *inputs):
    with jax.enable_x64(False):
        text = lowered(["cuda", "tpu"], function, *inputs)
    assert "f64" not in text
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert not [line for line in products if line.count("HIGHEST") != 2]
    return len(products)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.exhaustive] * (name == "barrier, FourierGrid")) for name in CASES]
)
def test_the_price_and_its_gradient_lower_for_cuda_and_tpu_in_float32_with_every_product_in_full(name):
    option, market, model, method, _ = CASES[name]

    def total(market, model, key):
        return jp.price(option, market, model, method, key=key).sum()

    assert_suits_an_accelerator(jax.value_and_grad(total, 1), market, model, KEY)


@pytest.mark.slow
def test_so_do_the_other_verbs():
    def others(model, key):
        paths = jp.simulate(MARKET, model, [0.5, 1.0], 64, key=key, sobol=True)
        exercised = jp.least_squares_monte_carlo(paths.spot, lambda spot: 100 - spot, np.ones(2))
        return exercised, jp.moments(MARKET, model, 1.0), jp.greeks(jp.Option(100.0, 1.0, "put"), MARKET, model)

    assert assert_suits_an_accelerator(others, HESTON, KEY)


TERM = jp.TermBates([0.2, 1.0], 0.04, 2.0, 0.05, [0.8, 0.4], -0.6, 0.5, -0.05, 0.1, moves=jp.Moves([0.15], [0.08]))
PUT, WORST = jp.Option([95.0, 105.0], 1.0, "put", "american"), jp.PathOption(lambda spots: spots.min(), [0.5, 1.0])
QUOTES = Quotes(
    np.array([0.2, 1.0]), np.tile(np.linspace(0.8, 1.2, 9), (2, 1)), *np.full((2, 2, 9), [[[0.2]], [[0.01]]])
)
IN_DOUBLE = {
    "TermBates": (lambda model: jp.price(PUT, MARKET, model), TERM),
    "Joint": (
        lambda model: jp.price(WORST, jp.Market.joint([MARKET] * 2), jp.Joint([model, HESTON], 0.5), key=KEY),
        TERM,
    ),
    "LocalVol": (lambda model: jp.price(PUT, MARKET, model), jp.LocalVol([1.0], [0.5, 2.0], [[0.3, 0.2]])),
    "LocalStochasticVol": (
        lambda model: jp.price(WORST, MARKET, jp.LocalStochasticVol.from_model(model, 1.0, key=KEY), key=KEY),
        TERM,
    ),
    "fit_model": (lambda quotes: fit_model(quotes, jp.TermBates).loss, QUOTES),
    "a vol for each option": (
        lambda vols: jp.price(PUT, jp.Market(100.0, jp.Curve([0.5, 1], [0.03, 0.04])), jp.BlackScholes(vols)),
        np.array([0.3, 0.2]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_DOUBLE)
def test_a_desks_programs_lower_for_cuda_in_float64(name):
    assert "f64" in lowered(["cuda"], *IN_DOUBLE[name])


def test_a_product_with_no_precision_would_be_caught():
    with pytest.raises(AssertionError, match="dot_general"):
        assert_suits_an_accelerator(lambda matrix: matrix @ matrix, np.eye(2))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_float32_prices_are_near_the_float64_ones_and_xla_says_nothing(name, capfd):
    option, market, model, method, tolerance = CASES[name]
    with jax.enable_x64(False):
        found = jp.price(option, market, model, method, key=KEY)
    chex.assert_type(found, np.float32)
    assert_within(found, exact_price(option, market, model), tolerance)
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("platforms", "has_libtpu", "is_double"), [("tpu,cpu", False, False), ("", True, True), ("cpu", True, True)]
)
@pytest.mark.slow
def test_float64_is_the_default_except_on_a_tpu_and_importing_starts_no_backend(
    platforms, has_libtpu, is_double, tmp_path
):
    if has_libtpu:
        (tmp_path / "libtpu.py").write_text("def configure_library_path(): pass\ndef get_library_path(): pass")
    code = "import sys, jax; sys.path.append(sys.argv[1]); import jaxopt_pricing; "
    code += "jax.config.update('jax_num_cpu_devices', 2); print(jax.config.jax_enable_x64)"  # too late once one starts
    printed = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path], env=os.environ | {"JAX_PLATFORMS": platforms}
    )
    assert printed.strip().decode() == str(is_double)


def test_libtpu_means_a_tpu_only_where_there_is_a_chip(tmp_path, monkeypatch):
    (tmp_path / "libtpu.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(device, "_TPU_CHIPS", [str(tmp_path / "accel[0-9]*")])
    monkeypatch.setattr(device.jax, "config", types.SimpleNamespace(values={"jax_platforms": ""}))
    assert not device.is_bound_for_tpu()
    (tmp_path / "accel0").touch()
    assert device.is_bound_for_tpu()


@pytest.mark.parametrize("limits", [["1000000"], ["max", "1000000"]])
def test_a_job_that_fits_the_machine_but_not_its_container_is_refused(limits, tmp_path, monkeypatch):
    for number, text in enumerate(limits):
        (tmp_path / str(number)).write_text(text + "\n")
    monkeypatch.setattr(device, "_CONTAINER_LIMITS", [tmp_path / "absent", *tmp_path.iterdir()])
    monkeypatch.setattr(device, "memory_bytes", device.memory_bytes.__wrapped__)
    with count_compilations() as compiled, pytest.raises(jp.InputError, match="has 0.001 GB"):
        jp.simulate(MARKET, HESTON, [1.0], 10**6, key=KEY)
    assert not compiled


def test_no_module_keeps_an_array_since_jax_would_remember_its_first_precision():
    for found in pkgutil.walk_packages(jp.__path__, "jaxopt_pricing."):
        for name, value in vars(importlib.import_module(found.name)).items():
            leaves = jax.tree.leaves(list(value.values()) if type(value) is dict else value)  # its keys may not sort
            assert not any(isinstance(leaf, np.ndarray | jax.Array) for leaf in leaves), (found.name, name)


def test_an_accelerator_is_given_a_share_of_its_memory_at_once(monkeypatch):
    monkeypatch.delenv("JAXOPT_PRICING_BLOCK_MB", raising=False)
    assert not device.has_wide_blocks()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(device, "memory_bytes", lambda: 8e10)
    assert device.block_bytes() == 1e10 and device.has_wide_blocks()
