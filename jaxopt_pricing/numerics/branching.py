"""Work that XLA must do once, or not at all."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def optimisation_barrier(values: T) -> T:
    """The same values, which a `Program` computes once however many loops read them. It costs less than a branch."""
    return jax.tree.map(jax.lax.optimization_barrier, values)


def computed_once(function: Callable[[], Any], witness: jax.Array) -> Any:
    """`function()`, stored. Otherwise XLA copies a long chain of cheap operations into every loop that reads it.

    It cannot see through a branch. `witness` is any traced integer that is not negative.
    """
    function = jax.jit(function)
    return jax.lax.cond(witness >= 0, function, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(function)))


@jax.custom_batching.custom_vmap
def anywhere(flag: jax.Array) -> jax.Array:
    """Whether `flag` holds for any entry, those of a `vmap` included. A branch on it is then still a real branch."""
    return flag.any()


anywhere.def_vmap(lambda _, __, flag: (anywhere(flag), False))


def where_needed(is_needed: jax.Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """`function()` if it `is_needed`, and else `otherwise` at no cost."""

    def computed() -> Any:
        return jax.tree.map(lambda new, old: jnp.where(is_needed, new, old), function(), otherwise)

    return jax.lax.cond(anywhere(is_needed), computed, lambda: otherwise)


def varying_with(values: T, *inputs: jax.Array) -> T:
    """The same values, typed to differ between devices as the `inputs` do. A loop under `shard_map` must start so."""
    flag = functools.reduce(jnp.logical_or, (jnp.ravel(each)[0] != 0 for each in inputs))
    return jax.tree.map(lambda each: jnp.where(flag, each, each), values)
