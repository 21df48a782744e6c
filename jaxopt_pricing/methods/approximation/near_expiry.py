"""The exercise boundary's asymptotes near expiry."""

import math

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.methods.boundary.put_formula import PutFormula
from jaxopt_pricing.methods.boundary.symmetry import PutTerms
from jaxopt_pricing.pytrees import pytree, static


@pytree
class NearExpiry(PutFormula):
    """A method for `exercise_boundary` alone. With t years left, a put's critical spot is K (1 - vol sqrt(t log A)).

    For `formula="barles"` (Barles et al. 1995), A = 1 / t. For "kuske-keller", A = vol^2 / (8 pi t (r - q)^2), with the
    constant of Evans, Kuske and Keller (2002). The boundary is NaN where A <= 1, or where the yield reaches the rate.

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", "american"), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.exercise_boundary(*put, 2.999, jp.NearExpiry()):.0f}")
    44
    """

    formula: str = static("kuske-keller")

    def __post_init__(self) -> None:
        domains.check_choice("formula", self.formula, ("barles", "kuske-keller"))

    def price(self, problem: Problem) -> Array:
        raise InputError("NearExpiry gives no price: pass it to exercise_boundary. For a price, use AndersenLake.")

    def critical_spot(self, put: PutTerms) -> Array:
        carry = put.rate - put.dividend_yield
        scale = 1.0 if self.formula == "barles" else put.vol**2 / (8 * math.pi * jnp.where(carry > 0, carry, 1.0) ** 2)
        defined = (carry > 0) & (scale > put.expiry)
        level = 1 - put.vol * jnp.sqrt(put.expiry * jnp.log(jnp.where(defined, scale / put.expiry, 2.0)))
        return jnp.where(defined & (level > 0), level, jnp.nan)
