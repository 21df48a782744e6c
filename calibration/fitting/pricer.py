"""Any model's vols for a fixed set of quotes, and their derivatives in its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

import jaxopt_pricing as jp
from calibration.fitting.quotes import Quotes
from calibration.fitting.vector import fitted_parameters, is_like, model_at
from jaxopt_pricing.toolkit import (
    Panels,
    Program,
    black,
    complex_exp,
    epsilon,
    fitting_in_block,
    map_blocks,
    optimisation_barrier,
    real_product,
    varying_with,
    where_needed,
)

# The panels, and their reach. A law that is not known to have a diffusion may have a transform that decays slowly.
_FOR_TERM_BATES, _FOR_OTHERS = (8, 60.0), (10, 400.0)
_LEAST_EXPIRIES, _EXPIRY_BYTES = 8, 1e6  # in a block


class Pricer(NamedTuple):
    z: Complex[Array, " nodes"]
    is_live: Bool[Array, " expiries"]
    expiry: Float[Array, "expiries 1"]
    moneyness: Float[Array, "expiries strikes"]
    matrix: Float[Array, "expiries strikes 2*nodes"]
    base: Float[Array, "expiries strikes"]

    @classmethod
    def of(cls, template: jp.Model, quotes: Quotes) -> "Pricer":
        (expiry, moneyness, _, _), is_live = quotes.filled(), quotes.is_quoted.any(axis=1)
        std = lax.stop_gradient(quotes.vol_at(0.0) * jnp.sqrt(expiry))
        ends = jnp.min(std, where=is_live, initial=10.0), jnp.max(std, where=is_live, initial=0.0)
        panels = Panels.spanning(*ends, *(_FOR_TERM_BATES if is_like(template, jp.TermBates) else _FOR_OTHERS))
        matrix, base = _by_block(panels.prices_from_transform, is_live, moneyness, std[:, None])
        return cls(panels.z, is_live, expiry[:, None], moneyness, matrix, base)

    def vols(self, model: jp.Model) -> Float[Array, "expiries strikes"]:
        def of_block(expiry: Array, *rest: Array) -> Array:
            return _vols(model, _transform(model.characteristic_exponent(self.z[None], expiry)), expiry, *rest)[0]

        return _by_block(of_block, *self[1:])

    def linearised(
        self,
        template: jp.Model,
        parameters: Array,
        combine: Callable[..., Array] = lambda _, rows: rows,
        *extras: Array,
    ) -> tuple[Float[Array, "expiries strikes"], Float[Array, "expiries rows parameters"]]:
        """The vols, and their Jacobian.

        `combine(vols, rows, *extras)` may take sums of each expiry's rows before they are multiplied out, at less cost.
        """
        model, exponent_at = model_at(template, parameters), _exponent_vjp(template, parameters, self.z)

        def of_block(
            expiry: Array, moneyness: Array, matrix: Array, base: Array, *extras: Array
        ) -> tuple[Array, Array]:
            exponent, pull = exponent_at(expiry)
            transform = _transform(exponent)
            vols, per_price = optimisation_barrier(_vols(model, transform, expiry, moneyness, matrix, base))
            real, minus_imaginary = jnp.split(combine(vols, per_price[..., None] * matrix, *extras), 2, axis=-1)
            return vols, pull(lax.complex(real, -minus_imaginary) * transform[:, None])

        return _by_block(of_block, *self[1:], *extras)


@Program
@jax.default_matmul_precision("highest")
def vols_of(model: jp.Model, quotes: Quotes) -> Array:
    return Pricer.of(model, quotes).vols(model)


def _exponent_vjp(template: jp.Model, parameters: Array, z: Array) -> Callable[[Array], tuple[Array, Any]]:
    """For some expiries: the exponent, and from weights on it, (expiries, rows, nodes), their sums' derivatives."""

    def by_reverse_pass(expiry: Array) -> tuple[Array, Any]:
        exponent, pull = by_period(expiry)

        def stacked(weights: Array) -> Array:
            found, own = pull(weights), fitted_parameters(template).items()
            return jnp.concatenate(
                [found[name] if np.ndim(value) else found[name].sum(-1, keepdims=True) for name, value in own], -1
            )

        return exponent, stacked

    def by_forward_passes(expiry: Array) -> tuple[Array, Any]:
        def exponent_of(parameters: Array) -> Array:
            return model_at(template, parameters).characteristic_exponent(z[None], expiry) + 0 * expiry

        along = jax.vmap(lambda way: jax.jvp(exponent_of, (parameters,), (way,)), out_axes=(None, 0))
        exponent, derivatives = _stored(lambda: along(jnp.eye(len(parameters))), parameters, expiry)
        return exponent, lambda weights: real_product("ern,pen->erp", weights, derivatives)

    if not is_like(template, jp.TermBates):
        return by_forward_passes
    by_period = model_at(template, parameters).exponent_vjp(z)  # type: ignore[attr-defined]
    return by_reverse_pass


def _stored(function: Callable[[], Any], *inputs: Array) -> Any:
    """`function()`, behind a branch. Under a caller's `jit`, XLA would compute it again for each row that reads it."""
    nothing = jax.tree.map(lambda each: jnp.full_like(each, jnp.nan), jax.eval_shape(function := jax.jit(function)))
    return where_needed(~jnp.isnan(inputs[0]).all(), function, varying_with(nothing, *inputs))


def _transform(exponent: Array) -> Array:
    """Kept clear of subnormal numbers, which make a matrix product ten times slower."""
    return _stored(lambda: complex_exp(lax.complex(jnp.maximum(exponent.real, -45.0), exponent.imag)), exponent)


def _vols(
    model: jp.Model, transform: Array, expiry: Array, moneyness: Array, matrix: Array, base: Array
) -> tuple[Array, Array]:
    """The vols, and their derivatives in the prices."""
    price = base + jnp.einsum("esn,en->es", matrix, jnp.concatenate([transform.real, transform.imag], axis=-1))
    # A price that is lost in the quadrature's noise has no meaningful vol or derivative.
    bounded = jnp.clip(price, max(1e-9, 10 * epsilon()), 0.9999 * jnp.minimum(moneyness, 1.0))
    std, root_time = black.implied_std(bounded, jnp.ones_like(moneyness), moneyness), jnp.sqrt(expiry)
    vols = jnp.where(model.is_valid() & ~jnp.isnan(price), std / root_time, jnp.nan)
    return vols, jnp.where(bounded == price, 1 / (black.vega(1.0, moneyness, std) * root_time), 0.0)


def _by_block(function: Callable[..., Any], is_live: Array, *arrays: Array) -> Any:
    """`function` of a few expiries at a time. A block that is all padding costs nothing, and gives zeros."""
    size = max(fitting_in_block(_EXPIRY_BYTES), _LEAST_EXPIRIES)
    if len(is_live) <= size:
        return function(*arrays)
    function = jax.jit(function)

    def unless_padding(block: tuple[Array, ...]) -> Any:
        nothing = varying_with(jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *block[1:])), block[0])
        return where_needed(block[0].any(), lambda: function(*block[1:]), nothing)

    return map_blocks(unless_padding, (is_live, *arrays), size)
