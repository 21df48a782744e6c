"""Any model's vols for a fixed table of quotes, and their Jacobian. One compiled block serves a chain of any size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

import jaxopt_pricing as jp
from calibration.fitting.vector import for_rows, model_at
from jaxopt_pricing.toolkit import Program, Rows, black, epsilon, side_by_side, time_value

ROWS, WIDTH = 8, 32  # of a block; a row holds strikes of one expiry

# From the parameters: the vols, and their Jacobian as (quotes, parameters). One that gets the vols alone far faster has
# a method `vols`.
Pricer = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def adaptive_pricer(template: jp.Model, quotes: pd.DataFrame) -> Pricer:
    members, slots = Rows.of(np.unique(quotes["expiry"], return_inverse=True)[1], WIDTH)
    members = np.pad(members, ((0, -len(members) % ROWS), (0, 0)), mode="edge").reshape(-1, ROWS, WIDTH)
    blocks = list(
        zip(quotes["expiry"].to_numpy()[members[..., :1]], quotes["moneyness"].to_numpy()[members], strict=True)
    )

    def pricer(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = side_by_side(lambda block: np.asarray(_block(template, parameters, *block), float), blocks)
        columns = np.concatenate(found)[slots]
        return columns[:, 0], columns[:, 1:]

    return pricer


def compile_ahead(template: jp.Model, parameters: np.ndarray) -> None:
    _block.compile_ahead(template, parameters, np.ones((ROWS, 1)), np.ones((ROWS, WIDTH)))


@Program
def _block(template: Any, parameters: Array, expiry: Array, moneyness: Array) -> Array:
    """A row for each slot: its vol, and then the derivatives of that."""

    def vols_at(parameters: Array) -> Array:
        model = for_rows(model_at(template, parameters), expiry)
        value = time_value(model, expiry, jnp.ones(()), moneyness)
        # A price lost in the pricer's noise has no meaningful vol or derivative.
        bounded = jnp.clip(value, max(1e-9, 10 * epsilon()), 0.9999 * jnp.minimum(moneyness, 1.0))
        std = black.implied_std(bounded, jnp.ones_like(moneyness), moneyness)
        return jnp.where(model.is_valid() & ~jnp.isnan(value), std * lax.rsqrt(expiry), jnp.nan).ravel()

    along = jax.vmap(lambda way: jax.jvp(vols_at, (parameters,), (way,)), out_axes=(None, 1))
    return jnp.column_stack(along(jnp.eye(len(parameters))))
