"""A concrete minimum, seen without the padding that lets chains share compiled code."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from calibration.fitting.objective import Linear, Objective, at_minimum, linear_at
from calibration.fitting.quotes import Sheet
from calibration.fitting.recipes import recipe_for
from calibration.fitting.vector import model_at, vector_of
from jaxopt_pricing.toolkit import Program, known_units, replace


class Minimum(NamedTuple):
    objective: Objective
    point: np.ndarray
    model: Any
    quotes: np.ndarray  # where each used row of the DataFrame lies among the objective's quotes
    parameters: np.ndarray  # and each of the model's numbers among its parameters

    @classmethod
    def of(
        cls, objective: Objective, point: np.ndarray, sheet: Sheet, shape: tuple[int, np.ndarray] | None
    ) -> "Minimum":
        """A model that chose its `shape` keeps so many periods, and the moves that are these events or have a size."""
        model, places = (
            model_at(objective.template, each) for each in (objective.parameters(point), np.arange(len(point)))
        )
        if shape and (recipe := recipe_for(model)).follows_expiries:
            moves: Any = model.scheduled_moves
            kept = np.flatnonzero((moves.sizes > 0) | np.isin(moves.times, shape[1]))
            # With one of no size in place of none, every day's model has one structure.
            model, places = (recipe.cut(each, shape[0], kept if len(kept) else [0]) for each in (model, places))
        with known_units():
            model = dataclasses.replace(model)  # type: ignore[type-var]
        quotes = np.ravel_multi_index(sheet.places, objective.precision.shape)
        return cls(objective, point, model, quotes, vector_of(places).astype(int))

    def own(self, arrays: Any) -> Any:
        """The model's part of each array over the objective's parameters."""
        return jax.tree.map(lambda each: each[self.parameters], arrays)

    def linear(self) -> Linear:
        return linear_at(self.objective, self.point).at(self.quotes, self.parameters)

    def sensitivities(self) -> np.ndarray:
        """(quotes, parameters): the derivatives in the quotes' vols, with their weights and the prior held."""
        return (
            np.asarray(_by_vol(self.objective, self.point))
            .reshape(len(self.point), -1)[np.ix_(self.parameters, self.quotes)]
            .T
        )


@Program
def _by_vol(objective: Objective, point: Array) -> Array:
    def parameters(vol: Array) -> Array:
        return objective.parameters(at_minimum(point, replace(objective, quotes=objective.quotes._replace(vol=vol))))

    return jax.jacrev(parameters)(objective.quotes.vol)
