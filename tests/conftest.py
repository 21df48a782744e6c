import gc
import os

# Compiling takes most of the suite's time, and these flags halve it. Set XLA_FLAGS to "" to test optimised code.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0")

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

import jaxopt_pricing  # noqa: E402

gc.set_threshold(100_000, 20, 100)  # or the collector walks JAX's growing caches again and again
jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow the lowering
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for both workers and for the commands that they start."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    path = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "compiled"))
    jax.config.update("jax_compilation_cache_dir", path)
    os.environ["JAXOPT_PRICING_CACHE"] = os.path.join(path, "programs")
    jaxopt_pricing.keep_compiled(os.environ["JAXOPT_PRICING_CACHE"])
