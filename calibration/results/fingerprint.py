"""A digest of a fit's inputs that is the same in every process, so that a run over many dates can resume."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd


def fingerprint(*inputs: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(inputs, {}):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.hexdigest()[:32]


def _pieces(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    """The contents of `value`, and never its address."""
    if isinstance(value, pd.DataFrame | pd.Series):
        yield pd.util.hash_pandas_object(value, index=False).to_numpy().tobytes()
    elif isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        yield str((value.dtype, value.shape)).encode() + np.asarray(value).tobytes()
    elif isinstance(value, str | bytes | int | float | complex | None):
        yield repr(value).encode()
    elif isinstance(value, type | types.ModuleType | types.BuiltinFunctionType | np.ufunc):
        yield value.__name__.encode()
    elif id(value) not in seen:
        inner = seen | {id(value): value}  # a function may refer to itself
        yield type(value).__name__.encode()
        for part in _parts(value):
            yield from _pieces(part, inner)


def _parts(value: Any) -> Any:
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if isinstance(value, list | tuple | np.ndarray):
        return value
    if isinstance(value, types.FunctionType):
        closed = list(map(_contents, value.__closure__ or ()))
        # A library's globals come with its version, but a user's function may read settings from theirs.
        is_library = (value.__module__ or "").partition(".")[0] in ("optax", "jax", "numpy", "pandas", "scipy")
        named = [] if is_library else [value.__globals__.get(name) for name in value.__code__.co_names]
        return value.__code__, value.__defaults__, value.__kwdefaults__, closed, named
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return [getattr(value, "__wrapped__", None) or getattr(value, "__dict__", None)]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that was never assigned
        return None
