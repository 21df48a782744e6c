"""One backward solve for the early-exercise premium, by Fourier steps in the log spot.

The coordinate is y = log(forward to expiry / strike), and values are undiscounted and per unit of strike. The grid
holds only the premium over the European price, which the model gives exactly. So the kink at the strike never touches
the grid, and every error is in proportion to the premium.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.engine.exercise import exercise_range, plain_max
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.timeline import Timeline
from jaxopt_pricing.methods.fourier_grid import variance_axis as variance_grid
from jaxopt_pricing.methods.fourier_grid.plan import Grid
from jaxopt_pricing.models.heston import SquareRootVariance
from jaxopt_pricing.numerics.elementary import complex_exp
from jaxopt_pricing.numerics.interpolation import interpolate


class Sweep(NamedTuple):
    """What each step leaves behind."""

    premium: Array  # at its start and at v0, before exercise: (steps, nodes)
    low: Array  # the range of exercised spots over the strike at its end: (steps, variances)
    high: Array


def sweep(problem: Problem, grid: Grid, steps: Timeline, plain_dates: bool = False) -> Sweep:
    """Step the premium back through `steps`, which may be several timelines laid end to end.

    An American option is credited with half of each step's exercise gain for the time between two steps. That is the
    trapezoid rule on Kim's integral, and makes the error second order. `plain_dates` leaves it out.
    """
    option, market, model = problem
    y, count, period = grid.y, len(grid.y), grid.spacing * len(grid.y)
    frequency = 2 * math.pi * jnp.arange(count // 2 + 1) / period
    u, square = frequency - 0.5j, frequency**2 + 0.25
    forward, root = jnp.exp(y), jnp.exp(y / 2)
    # Lewis's integral by the trapezoid rule. The filter keeps a transform that has not decayed from ringing.
    lewis = complex_exp(1j * frequency * y[0]) * jnp.exp(-8 * (square / square[-1]) ** 4) / (square * grid.spacing)
    images = (1 + forward) / jnp.expm1(period / 2)
    rising = (forward - forward[0]) / (forward[-1] - forward[0])
    stochastic = isinstance(model, SquareRootVariance)
    bands = variance_grid.discretize(model, grid.variances, u) if stochastic else None
    jumps = model.jump_exponent(u) if stochastic else model.characteristic_exponent(u, jnp.ones(()))
    if stochastic:
        to_v0 = interpolate(grid.variances, jnp.eye(len(grid.variances)), model.v0, 5)

    def european(time_left: Array) -> Array:
        constant, slope = model.riccati(u, time_left) if stochastic else (0.0, 0.0)
        transform = complex_exp(constant + time_left * jumps + slope * grid.variances[:, None])
        capped = root * jnp.fft.irfft(lewis * transform, count) - images  # E[min(forward, 1)]
        capped = jnp.minimum(capped, jnp.minimum(forward, 1.0))
        return (option.sign >= 0) * (forward - capped) + (option.sign <= 0) * (1 - capped)

    def propagate(premium: Array, dt: Array) -> Array:
        # A line in the forward is a martingale. Taking one out leaves a remainder that vanishes at both edges.
        line = premium[:, :1] + (premium[:, -1:] - premium[:, :1]) * rising
        spectrum = jnp.fft.rfft((premium - line) * (1 / root)) * complex_exp(dt * jumps)
        if bands is not None:
            spectrum = variance_grid.evolve(*bands, spectrum, dt)
        return premium + grid.mobility * (line + root * jnp.fft.irfft(spectrum, count) - premium)

    @jax.checkpoint
    def step_back(premium: Array, inputs: tuple[Timeline, Array, Array, Array, Array]) -> tuple[Array, Sweep]:
        step, restart, carried, to_spot, to_expiry = inputs
        premium = jnp.where(restart, 0.0, premium)
        base = european(option.expiry - step.end)
        spots = forward * to_spot
        payoff = option.exercise_value(option.strike * spots) * (to_expiry / option.strike)
        gain = payoff - base
        if market.dividends is not None:

            def drop(premium: Array) -> Array:
                if option.style == "american":
                    premium = plain_max(premium, gain)  # a put waits for the dividend, and not a moment longer
                dropped = jnp.log(jnp.maximum(forward - step.dividend / (option.strike * to_spot), 1e-12))
                return grid.read(base + premium, dropped, 4) - base

            premium = lax.cond(step.dividend > 0, drop, lambda premium: premium, premium)
        low, high = exercise_range(spots, premium - gain + 1e-9, (grid.mobility == 1) & (payoff > 0))
        best = premium if option.style == "european" else jnp.where(step.exercisable, plain_max(premium, gain), premium)
        credit = carried * (best - premium)
        premium = propagate(best + credit, step.end - step.start) - credit
        return premium, Sweep(to_v0 @ premium if stochastic else premium[0], low, high)

    to_spot = jnp.exp(market.log_growth(steps.end) - market.log_growth(option.expiry))
    dt = steps.end - steps.start
    restarts = jnp.append(steps.start[1:] < steps.end[:-1] / 2, True)
    later = jnp.where(restarts, 0.0, jnp.roll(dt, -1))
    continuous = (later > 0) & (steps.dividend == 0) & (option.style == "american" and not plain_dates)
    carried = jnp.where(continuous, 0.5 * jnp.minimum(dt / jnp.where(continuous, later, 1.0), 1.0), 0.0)
    inputs = steps, restarts, carried, to_spot, market.discount(steps.end) / market.discount(option.expiry)
    return lax.scan(step_back, jnp.zeros((len(grid.variances), count)), inputs, reverse=True)[1]
