"""Find the options of a batch that share work, by comparing their values, and deal them into rows."""

import math
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.rows import Sharing
from jaxopt_pricing.numerics.batching import round_up
from jaxopt_pricing.pytrees import Numeric, is_concrete


class Grouping(NamedTuple):
    members: Numeric  # (rows, width): the flat index of the option in each slot
    slots: Numeric  # for each option, its flat index among the slots

    @classmethod
    def of(cls, labels: np.ndarray, width: int) -> "Grouping":
        """Rows of one label each, from labels that count from 0. Spare slots repeat the row's first option."""
        counts = np.bincount(labels)
        rows = -(-counts // width)
        order = np.argsort(labels.astype(np.min_scalar_type(len(counts))), kind="stable")  # short ones get a radix sort
        shift = (np.cumsum(rows) - rows) * width - (np.cumsum(counts) - counts)
        slots = np.empty(labels.size, dtype=np.int32)
        slots[order] = np.arange(labels.size) + shift[labels[order]]
        members = np.full((rows.sum(), width), -1, dtype=np.int32)
        members.ravel()[slots] = np.arange(labels.size)
        return cls(np.where(members < 0, members[:, :1], members), slots)

    def gather(self, problem: Problem, sharing: Sharing) -> Problem:
        shape, columns = problem.shape, {}
        for name, column in problem.columns().items():
            members = self.members[:, :1] if name in sharing.columns else self.members
            is_scalar = np.size(column) == 1
            columns[name] = jnp.reshape(column, ()) if is_scalar else jnp.broadcast_to(column, shape).ravel()[members]
        return problem.with_columns(columns)

    def scatter(self, values: Array) -> Array:
        return values.reshape(-1, *values.shape[2:])[self.slots]


def row_labels(problem: Problem, shared: Collection[str]) -> np.ndarray | None:
    """For concrete `shared` columns, a label from 0 up for each distinct row, flat. None if nearly all are distinct."""
    columns, shape = problem.columns(), problem.shape
    keys = [np.asarray(columns[name]) for name in columns if name in shared and getattr(columns[name], "size", 1) > 1]
    if not keys:
        return np.zeros(math.prod(shape), np.int64)
    keys = list(np.broadcast_arrays(*keys))
    if keys[0].shape == shape and keys[0].size > 4096 and any(map(_seems_distinct, keys)):
        return None  # which spares the sort
    labels = None
    for key in keys:
        distinct, index = np.unique(key.ravel(), return_inverse=True)
        labels = index if labels is None else np.unique(labels * distinct.size + index, return_inverse=True)[1]
    return np.broadcast_to(np.reshape(labels, keys[0].shape), shape).ravel()  # type: ignore[arg-type]


def _seems_distinct(values: np.ndarray) -> bool:
    """By the birthday problem, this sample would hold a repeat if most values had one, in whatever order they come."""
    places = np.unique(np.random.default_rng(0).integers(values.size, size=4 * math.isqrt(values.size)))
    return np.unique(values.flat[places]).size == len(places)


def find_grouping(problem: Problem, sharing: Sharing | None) -> Grouping | None:
    """A grouping of a whole batch, if the shared columns are concrete and repeat enough to pay for one."""
    if sharing is None:
        return None
    keys = [column for name, column in problem.columns().items() if name in sharing.columns and np.size(column) > 1]
    if not keys or not is_concrete(keys) or (labels := row_labels(problem, sharing.columns)) is None:
        return None
    counts = np.bincount(labels)
    if 2 * len(counts) > math.prod(np.broadcast_shapes(*map(np.shape, keys))):
        return None
    widths = 2 ** np.arange(int(counts.max()).bit_length() + 1)
    width = int(widths[np.argmin((-(-counts // widths[:, None])).sum(axis=1) * (sharing.row_cost + widths))])
    members, slots = Grouping.of(labels, width)
    padding = round_up(len(members)) - len(members)
    return Grouping(np.pad(members, ((0, padding), (0, 0)), mode="edge"), slots.reshape(problem.shape))
