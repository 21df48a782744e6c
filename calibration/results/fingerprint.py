"""A digest of a fit's quotes and settings that is the same in every process, so that a run can resume."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxopt_pricing.toolkit import Fingerprinted


def fingerprint(*inputs: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(inputs):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.hexdigest()[:32]


def first_step(optimizer: Any) -> tuple[Any, ...]:
    """An optimiser is known by the program of its step, which holds its settings."""
    import optax  # slow to import

    def step(point: jax.Array) -> jax.Array:
        known = {
            "value": point @ point,
            "grad": point,
            "curvature": jnp.eye(2),
            "value_fn": lambda at, curvature: at @ at,
        }
        return optax.with_extra_args_support(optimizer).update(point, optimizer.init(point), point, **known)[0]

    return Fingerprinted.of(step, (2,)).fingerprint


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        yield pd.util.hash_pandas_object(value, index=False).to_numpy().tobytes()
    elif isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        yield str((value.dtype, value.shape)).encode() + np.asarray(value).tobytes()
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from _pieces([type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))])
    elif isinstance(value, list | tuple | np.ndarray):
        yield from (b"(", *(piece for part in value for piece in _pieces(part)), b")")
    else:
        yield repr(value).encode()
