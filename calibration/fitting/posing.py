"""From quotes, a model and the user's settings to an objective, and the search for its minimum."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_pricing as jp
from calibration.fitting.loss import Rules
from calibration.fitting.objective import Objective
from calibration.fitting.optimiser import Optimizer
from calibration.fitting.quotes import Quotes
from calibration.fitting.recipe import Calendar
from calibration.fitting.recipes import recipe_for
from calibration.fitting.search import Search
from calibration.fitting.settings import Settings, rules_for
from calibration.fitting.spreads import named_weights, precisions, tolerances
from calibration.fitting.vector import vector_of
from jaxopt_pricing.toolkit import Numeric, Program, domains, numbers_of

_MOVES = 16  # the room for them grows by so many
_LEAST_QUOTES = 3  # where a prior holds the parameters


def steps_for(optimizer: "Optimizer | None", max_steps: int | None) -> int:
    domains.check_count("max_steps", 1 if max_steps is None else max_steps)
    return max_steps or (5000 if optimizer else 300)


def calendar_of(events: Numeric, weekday: Numeric) -> Calendar:
    numbers = numbers_of(events, weekday)
    events = numbers.atleast_1d(numbers.asarray(np.nan if events is None else events, float))
    spare = [(0, 0)] * (events.ndim - 1) + [(0, -events.shape[-1] % _MOVES if events.shape[-1] else _MOVES)]
    return Calendar(
        numbers.pad(events, spare, constant_values=np.nan),
        numbers.asarray(np.nan if weekday is None else weekday, float),
    )


def posed(
    settings: Settings,
    template: jp.Model,
    is_start: bool,
    quotes: Quotes,
    weights: Numeric,
    calendar: Calendar,
    max_steps: int,
) -> tuple[Objective, Search]:
    """What to minimise, and from where. With no `weights`, they are those that the settings name."""
    asked, name = settings.asked(template, recipe_for(template)), settings.weights if weights is None else ""
    return _posed(is_start, name, template, asked, quotes, weights, calendar, np.array(max_steps))


@functools.partial(Program, static=2)
def _posed(
    is_start: bool,
    name: str,
    template: Any,
    asked: Rules,
    quotes: Quotes,
    weights: Numeric,
    calendar: Calendar,
    max_steps: Array,
) -> tuple[Objective, Search]:
    recipe = recipe_for(template)
    centre = template if is_start else recipe.ordinary(template, quotes, calendar)
    rules = rules_for(asked, centre, recipe, quotes, is_start)
    weights = named_weights(quotes.filled(), name, recipe.follows_expiries) if name else weights
    precision, least = precisions(quotes, weights), least_quotes(rules, recipe.follows_expiries)
    is_sound = quotes.is_sound & (precision >= 0).all() & ((precision > 0).sum() >= least)
    objective = Objective(
        centre,
        quotes,
        jnp.where(is_sound, precision, jnp.nan),
        rules,
        recipe.penalty(centre, quotes, calendar, is_start),
    )
    starts = jnp.asarray(vector_of(centre)) if is_start else recipe.starts(centre, quotes, rules)
    search = Search.of(starts, recipe.stages[-1:] if is_start else recipe.stages, max_steps)
    if is_start or not recipe.follows_expiries:
        return objective, search
    return objective, search.eased(
        jnp.nanmedian(jnp.where(quotes.is_quoted, tolerances(quotes.filled()) / quotes.vol, jnp.nan))
    )


def least_quotes(rules: Rules, has_prior: bool) -> Numeric:
    return _LEAST_QUOTES if has_prior else (rules.upper > rules.lower).sum().clip(1)
