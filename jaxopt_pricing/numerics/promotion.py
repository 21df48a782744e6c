"""Where the formulas may broadcast and mix types, and multiply matrices in full, whatever the caller has set."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


def promoting(function: F) -> F:
    """Mark a way into the formulas: a verb, or a derivative's rule, which JAX may call long after the verb returns."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        # Left to itself, a TPU would round a product's operands to bfloat16, and a GPU to TF32.
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*arguments, **keywords)

    return cast(F, wrapped)
