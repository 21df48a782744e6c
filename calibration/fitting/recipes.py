"""The models that have a recipe of their own."""

from typing import Any

import jaxopt_pricing as jp
from calibration.fitting.ordinary import BatesRecipe
from calibration.fitting.recipe import Recipe
from calibration.fitting.term.recipe import TermRecipe
from calibration.fitting.vector import is_like

RECIPES: dict[Any, Recipe] = {jp.Bates: BatesRecipe(), jp.TermBates: TermRecipe()}


def recipe_for(model: Any) -> Recipe:
    """For a class or an instance. A subclass has its parent's, unless it adds parameters or changes the exponent."""
    return next((recipe for parent, recipe in RECIPES.items() if is_like(model, parent)), Recipe())
