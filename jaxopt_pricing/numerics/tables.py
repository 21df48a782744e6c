"""Constant NumPy tables, computed once."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import numpy as np

F = TypeVar("F", bound=Callable)


def tabulated(function: F) -> F:
    """Cache `function`, but hand out copies: JAX remembers an array's precision, even across `jax.enable_x64`."""
    cached = functools.cache(function)
    return cast(F, functools.wraps(function)(lambda *arguments: jax.tree.map(np.copy, cached(*arguments))))
