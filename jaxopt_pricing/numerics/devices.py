"""Work spread over all of JAX's devices, on one machine or, after `jax.distributed.initialize`, on several.

Every process passes the same inputs and gets the whole result.
"""

from collections.abc import Callable
from importlib import util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

AXIS = "devices"


def is_bound_for_tpu() -> bool:
    """Whether JAX will choose a TPU. Asking JAX itself would start its backends, and so fix their settings."""
    if asked := jax.config.values["jax_platforms"]:
        return asked.split(",")[0].strip().lower() == "tpu"
    return util.find_spec("libtpu") is not None


def on_every_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run `function` on each device. It picks its share by `lax.axis_index(AXIS)`, and must return the same on all."""
    mesh, whole = Mesh(np.array(jax.devices()), (AXIS,)), PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def spread(function: Callable[[Any, Any], Any], arrays: Any, shared: Any, axis: int = 0) -> Any:
    """`function(part, shared)` for each device's equal part of the arrays along `axis`, joined along that axis."""
    size = jax.tree.leaves(arrays)[0].shape[axis]
    length = -(-size // jax.device_count())

    def on_part(arrays: Any, shared: Any) -> Any:
        mine = jax.lax.axis_index(AXIS) * length + jnp.arange(length)
        results = function(jax.tree.map(lambda array: jnp.take(array, mine, axis, mode="clip"), arrays), shared)
        return jax.lax.all_gather(results, AXIS, axis=axis, tiled=True)

    results = on_every_device(on_part)(arrays, shared)
    return jax.tree.map(lambda result: jax.lax.slice_in_dim(result, 0, size, axis=axis), results)
