"""Derivatives of every order, in either mode, for elementwise functions that loop until they converge."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxopt_pricing.numerics.promotion import promoting


def forward_differentiated(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate `function` in forward mode, whichever mode the caller uses.

    Each output element must depend on just one element of each input, by broadcasting. One forward pass for each input
    then gives all the partial derivatives, so reverse mode neither stores the steps nor has to reverse a `while_loop`.
    `function` must not close over values that are being differentiated.
    """

    def wrapped(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        return _on_leaves(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))(*leaves)

    return wrapped


def _on_leaves(function: Callable[..., Any]) -> Callable[..., Any]:
    function = jax.jit(function)  # so that each order of derivative reuses the trace of the one below
    wrapped = jax.custom_jvp(function)

    @promoting
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def with_partials(*leaves: Any) -> tuple[Any, Any]:
            def along(shifts: jax.Array) -> Any:
                moved = {index: leaves[index] + shifts[place] for place, index in enumerate(moving)}
                return function(*(moved.get(index, leaf) for index, leaf in enumerate(leaves)))

            origin, directions = jnp.zeros(len(moving)), jnp.eye(len(moving))
            return jax.vmap(lambda direction: jax.jvp(along, (origin,), (direction,)), out_axes=(None, 0))(directions)

        value, partials = _on_leaves(with_partials)(*primals)
        return value, jax.tree.map(
            lambda partial: sum(partial[place] * tangents[index] for place, index in enumerate(moving)), partials
        )

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
