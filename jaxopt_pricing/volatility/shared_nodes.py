"""Implied vols by a pricer whose one solve serves every strike of an expiry.

A search for each option would take a solve for each. Here each round prices a whole row at one vol, and every option
reads its own vol from a polynomial through its nearest rounds. The next vol is the estimate that lies furthest from
the row's earlier ones. It runs in NumPy, on concrete inputs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_POINTS = 5
# The first rounds chase `_EXACT`, which a row of few vols reaches. Later ones serve only those that miss `_CLOSE`.
_FREE_ROUNDS, _MOST_ROUNDS = 6, 60
_EXACT, _CLOSE = 2e-7, 1e-3  # as shares of the vol
_PRICE_ERROR = 3e-6  # of the spot or the strike: what the pricer's own error hides anyway


class Quoted(NamedTuple):
    """Flat arrays, with an entry for each option."""

    row: np.ndarray  # labels from 0 up
    level: np.ndarray  # the European vol of the price's excess over its floor, which is nearly the vol itself
    vega: np.ndarray  # as a share of the spot or the strike
    highest: np.ndarray


def search_rows(quoted: Quoted, levels_at: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """The vols. `levels_at(vols, chosen)` gives the chosen options' levels: 0 at the floor, and NaN if it fails."""
    size, rows = len(quoted.row), quoted.row.max() + 1
    vol, is_open = quoted.level.copy(), np.ones(size, bool)
    nodes, levels = np.zeros((0, size)), np.zeros((0, size))
    for round_number in range(_MOST_ROUNDS):
        if round_number:
            need = np.nanmin(np.abs(np.log(vol / nodes)), axis=0, initial=np.inf)
        else:
            need = -np.abs(vol - (np.bincount(quoted.row, vol) / np.bincount(quoted.row))[quoted.row])
        neediest = np.flatnonzero(is_open)[np.argsort(need[is_open])]
        trial = np.full(rows, np.nan)
        trial[quoted.row[neediest]] = vol[neediest]  # the last one stays
        trial, found = trial[quoted.row], np.full(size, np.nan)
        chosen = ~np.isnan(trial)
        found[chosen] = levels_at(trial[chosen], chosen)
        nodes, levels = np.vstack([nodes, trial]), np.vstack([levels, found])

        is_lost = is_open & (vol == trial) & (np.isnan(found) | ((vol >= quoted.highest) & (found < quoted.level)))
        vol[is_lost], is_open[is_lost] = np.nan, False
        estimate, error = _root(nodes[:, is_open], levels[:, is_open], quoted.level[is_open])
        vol[is_open] = np.minimum(estimate, quoted.highest[is_open])
        allowed = np.minimum(_CLOSE * estimate, _PRICE_ERROR / (quoted.vega[is_open] + 1e-30))
        is_open[is_open] = ~(error < np.maximum(_EXACT * estimate, allowed * (round_number + 1 >= _FREE_ROUNDS)))
        if not is_open.any():
            break
    return np.where(is_open, np.nan, vol)


def _root(nodes: np.ndarray, levels: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each column's levels pass `target`, and the likely error of that."""
    low = np.max(np.where(levels < target, nodes, 0.0), axis=0)
    high = np.min(np.where(levels >= target, nodes, np.inf), axis=0)
    miss = np.where(levels > 0, np.abs(levels - target), np.inf)
    nearest = np.argsort(miss, axis=0)[:_POINTS]
    x, y, miss = (np.take_along_axis(part, nearest, 0) for part in (nodes, levels, miss))
    is_usable, root, error = np.isfinite(miss[0]), x[0] * target / np.where(y[0] > 0, y[0], np.nan), miss[0]
    with np.errstate(all="ignore"):
        # Newton's divided differences. Each further point refines the root, for as long as the changes shrink.
        coefficients, table = [y[0] - target], y
        for order in range(1, len(x)):
            table = np.diff(table, axis=0) / (x[order:] - x[:-order])
            coefficients.append(table[0])
            better = root
            for _ in range(4):
                value, derivative = coefficients[-1], 0.0
                for coefficient, node in zip(coefficients[-2::-1], x[order - 1 :: -1], strict=True):
                    value, derivative = coefficient + (better - node) * value, value + (better - node) * derivative
                better = better - value / derivative
            change = np.abs(better - root)
            is_usable &= np.isfinite(miss[order]) & (derivative > 0) & ((order < 3) | (change < 2 * error))
            root, error = np.where(is_usable, better, root), np.where(is_usable, change, error)
    is_inside = (root >= low * (1 - _EXACT)) & (root <= high * (1 + _EXACT)) & (root > 0)
    bisected = np.where(np.isinf(high), 1.3 * low, np.where(low > 0, (low + high) / 2, high / 2))
    bisected = np.where(bisected > 0, bisected, target)  # every round has failed it so far
    return np.where(is_inside, root, bisected), np.minimum(np.where(is_inside, error, np.inf), np.abs(high - low))
