import doctest
import inspect
import re
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
from cases import BATES, MARKET, ROOT, count_compilations

import calibration
import jaxopt_desk
import jaxopt_pricing as jp

PACKAGES = jp, calibration, jaxopt_desk
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


def public_interface():
    for package in PACKAGES:
        for name in package.__all__:
            member = getattr(package, name)
            is_plain = name in ("Method", "Model", "VolStatus") or name.endswith(("Warning", "Error"))
            yield f"{package.__name__}.{name}({'' if is_plain else ', '.join(inspect.signature(member).parameters)})"


def test_the_public_names_and_their_arguments_are_pinned():
    assert list(public_interface()) == (ROOT / "tests/data/interface.txt").read_text().splitlines()


def test_the_manual_lists_every_public_name():
    page = (ROOT / "docs/interface.md").read_text()
    assert not [name for package in PACKAGES for name in package.__all__ if f"`{name}" not in page]


def test_importing_the_package_loads_neither_pandas_nor_matplotlib():
    code = "import sys, jaxopt_pricing; print({'pandas', 'matplotlib', 'calibration'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run_and_print_what_they_say(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*\)  # (.*)$", code, re.M)


def test_every_public_name_has_an_example():
    members = [getattr(package, name) for package in PACKAGES for name in package.__all__]
    assert not [member for member in members if ">>>" not in member.__doc__]


def test_no_package_has_more_than_six_loose_modules():
    assert max(len(list((ROOT / name).glob("*.py"))) for name in ("jaxopt_pricing", "calibration", "jaxopt_desk")) <= 6


@pytest.mark.slow
def test_the_docstrings_examples_run():
    list(public_interface())  # which imports every module that has a public name
    modules = [
        module
        for name, module in list(sys.modules.items())
        if name.startswith(("jaxopt_pricing.", "calibration.", "jaxopt_desk."))
    ]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 10 and not sum(result.failed for result in results)


@pytest.mark.parametrize(("model", "exercise"), [(BATES, "european"), (jp.BlackScholes(0.2), "american")])
def test_new_values_compile_nothing(model, exercise):
    with count_compilations() as first:
        jp.price(jp.Option(np.linspace(90, 110, 19), 1.0, "put", exercise), MARKET, model)
    with count_compilations() as later:
        other = type(model)(*(0.9 * value for value in model.parameters.values()))
        jp.price(jp.Option(np.arange(40, 59), 2, "put", exercise), jp.Market(50, 0), other)
    assert len(first) <= 1 and not later


def test_under_jit_new_values_are_not_traced_again():
    price = jax.jit(chex.assert_max_traces(jp.price, n=1))
    for strikes, vol in [([90.0, 100.0], 0.2), ([40, 50], 1)]:
        chex.assert_shape(price(jp.Option(strikes, [[0.5], [1], [2]], "put"), MARKET, jp.BlackScholes(vol)), (3, 2))
