import gc
import os
import subprocess
import sys
from pathlib import Path

import hypothesis
import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from calibration.fitting import search
from jaxopt_pricing.batches import route, store

if "XLA_FLAGS" not in os.environ:  # set it to "" to test the optimised code that users get
    os.environ["XLA_FLAGS"] = subprocess.check_output(
        [sys.executable, Path(__file__).with_name("xla_flags.py")], text=True
    )

gc.set_threshold(100_000, 20, 100)  # or the collector walks JAX's growing caches again and again
jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow the lowering
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
hypothesis.settings.load_profile("seeded")

_compilations, _MAPPINGS = [], Path("/proc/self/maps")


def pytest_addoption(parser):
    parser.addoption("--most-compilations", type=int, help="fail if all the workers together lower more programs")


def pytest_configure(config):
    """One cache for the workers, the commands that they start, and later runs. `--cache-clear` empties it."""
    path = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("compiled")))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    os.environ["JAXOPT_PRICING_CACHE"] = os.path.join(path, "programs")
    jax.config.update("jax_compilation_cache_dir", path)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.monitoring.register_event_duration_secs_listener(_count)


def _count(event, seconds, fun_name="", **_):
    """A lone operation outside `jit` is compiled too, but costs next to nothing."""
    name = fun_name.removeprefix("jit(").removesuffix(")").lstrip("_")
    if event.endswith("jaxpr_to_mlir_module_duration") and not (hasattr(jax.numpy, name) or hasattr(jax.lax, name)):
        _compilations.append(1)


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    _compilations.append(getattr(node, "workeroutput", {}).get("compilations", 0))


def pytest_sessionfinish(session):
    count, most = sum(_compilations), session.config.getoption("--most-compilations")
    if hasattr(session.config, "workeroutput"):
        session.config.workeroutput["compilations"] = count
    elif most is not None:
        print(f"\n{count} compilations, of at most {most}.")
        if count > most:
            print("Let the new tests share shapes and models with the others, or mark them slow.")
            session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True)
def bounded_memory(request):
    """Linux allows 65,530 mappings, and each compiled kernel takes some. The code can be loaded again from the disk."""
    yield
    is_slow = request.node.get_closest_marker("slow")
    if is_slow and _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        for program in (*route._BLOCK.values(), *route._WHOLE.values(), search.searched):
            program.executables.clear()
        gc.collect()


@pytest.fixture
def without_jax_cache():
    """So that `keep_compiled` turns it on itself."""
    with store.restored():
        jax.config.update("jax_compilation_cache_dir", None)
        compilation_cache.reset_cache()
        yield
