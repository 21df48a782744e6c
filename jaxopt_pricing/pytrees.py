"""Immutable records that JAX can trace, differentiate and batch."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax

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
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = [(field.name, "static" in field.metadata) for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

    def flatten(record: T) -> tuple[list[Any], Any]:
        children, names, constants = [], [], []
        for name, is_static in fields:
            value = getattr(record, name)
            if is_static or type(value) is str:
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
    return cls


def replace(record: T, **changes: Any) -> T:
    """A copy of `record` with some fields changed, unchecked."""
    copy = object.__new__(type(record))
    copy.__dict__.update(record.__dict__, **changes)
    return copy


def is_concrete(*trees: Any) -> bool:
    """Whether every value is known now, rather than being traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def known_values(tree: T) -> T | None:
    """The tree's values if they are known now, as they are under `grad` but not under `jit` or `vmap`."""
    leaves, structure = jax.tree.flatten(tree)
    values = [leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    return None if any(value is None for value in values) else jax.tree.unflatten(structure, values)
