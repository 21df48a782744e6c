"""Immutable records that JAX can trace, differentiate and batch."""

import contextlib
import dataclasses
import json
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_pricing.errors import InputError

# A number, a NumPy or JAX array, or a tracer. Their union has no arithmetic that a type checker accepts.
Numeric: TypeAlias = Any

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is compiled in, such as a number of steps. Its value must be hashable."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree. Strings and `static` fields are not leaves.

    JAX rebuilds a tree without calling `__init__`, so a gradient may hold values that the constructor would refuse.

    >>> import jax, jaxopt_pricing as jp
    >>> @jp.pytree
    ... class Pair:
    ...     first: float
    ...     second: float
    >>> jax.tree.leaves(Pair(1.0, 2.0))
    [1.0, 2.0]
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = [(field.name, "static" in field.metadata) for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

    def flatten(record: T) -> tuple[list[Any], Any]:
        children, names, constants = [], [], []
        for name, is_static in fields:
            value = getattr(record, name)
            if (is_static and not hasattr(value, "holds_arrays")) or type(value) is str:
                constants.append((name, value))
            else:
                names.append(name)
                children.append(value)
        return children, (tuple(names), tuple(constants))

    def flatten_with_keys(record: T) -> tuple[list[Any], Any]:
        children, layout = flatten(record)
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), children, strict=True)), layout

    def unflatten(layout: Any, children: Any) -> T:
        record = object.__new__(cls)
        record.__dict__.update(zip(layout[0], children, strict=True))
        record.__dict__.update(layout[1])
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    with contextlib.suppress(ValueError):  # a class that is defined again, as in a notebook, has a name that is taken
        jax.export.register_pytree_node_serialization(
            cls, serialized_name=_full_name(cls), serialize_auxdata=_layout_bytes, deserialize_auxdata=_layout_from
        )
    return cls


def exportable(*kinds: type) -> None:
    """Let `jax.export` serialise programs that return these named tuples."""
    for kind in kinds:
        jax.export.register_namedtuple_serialization(kind, serialized_name=_full_name(kind))


def _full_name(cls: type) -> str:
    is_ours = cls.__module__.startswith("jaxopt_pricing.")  # ours may move, and stored programs must still load
    return f"{'jaxopt_pricing' if is_ours else cls.__module__}.{cls.__qualname__}"


def _layout_bytes(layout: Any) -> bytes:
    try:
        return json.dumps(layout).encode()
    except TypeError:
        raise InputError("An input that holds a function cannot be serialised. Close over it instead.") from None


def _layout_from(stored: bytes) -> Any:
    names, constants = json.loads(stored)
    return tuple(names), tuple(map(tuple, constants))


def replace(record: T, **changes: Any) -> T:
    """A copy of `record` with some fields changed, unchecked."""
    copy = object.__new__(type(record))
    copy.__dict__.update(record.__dict__, **changes)
    return copy


def is_concrete(*trees: Any) -> bool:
    """Whether every value is known now, rather than being traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree_util.tree_leaves(trees))


def known_values(tree: T) -> T | None:
    """The tree's values if they are known now, as they are under `grad` but not under `jit` or `vmap`."""
    leaves, structure = jax.tree.flatten(tree)
    values = [leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    return None if any(value is None for value in values) else jax.tree.unflatten(structure, values)


def numbers_of(*trees: Any) -> Any:
    """NumPy if every value is known, since that compiles nothing, and otherwise `jax.numpy`."""
    return np if is_concrete(*trees) else jnp
