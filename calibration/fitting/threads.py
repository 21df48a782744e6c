"""NumPy's threads, beside ours."""

import contextlib
import functools
from typing import Any

from threadpoolctl import ThreadpoolController


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """BLAS's idle threads spin, and would take the cores from ours."""
    return _libraries().limit(limits=1)


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, which JAX calls.

    return ThreadpoolController()
