"""Loops over a batch that keep memory bounded and compiled shapes few."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")

LANES = 8  # of a vector register. A loop whose length is no multiple of it can be three times slower.
# Chunks are sized for a CPU's caches. An accelerator wants a whole batch, or as much as its memory holds. Untried.
_ACCELERATOR_FACTOR = 256


def round_up(size: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, ..., so that batches of similar size share compiled code."""
    power = 1 << max(size - 1, 0).bit_length()
    return 3 * power // 4 if 3 * power // 4 >= size else power


def map_chunks(function: Callable[[Any], Any], arrays: Any, chunk: int) -> Any:
    """Apply a batched `function` to equal pieces, of at most `chunk` entries, of the arrays' leading axis."""
    size = len(jax.tree.leaves(arrays)[0])
    if chunk > 1 and jax.default_backend() != "cpu":
        chunk *= _ACCELERATOR_FACTOR
    if size <= chunk:
        return function(arrays)
    pieces = -(-size // chunk)
    length = -(-size // pieces)
    if chunk % LANES == 0:
        length += -length % LANES

    def split(array: jax.Array) -> jax.Array:
        filler = jnp.broadcast_to(array[-1:], (pieces * length - size, *array.shape[1:]))
        return jnp.concatenate([array, filler]).reshape(pieces, length, *array.shape[1:])

    results = jax.lax.map(function, jax.tree.map(split, arrays))
    return jax.tree.map(lambda result: result.reshape(-1, *result.shape[2:])[:size], results)


def patch(function: Callable[[Any], jax.Array], arrays: Any, wanted: jax.Array) -> jax.Array:
    """`function` of each wanted entry of the flat `arrays`, and 0 elsewhere. The rest cost nothing, even in `vmap`."""

    def fill_next(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        values, waiting = state
        index = jnp.argmax(waiting)
        value = function(jax.tree.map(lambda array: array[index], arrays))
        return values.at[index].set(value), waiting.at[index].set(False)

    return jax.lax.while_loop(lambda state: state[1].any(), fill_next, (jnp.zeros(wanted.shape), wanted))[0]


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
