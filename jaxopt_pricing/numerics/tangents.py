"""A value from one computation, with the derivatives of a smaller one."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_pricing.numerics.promotion import promoting

T = TypeVar("T")


def frozen(tree: T) -> T:
    """The same values with no derivative. Unlike `stop_gradient`, it leaves what is concrete so under `jit`."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)


@jax.custom_jvp
def blind_at_zero(value: Array) -> Array:
    """0, whose derivative is not finite where `value` is 0: there, paths say nothing of what a change would do."""
    return jnp.minimum(jnp.abs(value), 0.0)  # under vmap, this has the batch axis that its derivative has


@blind_at_zero.defjvp
def _blind_at_zero_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Two huge factors, and not one infinite one, so that a tangent of 0 stays 0.
    huge = jnp.where(primals[0] > 0, 0.0, jnp.finfo(primals[0].dtype).max)
    return blind_at_zero(primals[0]), tangents[0] * huge * huge


def differentiated_as(value: T, function: Callable[..., T], *inputs: Any) -> T:
    """`value`, plus the derivatives of `function(*inputs)`, which is traced and run only for them.

    Reverse mode keeps just the inputs, and runs it on the way back. It must close over nothing that is traced.
    """
    like = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), value)

    @jax.custom_jvp
    def zeros(*inputs: Any) -> T:
        return jax.tree.map(jnp.zeros_like, like)

    @promoting
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        return zeros(*primals), jvp_of_moving(function, primals, tangents, jax.checkpoint)[1]

    zeros.defjvp(rule, symbolic_zeros=True)
    return jax.tree.map(jnp.add, value, zeros(*inputs))


def differentiated_by(twin: Callable[..., T], function: Callable[..., T], *inputs: Any) -> T:
    """`function(*inputs)`, or wherever a derivative is taken its `twin`, which has the same values."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(promoting(functools.partial(jvp_of_moving, twin)), symbolic_zeros=True)
    return wrapped(*inputs)


def jvp_of_moving(
    function: Callable[..., T], primals: Any, tangents: Any, wrap: Callable[[Any], Any] = lambda same: same
) -> tuple[T, T]:
    """`jax.jvp` for a rule with symbolic zeros: what does not move costs nothing."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {at: each for at, each in enumerate(jax.tree.leaves(tangents)) if not isinstance(each, SymbolicZero)}

    def of_moving(moved: dict[int, Any]) -> T:
        return function(*jax.tree.unflatten(structure, [moved.get(*pair) for pair in enumerate(leaves)]))

    return jax.jvp(wrap(of_moving), ({at: leaves[at] for at in moving},), (moving,))
