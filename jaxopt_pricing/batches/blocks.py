"""Loops over the blocks of a batch, inside a compiled program. The batch is on each array's first axis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.batches.device import LANES
from jaxopt_pricing.numerics.branching import anywhere, where_needed
from jaxopt_pricing.numerics.tangents import differentiated_by


def map_blocks(function: Callable[[Any], Any], arrays: Any, size: int) -> Any:
    """A batched `function`, on equal blocks of about `size` entries or fewer."""
    count = len(jax.tree.leaves(arrays)[0])
    if count <= size:
        return function(arrays)
    blocks = -(-count // size)
    length = -(-count // blocks)
    length += -length % LANES if size >= 2 * LANES else 0

    def split(array: Array) -> Array:
        padding = [(0, blocks * length - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(blocks, length, *array.shape[1:])

    return jax.tree.map(lambda found: _joined(found)[:count], lax.map(function, jax.tree.map(split, arrays)))


def map_each(function: Callable[[Any], Any], arrays: Any, size: int) -> Any:
    """`function` of each entry, `size` at a time."""
    return map_blocks(lambda block: vectorised(function, block), arrays, size)


def vectorised(function: Callable[[Any], Any], arrays: Any) -> Any:
    """`vmap`, except for a lone entry, whose branches and loops are cheaper without it."""
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return jax.vmap(function)(arrays)
    return jax.tree.map(lambda found: jnp.asarray(found)[None], function(jax.tree.map(lambda each: each[0], arrays)))


def map_wanted(function: Callable[[Any, Any], Any], arrays: Any, common: Any, wanted: Array, size: int) -> Any:
    """`function(block, common)` on blocks of the `wanted` entries alone. What the others get means nothing."""
    function, blocks = jax.jit(function), -(-len(wanted) // size)

    def on_block(block: Array, arrays: Any, common: Any, order: Array, count: Array) -> Any:
        places = order[jnp.minimum(block * size + jnp.arange(size), count - 1)]
        return function(jax.tree.map(lambda array: array[places], arrays), common)

    def while_any(*inputs: Any) -> Any:
        def solve_next(state: tuple[Any, Any]) -> tuple[Any, Any]:
            block, found = state
            return block + 1, jax.tree.map(lambda kept, new: kept.at[block].set(new), found, on_block(block, *inputs))

        empty = jax.tree.map(lambda each: jnp.zeros((blocks, *each.shape), each.dtype), like)
        return lax.while_loop(lambda state: anywhere(state[0] * size < inputs[-1]), solve_next, (0, empty))[1]

    def reversibly(*inputs: Any) -> Any:
        """The same, since a `while` loop has no reverse mode."""
        empty = jax.tree.map(jnp.zeros_like, like)
        return lax.map(
            lambda block: where_needed(block * size < inputs[-1], lambda: on_block(block, *inputs), empty),
            jnp.arange(blocks),
        )

    inputs = arrays, common, jnp.argsort(~wanted, stable=True), wanted.sum()
    like = jax.eval_shape(on_block, 0, *inputs)
    places = jnp.maximum(jnp.cumsum(wanted) - 1, 0)
    return jax.tree.map(lambda found: _joined(found)[places], differentiated_by(reversibly, while_any, *inputs))


def _joined(blocks: Array) -> Array:
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], *blocks.shape[2:])
