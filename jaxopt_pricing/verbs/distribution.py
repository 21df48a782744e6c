"""The risk-neutral distribution of the log return, log(S(horizon) / S(0))."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.batches import route
from jaxopt_pricing.batches.programs import Program
from jaxopt_pricing.batches.rows import Layout, on_block
from jaxopt_pricing.contracts.options import Option
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import law_columns
from jaxopt_pricing.methods.fourier.contours import last_and_next, smoothing_std, split_by_row
from jaxopt_pricing.methods.fourier.lewis import Fourier, matching_variance
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.numerics.elementary import complex_exp, epsilon
from jaxopt_pricing.numerics.filon import Samples, fourier_integral
from jaxopt_pricing.pytrees import Numeric, pytree, replace
from jaxopt_pricing.verbs.problems import checked_problem


class Moments(NamedTuple):
    """What `moments` returns.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.moments(jp.Market(100, 0.05), jp.BlackScholes(0.2), 1.0).variance:.2f}")
    0.04
    """

    mean: Array
    variance: Array
    skewness: Array
    excess_kurtosis: Array


def moments(market: Market, model: Model, horizon: Numeric) -> Moments:
    """The moments of the log return over `horizon` years.

    The market, the model and the horizon broadcast.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.moments(jp.Market(100, 0.05), jp.BlackScholes(0.2), 1.0).mean:.2f}")
    0.03
    """
    return _moments(_at_horizon(market, model, horizon))


def density(log_return: Numeric, market: Market, model: Model, horizon: Numeric) -> Array:
    """The density of the log return over `horizon` years. All the inputs broadcast.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.density(0.03, jp.Market(100, 0.05), jp.BlackScholes(0.2), 1.0):.4f}")
    1.9947
    """
    problem = _at_horizon(market, model, horizon)
    return route.delivered(route.run(_Density(), problem, domains.REAL.check("log_return", log_return)), problem)


def _at_horizon(market: Market, model: Model, horizon: Numeric) -> Problem:
    problem = checked_problem(Option(1.0, domains.POSITIVE.check("horizon", horizon), "call"), market, model)
    if reason := model.without_exponent():
        raise InputError(f"The law of the log return is not known: {reason}. Use simulate.")
    if market.dividends is not None:
        raise InputError("With cash dividends the log return has no closed law. Use a dividend_yield, or simulate.")
    return problem


@Program
def _moments(problem: Problem) -> Moments:
    (option, market, model), _, poison = problem.sanitized()
    mean, variance, third, fourth = model.cumulants(option.expiry)
    found = mean + market.log_growth(option.expiry), variance, third / variance**1.5, fourth / variance**2
    return Moments(*(moment + poison for moment in found))


@pytree
class _Density:
    needs_key = False

    def layout(self, problem: Problem) -> Layout:
        return Fourier().layout(problem)

    def __call__(self, block: Problem, log_return: Array) -> Array:
        def on_rows(rows: Problem) -> Array:
            option, market, model = rows
            return _invert(model, option.expiry.ravel(), market.log_growth(option.expiry) - option.strike)

        block, _, poison = block.sanitized()
        # The points travel in the strike's column, which has no other use here.
        values = on_block(on_rows, block.with_columns({"strike": log_return}), law_columns(block))
        return jnp.maximum(values, 0.0) + poison


def _invert(model: Model, horizon: Array, distance: Array) -> Array:
    own, shared = split_by_row(model)
    scale = jax.lax.rsqrt(matching_variance(replace(shared, **own), horizon) + smoothing_std() ** 2)
    tolerance = max(1e-10, 30 * epsilon())

    def transform(rows: tuple[dict[str, Array], Array, Array], shared: Model, u: Array) -> Samples:
        model, horizon, scale = replace(shared, **rows[0]), *rows[1:]
        exponent = model.characteristic_exponent(u + 0j, horizon) - 0.5 * (smoothing_std() * u) ** 2
        is_last, max_width = last_and_next(model, u + 0j, horizon, exponent, 3 * scale, tolerance)
        return Samples(complex_exp(exponent), exponent.imag, is_last, max_width, u[0] / scale)

    return fourier_integral(transform, (own, horizon, scale), shared, distance, scale, tolerance * scale) / math.pi
