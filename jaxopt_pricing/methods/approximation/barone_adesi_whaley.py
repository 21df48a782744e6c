"""The quadratic approximation of Barone-Adesi and Whaley (1987)."""

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.methods.boundary.put_formula import LOWEST_LOG, PutFormula
from jaxopt_pricing.methods.boundary.symmetry import PutTerms
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.roots import bracketed_root
from jaxopt_pricing.pytrees import pytree


@pytree
class BaroneAdesiWhaley(PutFormula):
    """The premium is a power of the spot that pastes smoothly onto the payoff. `exercise_boundary` gives where.

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", "american"), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.BaroneAdesiWhaley()):.4f}")
    8.0059
    """

    def put(self, put: PutTerms) -> Array:
        critical = self.critical_spot(put)
        premium = 1 - critical - put._replace(spot=critical).european
        held = put.european + premium * jnp.exp(-_power(put) * jnp.log(jnp.maximum(put.spot / critical, 1.0)))
        return jnp.where(put.spot > critical, held, 1 - put.spot)

    def critical_spot(self, put: PutTerms) -> Array:
        zero = jnp.zeros_like(put.rate)
        return jnp.exp(bracketed_root(_pasting_gap, zero + LOWEST_LOG, zero, put))


def _power(put: PutTerms) -> Array:
    interest = put.rate * put.expiry + 1e-9
    return put.decay_power(interest / -jnp.expm1(-interest) / put.expiry)


def _pasting_gap(log_spot: Array, put: PutTerms) -> Array:
    put, std = put._replace(spot=jnp.exp(log_spot)), put.vol * jnp.sqrt(put.expiry)
    d1 = (log_spot + put.drift * put.expiry) / std + std
    delta_gap = 1 - jnp.exp(-put.dividend_yield * put.expiry) * normal.cdf(-d1)
    return put.european + delta_gap * put.spot / _power(put) - (1 - put.spot)
