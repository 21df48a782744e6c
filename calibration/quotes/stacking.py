"""Many chains as one table or one array, so that each operation covers them all. A lone chain is a stack of one."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

T = TypeVar("T")


def one_table(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """End to end, with each row's `chain`."""
    chain = np.repeat(np.arange(len(frames)), list(map(len, frames)))
    return pd.concat(frames, ignore_index=True).assign(chain=chain)


def tables(table: pd.DataFrame) -> list[pd.DataFrame]:
    """The inverse of `one_table`."""
    ends = np.cumsum(np.bincount(table["chain"]))
    return [table.iloc[start:end].reset_index(drop=True) for start, end in zip([0, *ends], ends, strict=False)]


def by_chain(table: pd.DataFrame, values: Any, statistic: str) -> np.ndarray:
    """A statistic of each chain's values, such as "any", "sum" or "median". It passes over NaN."""
    return pd.Series(values, table.index).groupby(table["chain"].to_numpy()).agg(statistic).to_numpy()


def runs(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each run of rows that agree in all of these sorted keys."""
    starts = np.flatnonzero(np.any([np.diff(key, prepend=np.nan) != 0 for key in keys], axis=0))
    return starts, np.diff(starts, append=len(keys[0]))


def stacked(records: Sequence[T]) -> T:
    """Records of arrays, on a new first axis. Short arrays are padded with zeros."""

    def padded(*arrays: Any) -> np.ndarray:
        shapes = list(map(np.shape, arrays))
        if len(set(shapes)) == 1:
            return np.array(arrays)
        found = np.zeros((len(arrays), *np.max(shapes, axis=0)), arrays[0].dtype)
        for place, array in enumerate(arrays):
            found[place][tuple(map(slice, array.shape))] = array
        return found

    return jax.tree.map(padded, *records)


def joined(records: Sequence[T]) -> T:
    """Records of arrays, end to end along their first axis."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *records)


def part(record: T, rows: Any) -> T:
    return jax.tree.map(lambda array: array[rows], record)


def parts(record: T, lengths: Any) -> list[T]:
    """The inverse of `joined`."""
    return [part(record, slice(end - length, end)) for length, end in zip(lengths, np.cumsum(lengths), strict=True)]
