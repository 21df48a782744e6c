"""The grid of log-moneyness and variance on which the early-exercise premium is solved, and how fine it must be."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.market import accrued
from jaxopt_pricing.methods.fourier_grid.variance_axis import variance_nodes
from jaxopt_pricing.models.heston import SquareRootVariance
from jaxopt_pricing.numerics.interpolation import interpolate

_MAX_REACH = 8.0


class Grid(NamedTuple):
    y: Array
    variances: Array  # a single 0 for a model with no variance state

    @property
    def spacing(self) -> Array:
        return (self.y[-1] - self.y[0]) / (len(self.y) - 1)

    @property
    def mobility(self) -> np.ndarray:
        """1 inside and 0 at the edges, where the value is linear in the spot and must not feel the wrap-around."""
        edge = np.minimum(np.arange(len(self.y)), np.arange(len(self.y))[::-1]) / len(self.y)
        return np.sin(np.pi / 2 * np.clip(edge * 16 - 0.5, 0, 1)) ** 2

    def read(self, values: Array, y: Array, order: int) -> Array:
        cell = jnp.floor(lax.stop_gradient(y - self.y[0]) / self.spacing).astype(int)
        return interpolate(jnp.exp(self.y), values, jnp.exp(y), order, cell)


def choose_grid(problem: Problem, limits: Array, nodes: int, variances: int, highest: Array | float = 0.0) -> Grid:
    option, _, model = problem
    y = limits[0] + (limits[1] - limits[0]) * np.linspace(0.0, 1.0, nodes)
    if isinstance(model, SquareRootVariance):
        return Grid(y, variance_nodes(model, option.expiry, variances, highest))
    return Grid(y, jnp.zeros(1))


def premium_ceiling(problem: Problem) -> Array:
    """A rough bound on the premium, per unit of strike: all the carry and the dividends that exercise could gain."""
    option, market, _ = lax.stop_gradient(problem)
    times = option.expiry * np.linspace(0.0, 1.0, 17 if market.has_curves else 2)
    flows = jnp.stack([-jnp.diff(accrued(market.rate, times)), jnp.diff(accrued(market.dividend_yield, times))])
    return jnp.sum(jnp.where(option.sign == 0, jnp.abs(flows), jnp.maximum(option.sign * flows, 0.0))) + _paid(problem)


def span(problem: Problem) -> Array:
    """The ends of a grid in y that covers the strike, the exercise boundary and the model's tails."""
    option, market, _ = problem = lax.stop_gradient(problem)
    interest, income = accrued(market.rate, option.expiry), accrued(market.dividend_yield, option.expiry)
    reach = _reach(problem, jnp.clip(1e-5 / premium_ceiling(problem), 2e-5, 1e-2))
    # Exercise starts at the spot where the interest on the strike equals the yield on the spot.
    balance = jnp.where(interest * income > 0, jnp.log(jnp.abs(interest / income)), 0.0)
    balance = jnp.where((jnp.abs(balance) < 3.5) & (option.sign * balance >= 0), balance, 0.0)
    marks = [balance, balance + interest - income, interest - income, 0.0]
    if market.dividends is not None:
        today, paid = jnp.log(market.spot / option.strike) + interest - income, _paid(problem)
        marks += [jnp.log1p(paid), jnp.clip(today, -3.0, 3.0), jnp.log(jnp.clip(jnp.exp(today) - paid, 0.05, 1.0))]
    ends = jnp.array([jnp.min(jnp.array(marks)) - reach, jnp.max(jnp.array(marks)) + reach])
    # Rounded outward, so that a small bump in a rate seldom moves the nodes.
    unit = reach / 8
    ends = unit * jnp.array([jnp.floor(ends[0] / unit + 0.01), jnp.ceil(ends[1] / unit - 0.01)])
    return ends + (ends[1] - ends[0]) / 12 * np.array([-1.0, 1.0])


def spacing_error(problem: Problem, limits: Array, nodes: np.ndarray) -> Array:
    """The likely error, per unit of strike, for each number of `nodes`: the part of the transform that they miss.

    The two probes and their weights were fitted to errors measured against much finer grids.
    """
    option, _, model = lax.stop_gradient(problem)
    highest = math.pi * nodes[:, None] / (limits[1] - limits[0])
    exponent = model.characteristic_exponent(highest * np.array([0.5, 1.0]) - 0.5j, option.expiry / np.array([4, 16]))
    missed = jnp.max(jnp.exp(exponent.real) * np.array([0.25, 0.2]) / highest, axis=1)
    return jnp.minimum(missed, 0.05 * premium_ceiling(problem))


def _paid(problem: Problem) -> Array:
    option, market, _ = lax.stop_gradient(problem)
    if market.dividends is None:
        return jnp.zeros(())
    paid = jnp.sum(jnp.where(market.dividends.times <= option.expiry * (1 + 1e-6), market.dividends.amounts, 0.0))
    return paid * jnp.exp(jnp.maximum(market.log_growth(option.expiry), 0.0)) / option.strike


def _reach(problem: Problem, tail: Array) -> Array:
    """A log return that is exceeded with a chance of about `tail`.

    E[sin^8(uX / 2)] is nearly the chance that |X| comes near pi / u, and takes just four values of the transform.
    """
    option, _, model = problem
    # A fixed ladder, so that a small bump in a parameter seldom changes the grid.
    reaches = _MAX_REACH * 2.0 ** (-jnp.arange(56) / 4)
    u = (0.55 * math.pi / reaches)[:, None] * jnp.arange(1, 5)
    transform = jnp.exp(model.characteristic_exponent(u + 0j, option.expiry)).real
    chance = (35 + transform @ jnp.array([-56.0, 28.0, -8.0, 1.0])) / 128
    return jnp.clip(jnp.max(jnp.where(chance > tail, reaches, 0.0)) * 2**0.25, 3e-3, _MAX_REACH)
