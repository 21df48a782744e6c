"""Two barriers under Black-Scholes, by the method of images (Kunitomo and Ikeda 1992)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.numerics.quadrature import unit_gauss
from jaxopt_pricing.pytrees import Numeric

_IMAGES = 10
_NARROWEST = 0.45  # in standard deviations: fewer than 1e-10 of the paths stay inside so narrow a corridor
_NODES = 16


def double_barrier(problem: Problem) -> Array:
    """Heights are log distances above the lower barrier."""
    option, market, model = problem
    expiry, vol, is_crossed = option.expiry, jnp.maximum(model.vol, 1e-3), option.is_beyond(market.spot)
    width = jnp.log(option.upper / option.lower) + jnp.zeros(problem.shape)
    height = jnp.where(is_crossed, width / 2, jnp.log(market.spot / option.lower))
    drift = market.rate - market.dividend_yield - vol**2 / 2

    def ends_between(low: Numeric, high: Numeric, drift: Array, time: Array) -> Array:
        """The chance of ending there without having touched a barrier."""
        std = vol * jnp.sqrt(time)

        def from_source(start: Array) -> Array:
            above, below = ((start + drift * time - level) / std for level in (low, high))
            # Each is taken from the tail that it lies in, where it has all its digits.
            side, weight = jnp.where(below > 0, -1.0, 1.0), drift * (start - height) / vol**2
            return side * (jnp.exp(log_ndtr(side * above) + weight) - jnp.exp(log_ndtr(side * below) + weight))

        images = jax.vmap(lambda n: from_source(height + 2 * n * width) - from_source(2 * n * width - height))
        found = images(np.arange(-_IMAGES, _IMAGES + 1.0)).sum(axis=0)
        return jnp.where(is_crossed | (width < _NARROWEST * std), 0.0, found)

    forward, discount = market.forward(expiry), market.discount(expiry)
    survival = ends_between(0.0, width, drift, expiry)

    def gain(low: Numeric, high: Numeric) -> Array:
        in_shares, in_cash = (ends_between(low, high, each, expiry) for each in (drift + vol**2, drift))
        return forward * in_shares - option.strike * in_cash

    if hasattr(option, "pay"):
        out, european = discount * survival * option.alive(market.spot), discount
    else:
        strike = jnp.clip(jnp.log(option.strike / option.lower), 0.0, width)
        out = discount * ((option.sign >= 0) * gain(strike, width) - (option.sign <= 0) * gain(0.0, strike))
        european = discount * black.price(forward, option.strike, model.vol * jnp.sqrt(expiry), option.sign)

    def interest(node: tuple[Array, Array]) -> Array:
        """What 1 that was paid by then is earning. The nodes crowd toward today."""
        time = expiry * node[0] ** 3
        touched = 1 - ends_between(0.0, width, drift, time)
        return 3 * node[0] ** 2 * node[1] * expiry * market.rate * market.discount(time) * touched

    at_touch = discount * (1 - survival) + lax.map(interest, unit_gauss(_NODES)).sum(axis=0)
    value = jnp.where(
        option.is_in, european - out + option.rebate * discount * survival, out + option.rebate * at_touch
    )
    return jnp.where(value < 0, 0.0, value)
