"""Refuse to differentiate plain paths in a parameter that changes their chances, and not only their values."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.errors import InputError
from jaxopt_pricing.models.base import Model, advanced, flat_parameters, with_parameters
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.numerics.tracing import inputs_used


@promoting
def watch_likelihood(model: Model) -> Model:
    """The same model, which raises if it is differentiated in a parameter that a step's likelihood depends on."""
    if model.parts:
        return model.with_parts(tuple(map(watch_likelihood, model.parts)))
    values = flat_parameters(model)

    def log_likelihood(values: dict[str, Array], draw: Array) -> Array:
        trial, noise = with_parameters(model, values), Noise((draw,) * model.factors, (draw,) * model.factors)
        state = (draw,) * len(model.initial_state)
        return advanced(trial, state, draw[0], draw[1], noise, spot=draw, log_return=draw).log_likelihood

    is_used = inputs_used(log_likelihood, values, jnp.ones(2))
    names = [name for name, used in zip(sorted(values), is_used, strict=False) if used]
    return with_parameters(model, {name: _watched(name, values[name]) for name in names})


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(name: str, value: Array) -> Array:
    return value


@_watched.defjvp
def _watched_jvp(name: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise InputError(
        f"A derivative in {name} through plain paths would miss the change in each path's chance. "
        "Pass weighted=True to simulate, and multiply each path's payoff by its weight."
    )
