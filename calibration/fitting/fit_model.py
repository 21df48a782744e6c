"""The fit as a pure function."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_pricing as jp
from calibration.fitting.batching import in_blocks
from calibration.fitting.objective import Objective, at_minimum
from calibration.fitting.optimiser import Optimizer
from calibration.fitting.posing import calendar_of, posed, steps_for
from calibration.fitting.quotes import Quotes
from calibration.fitting.recipe import Calendar
from calibration.fitting.recipes import recipe_for
from calibration.fitting.search import Run
from calibration.fitting.settings import Range, Settings
from calibration.fitting.vector import model_at, template_of
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import (
    Numeric,
    Program,
    differentiated_as,
    frozen,
    is_concrete,
    numbers_of,
    promoting,
    pytree,
    replace,
)


@pytree
class Fitted:
    """What `fit_model` returns. If the quotes are bad or the model cannot price them, the parameters are NaN.

    Attributes:
        model: ready for `jp.price`.
        loss: at the minimum. Its unit is about the square of a typical half-spread.
        steps: of the optimiser, not counting its trials from other starts.

    >>> import jaxopt_pricing as jp
    >>> from calibration import Quotes, fit_model
    >>> print(fit_model(Quotes([1.0], [[0.9, 1.1]], [[0.2, -0.2]], 0.01), jp.BlackScholes).converged)
    False
    """

    model: Any
    loss: Array
    steps: Array
    converged: Array


@promoting
def fit_model(
    quotes: Quotes,
    start: type[jp.Model] | jp.Model,
    *,
    optimizer: "Optimizer | None" = None,
    max_steps: int | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, Range] | None = None,
    prior: Any = None,
    prior_weight: float = 1.0,
    loss: str | None = None,
    loss_scale: float = 0.01,
    weights: Any = "spread",
    events: Numeric = None,
    weekday: Numeric = None,
) -> Fitted:
    """Fit a model to European vols. It works under `jit`, `vmap` and `shard_map`, and has derivatives in the quotes.

    Args:
        quotes: of one chain, or of several from `Quotes.stack`.
        start: a model to start from, or a class for the usual starts. `TermBates` gets a period for each expiry.
        optimizer, max_steps, fixed, bounds, prior, prior_weight, loss, loss_scale: as for `calibrate`.
        weights: "spread", "equal", "vega", or an array in the shape of the vols.
        events: for `TermBates`, the years to earnings and the like, padded with NaN. Each gets a scheduled move.
        weekday: for `TermBates`, the days since Monday's close. With it, weekends are expected to be quiet.

    >>> import jax, jaxopt_pricing as jp, numpy as np
    >>> from calibration import Quotes, fit_model
    >>> def vol(vols):
    ...     return fit_model(Quotes([1.0], [[0.9, 1.1]], vols, np.nan), jp.BlackScholes).model.vol
    >>> print(jax.grad(vol)(np.array([[0.22, 0.18]])).round(2))
    [[0.5 0.5]]
    """
    if not isinstance(quotes, Quotes):
        raise InputError(f"fit_model needs Quotes, not {type(quotes).__name__}. For a chain, pass Quotes.of(chain).")
    settings = Settings(fixed, bounds, prior, prior_weight, loss, loss_scale, weights)
    start, quotes, steps = getattr(start, "model", start), quotes.checked(), steps_for(optimizer, max_steps)
    if events is not None and not (isinstance(start, type) and recipe_for(start).follows_expiries):
        raise InputError("Events need a model that chooses its own moves. Pass the class jp.TermBates.")
    given = None if isinstance(weights, str) else numbers_of(weights).asarray(weights, float)
    if given is not None and given.shape not in (quotes.vol.shape, quotes.vol.shape[-2:]):
        raise InputError(f"weights has shape {given.shape}, but the vols have {quotes.vol.shape}.")
    of_each = functools.partial(_of_one_chain, settings, start, optimizer, steps)
    calendar = calendar_of(events, weekday)
    if not (batch := quotes.expiry.shape[:-1]):
        return of_each(quotes, given, calendar)
    for _ in batch:
        of_each = jax.vmap(of_each)  # type: ignore[assignment]
    calendar = Calendar(
        jnp.broadcast_to(calendar.events, batch + calendar.events.shape[-1:]), jnp.broadcast_to(calendar.weekday, batch)
    )
    return of_each(quotes, given if given is None else jnp.broadcast_to(given, quotes.vol.shape), calendar)


def _of_one_chain(
    settings: Settings,
    start: Any,
    optimizer: "Optimizer | None",
    max_steps: int,
    quotes: Quotes,
    weights: Numeric,
    calendar: Calendar,
) -> Fitted:
    recipe, is_start, periods = recipe_for(start), not isinstance(start, type), len(quotes.expiry)
    if is_concrete(quotes, weights):
        weights, quotes = (
            weights if weights is None else np.nan_to_num(quotes._replace(vol=weights).roomy().vol),
            quotes.roomy(),
        )
    numbers, is_live = numbers_of(quotes), quotes.is_quoted.any(axis=1)
    spare = numbers.max(quotes.expiry, where=is_live, initial=0.0) + 1 + np.arange(len(is_live))
    ends = numbers.sort(numbers.where(is_live, quotes.expiry, spare))
    template = template_of(start) if is_start else recipe.template(start, ends, calendar)
    objective, search = posed(settings, template, is_start, quotes, weights, calendar, max_steps)
    found = _result(is_start, objective, in_blocks(optimizer)(*frozen((objective, search))))
    return found if is_start else replace(found, model=recipe.cut(found.model, periods, slice(None)))


@functools.partial(Program, static=1)
def _result(is_start: bool, objective: Objective, run: Run) -> Fitted:
    is_found = jnp.isfinite(run.loss) & ~jnp.isnan(objective.precision.sum())
    point = at_minimum(run.point, objective)
    model = model_at(objective.template, objective.parameters(point) + jnp.where(is_found, 0.0, jnp.nan))
    model = model if is_start else recipe_for(model).finished(model, objective.quotes)
    return Fitted(
        model,
        _least_loss(run.loss, point, objective) + jnp.where(is_found, 0.0, jnp.nan),
        run.steps,
        run.converged & is_found,
    )


def _least_loss(value: Array, point: Array, objective: Objective) -> Array:
    """The `value`, with its derivatives. At a minimum, the point's own move adds nothing to the first."""

    def loss(point: Array, objective: Objective) -> Array:
        errors = objective.linear(point).errors.reshape(objective.precision.shape)
        return objective.rules.terms(errors, objective.precision)[0].sum() + objective.of_priors(point).value

    return differentiated_as(value, loss, frozen(point), objective)
