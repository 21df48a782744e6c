"""Moves of the spot at known times, such as on earnings."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.models.base import parameter, schedule
from jaxopt_pricing.numerics.elementary import complex_exp, complex_log, epsilon
from jaxopt_pricing.pytrees import Numeric, numbers_of, pytree


@pytree
class Moves:
    """At each of the `times`, the log spot goes up with chance `up`, or else down.

    The two outcomes are a size apart, and placed so that the forward does not change. An option that expires at that
    time feels the move.

    Args:
        times: (moves,), increasing years.
        sizes, up: each a number, or (moves,).

    >>> import jaxopt_pricing as jp
    >>> rise, fall = jp.Moves([0.1], [0.12]).outcomes
    >>> print(f"{rise[0]:.3f} {fall[0]:.3f}")
    0.058 -0.062
    """

    times: Numeric = schedule()
    sizes: Numeric = parameter(0.0, 20.0, typical=(0.0, 0.15), search=(0.0, 1.5), axis="times")
    up: Numeric = parameter(0.0, 1.0, typical=(0.3, 0.7), search=(0.03, 0.97), axis="times", default=0.5)

    def __post_init__(self) -> None:
        self.__dict__["times"] = domains.check_times("Move times", self.times, domains.POSITIVE)
        domains.check_fields(self)

    def is_valid(self) -> Numeric:
        return domains.are_times(self.times, domains.POSITIVE) & domains.vectors_are_valid(self)

    @property
    def outcomes(self) -> tuple[Array, Array]:
        """The change in the log spot if each move goes up, and if it goes down."""
        fall = _fall(jnp.asarray(self.sizes), jnp.asarray(self.up)) + np.zeros(len(self.times))
        return fall + self.sizes, fall

    def exponent(self, u: Array, index: Numeric) -> Array:
        """The characteristic exponent of one move."""
        return move_exponent(u, entry(self.sizes, index), entry(self.up, index))

    def swing(self, u: Array, index: Numeric) -> Array:
        """How far below its envelope the exponent lies: the transform of two outcomes never stops beating."""
        return (self.exponent(1j * u.imag, index) - self.exponent(u, index)).real

    def are_between(self, since: Numeric, until: Numeric) -> Array:
        """Which moves come after `since`, and by `until`, on a new first axis. A tie in all but rounding is a tie."""
        times = jnp.reshape(self.times, (-1,) + (1,) * max(jnp.ndim(since), jnp.ndim(until)))
        times *= 1 - max(1e-11, 4 * epsilon())
        return (times > since) & (times <= until)

    def step(self, since: Array, until: Array, uniform: Array) -> tuple[Array, Array]:
        """The log return and log-likelihood of a step that holds at most one move."""
        is_due = self.are_between(since, until)
        size, up = (entry(each, jnp.argmax(is_due)) for each in (self.sizes, self.up))
        rises = uniform < up
        chance = jnp.where(is_due.any(), jnp.where(rises, up, 1 - up), 1.0)
        return is_due.any() * (rises * size + _fall(size, up)), jnp.log(chance)

    def cumulants(self) -> Array:
        """The first four of each move, (4, moves)."""
        rise, fall = self.outcomes
        size, up, spread = rise - fall, self.up, self.up * (1 - self.up)
        return jnp.stack(
            [fall + up * size, spread * size**2, spread * (1 - 2 * up) * size**3, spread * (1 - 6 * spread) * size**4]
        )


def move_exponent(u: Array, size: Numeric, up: Numeric) -> Array:
    # With the weightier outcome taken out, the logarithm stays on one branch.
    up = jnp.clip(up, epsilon() ** 2, 1 - epsilon())
    rise, fall = jnp.log(up) + 1j * u * size, jnp.log1p(-up) + 0 * u
    more, less = (jnp.where(rise.real > fall.real, *pair) for pair in [(rise, fall), (fall, rise)])
    return more + complex_log(1 + complex_exp(less - more)) + 1j * u * _fall(size, up)


def _fall(size: Numeric, up: Numeric) -> Array:
    return -jnp.log1p(up * jnp.expm1(size))


def entry(values: Numeric, index: Numeric) -> Numeric:
    """One entry of a parameter that is a vector, or a number that stands for all of them."""
    return numbers_of(values, index).asarray(values)[index] if jnp.ndim(values) else values
