"""Where the formulas may broadcast, and mix masks, reals and complex numbers, whatever the caller has forbidden."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


def promoting(function: F) -> F:
    """Mark a way into the formulas: a verb, or a derivative's rule, which JAX may call long after the verb returns."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return cast(F, wrapped)
