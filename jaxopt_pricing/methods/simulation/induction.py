"""The backward induction that every least-squares method shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Choice(NamedTuple):
    """At one date. `stopping` and `holding` are pytrees of what each path collects from then on, such as its cash."""

    stops: Array
    stopping: Any
    holding: Any
    rule: Any = None  # whatever was fitted to decide it


def backward_induction(choose: Callable[[Any, Any], Choice], last: Any, dates: Any) -> tuple[Any, Any]:
    """What the paths collect from the first date on, and each date's rule.

    `choose(date, later)` sees one entry of `dates`, and what they collect from the next on, or else `last`.
    """

    def step_back(later: Any, date: Any) -> tuple[Any, Any]:
        stops, stopping, holding, rule = choose(date, later)
        return jax.tree.map(lambda now, held: jnp.where(stops, now, held), stopping, holding), rule

    return lax.scan(step_back, last, dates, reverse=True)
