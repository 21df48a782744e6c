"""The searches of many chains as one array program."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from calibration.fitting.objective import Objective
from calibration.fitting.optimiser import Optimizer
from calibration.fitting.search import Run, Search, searched, working_bytes
from jaxopt_pricing.toolkit import fitting_in_block, is_concrete, map_each


@functools.lru_cache(8)
def in_blocks(optimizer: "Optimizer | None") -> Callable[[Objective, Search], Run]:
    """`searched`, which under `vmap` takes a block of chains at a time. All in a block wait for the slowest."""
    of_one = functools.partial(searched, optimizer)
    batched = jax.custom_batching.custom_vmap(of_one)

    @batched.def_vmap
    def _(_: int, is_batched: list[Any], *inputs: Any) -> tuple[Run, Any]:
        (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(is_batched)

        def of_chain(own: list[Array]) -> Run:
            each = iter(own)
            return of_one(
                *jax.tree.unflatten(
                    structure, [next(each) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
                )
            )

        found = map_each(of_chain, list(itertools.compress(leaves, flags)), fitting_in_block(working_bytes(inputs[0])))
        return found, jax.tree.map(lambda _: True, found)

    return lambda *inputs: of_one(*jax.device_get(inputs)) if is_concrete(inputs) else batched(*inputs)
