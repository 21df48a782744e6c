"""Stochastic variance with jumps."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.models import jumps
from jaxopt_pricing.models.base import Step, Transition
from jaxopt_pricing.models.heston import SquareRootVariance
from jaxopt_pricing.models.quadratic_exponential import variance_step
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, pytree


@pytree
class Bates(SquareRootVariance):
    """Heston's variance with Merton's jumps (Bates 1996), also called SVJD.

    It takes `Heston`'s five parameters and then `Merton`'s three for jumps.
    Each parameter is a number, or an array that broadcasts against the options.

    >>> import jaxopt_pricing as jp
    >>> bates = jp.Bates(0.04, 2.0, 0.05, 0.6, -0.7, jump_rate=0.5, jump_mean=-0.1, jump_std=0.15)
    >>> print(f"{jp.price(jp.Option(100, 1, 'put', 'american'), jp.Market(100, 0.04, 0.01), bates):.2f}")
    8.03
    """

    model_names = ("bates", "svjd")
    factors = 3

    jump_rate: Numeric = jumps.rate_parameter()
    jump_mean: Numeric = jumps.mean_parameter()
    jump_std: Numeric = jumps.std_parameter()

    @property
    def jumps(self) -> jumps.Jumps:
        return jumps.Jumps(self.jump_rate, self.jump_mean, self.jump_std)

    def jump_exponent(self, u: Array) -> Array:
        return self.jumps.exponent(u)

    def jump_families(self, period: Numeric) -> list[Any]:
        return [self.jumps]

    def exponent_swing(self, u: Array, t: Array) -> Array:
        return t * self.jumps.swing(u)

    def cumulants(self, t: Array) -> Array:
        pairs = zip(super().cumulants(t), self.jumps.cumulants(), strict=True)
        return jnp.stack([diffusion + t * jump for diffusion, jump in pairs])

    def step(self, variance: Array, dt: Array, noise: Noise) -> Step:
        """Not by `bates_step`, since a subclass that calls this from a `step` of its own has no `jump_families`."""
        variance, explained, rest = variance_step(self.square_root, variance, dt, noise.normal[1], noise.uniform[1])
        step = self.jumps.step(variance, rest, dt, noise.normal[0], noise.uniform[2], *noise.normal[self.factors :])
        return step._replace(log_return=step.log_return + explained)


def bates_step(
    model: Any, variance: Array, t: Array, dt: Array, noise: Noise, leverage: Array | None = None
) -> Transition:
    """Of a square-root variance with any periods, jumps and scheduled moves."""
    period = jnp.sum(model.period_ends < t + dt / 2)
    diffusion = model.dynamics(period).variance
    clock = dt * diffusion.speed + 1e-30
    variance, growth, rest = variance_step(diffusion, variance, clock, noise.normal[1], noise.uniform[1], leverage)
    draws = [family.draw(dt, noise.uniform[2 + 2 * at]) for at, family in enumerate(model.jump_families(period))]
    of_jumps, likelihood = 0.0, 0.0
    if (moves := model.scheduled_moves) is not None:
        move, likelihood = moves.step(t, t + dt, noise.uniform[3])
        growth += move
    for mean, spread, chance in draws:
        growth, of_jumps, likelihood = growth + mean, of_jumps + spread, likelihood + chance
    normal = jumps.normal_parts(rest, of_jumps, noise.normal[0], *noise.normal[model.factors :])
    return Transition(growth + normal, (variance,), likelihood)
