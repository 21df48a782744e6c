"""Finite differences: one table of scenarios for any first and second derivatives, and the weights on their values.

Each input takes three values: its own, and two `offsets` from it. A derivative is that of the parabola through them,
and a mixed one is the product of two such.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing.pytrees import Numeric, numbers_of

Term = tuple[Any, ...]  # the inputs of a derivative: none for the value itself, one, or two
_VALUE, _FORWARD, _FIRST, _SECOND = range(4)
_NODES = 1, 2, 3, 3  # that each of those rules uses
_SHARE_OF_ROOM, _LEAST_SHARE, _ONE_SIDED_SHARE = 0.2, 0.01, 0.25


def offsets(size: Numeric, below: Numeric = np.inf, above: Numeric = np.inf) -> Array:
    """Up and down by `size`, on a new first axis, or by less near an edge that is so far `below` or `above`.

    On the edge itself both lead away from it, and with no room on either side they are NaN.
    """
    near = jnp.minimum(size, _SHARE_OF_ROOM * jnp.minimum(below, above))
    away = jnp.minimum(_ONE_SIDED_SHARE * size, _SHARE_OF_ROOM * jnp.maximum(below, above))
    away = jnp.where(away > _LEAST_SHARE * size, jnp.where(above >= below, away, -away), jnp.nan)
    return jnp.where(near > _LEAST_SHARE * size, jnp.stack([near, -near]), jnp.stack([away, 2 * away]))


class Stencil:
    """The scenarios for some `terms`. The first is the one in which nothing moves.

    If it `is_lean`, it takes no more points than first-order accuracy needs, which suits tiny offsets.
    """

    def __init__(self, terms: Iterable[Term], is_lean: bool = False) -> None:
        self.terms: list[Term] = list(dict.fromkeys([(), *terms]))
        self.inputs: list[Any] = list(dict.fromkeys(itertools.chain(*self.terms)))
        self.factors = np.zeros((len(self.terms), 2, 2), int)  # each term's two inputs, and the rule for each
        self.places = np.zeros((len(self.terms), 3, 3), int)  # and its scenario for each pair of their nodes
        scenarios: dict[frozenset[tuple[int, int]], int] = {}
        for row, term in enumerate(self.terms):
            for column, name in enumerate(dict.fromkeys(term)):
                has_parabola = not is_lean or (len(term) == 1 and (name, name) in self.terms)
                rule = _SECOND if term.count(name) == 2 else _FIRST if has_parabola else _FORWARD
                self.factors[row, column] = self.inputs.index(name), rule
            inputs, rules = self.factors[row].T.tolist()
            for nodes in np.ndindex(*(_NODES[rule] for rule in rules)):
                moved = frozenset(pair for pair in zip(inputs, nodes, strict=True) if pair[1])
                self.places[row, *nodes] = scenarios.setdefault(moved, len(scenarios))
        self.nodes = np.zeros((len(scenarios), len(self.inputs)), int)
        for moved, scenario in scenarios.items():
            for place, node in moved:
                self.nodes[scenario, place] = node

    def shifts(self, offsets: Numeric) -> Numeric:
        """(scenarios, inputs, ...), from the offsets as (2, inputs, ...)."""
        numbers = numbers_of(offsets)
        return numbers.concatenate([numbers.zeros_like(offsets[:1]), offsets])[self.nodes, np.arange(len(self.inputs))]

    def derivatives(self, values: Numeric, offsets: Numeric) -> Numeric:
        """(terms, ...), from the values as (scenarios, ...). Any further axes of the offsets are the values' last."""
        if not self.inputs:
            return values
        numbers, (a, b) = numbers_of(values, offsets), offsets
        zero, apart = numbers.zeros_like(a), b - a
        rules = [
            [zero + 1, zero, zero],
            [-1 / a, 1 / a, zero],
            [-(a + b) / (a * b), b / (a * apart), -a / (b * apart)],
            [2 / (a * b), -2 / (a * apart), 2 / (b * apart)],
        ]
        table = numbers.array(rules).reshape(4, 3, len(a), *[1] * (values.ndim - a.ndim), *a.shape[1:])
        first, second = (table[self.factors[1:, side, 1], :, self.factors[1:, side, 0]] for side in (0, 1))
        # What no shift has changed has a derivative of exactly 0, even if it is infinite.
        changes = numbers.where(values == values[:1], 0.0, values - values[:1])[self.places[1:]]
        return numbers.concatenate([values[:1], (first[:, :, None] * second[:, None] * changes).sum(axis=(1, 2))])
