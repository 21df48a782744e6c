"""Many small linear systems at once, with the batch on the trailing axes so that the arithmetic vectorises."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


def invert(matrix: Float[Array, "n n batch"], unroll: int = 1) -> Float[Array, "n n batch"]:
    """The inverses of (n, n, batch) matrices, by Gauss-Jordan elimination. They must not need pivoting."""
    index = jnp.arange(len(matrix))

    def eliminate(pivot: Array, table: Array) -> Array:
        in_row, in_column = (index == pivot)[:, None, None], (index == pivot)[:, None]
        row = jnp.where(in_column, 1.0, table[pivot]) / table[pivot, pivot]
        return jnp.where(in_row, row, jnp.where(in_column, 0.0, table) - table[:, pivot, None] * row)

    return lax.fori_loop(0, len(matrix), eliminate, matrix, unroll=unroll)


def apply(matrix: Float[Array, "n n batch"], vector: Float[Array, "n batch"]) -> Float[Array, "n batch"]:
    """(n, n, batch) matrices times (n, batch) vectors."""
    return jnp.sum(matrix * vector, axis=1)
