"""The models that have a recipe of their own."""

from typing import Any

import jaxopt_pricing as jp
from calibration.fitting.ordinary import BatesRecipe
from calibration.fitting.recipe import Recipe
from calibration.fitting.term.recipe import TermRecipe

RECIPES: dict[Any, Recipe] = {jp.Bates: BatesRecipe(), jp.TermBates: TermRecipe()}


def recipe_for(model: Any) -> Recipe:
    """For a class or an instance. A subclass has its parent's, unless it adds parameters or changes the exponent."""
    kind = model if isinstance(model, type) else type(model)
    for parent, recipe in RECIPES.items():
        if issubclass(kind, parent) and all(
            getattr(kind, name) == getattr(parent, name) for name in ("characteristic_exponent", "__match_args__")
        ):
            return recipe
    return Recipe()
