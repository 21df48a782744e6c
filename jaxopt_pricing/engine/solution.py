"""What is asked of a method, and what it answers."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.pytrees import Numeric

# Each Greek as a derivative: in one input, or in the first of two of the derivative in the second.
DERIVATIVES = {
    "delta": ("spot",),
    "gamma": ("spot", "spot"),
    "theta": ("time",),
    "rho": ("rate",),
    "dividend_rho": ("yield",),
    "vega": ("vol",),
    "vanna": ("vol", "spot"),
    "volga": ("vol", "vol"),
    "charm": ("time", "spot"),
    "model": ("model",),
}


class Wanted(NamedTuple):
    """What to compute besides the price. Nothing else is compiled."""

    greeks: tuple[str, ...] | None = None  # names from `DERIVATIVES`. If given, the values are `Greeks`.
    interval: bool = False  # a simulation's `Estimate`
    replicates: bool = False  # a simulation's errors replicate by replicate, so that a book's can be summed

    def moves(self, *inputs: str) -> bool:
        """Whether any wanted Greek is a derivative in one of these inputs."""
        return any(name in inputs for greek in self.greeks or () for name in DERIVATIVES[greek])

    @property
    def pairs(self) -> list[tuple[str, ...]]:
        """The inputs of each second derivative."""
        return [DERIVATIVES[greek] for greek in self.greeks or () if len(DERIVATIVES[greek]) == 2]


PRICE = Wanted()


class Status(enum.IntEnum):
    OK = 0
    INACCURATE = 1  # a finer level may do better
    INVALID = 2  # a traced input is bad
    ROUGH = 3  # the price is accurate, but a second-order Greek is NaN. A finer level may do better.


class Solution(NamedTuple):
    """A method's answer at one resolution. `error` and `status` have an entry for each option."""

    values: Any  # the prices, or `Greeks` or an `Estimate`
    error: Numeric  # an estimate of each price's
    status: Numeric

    @classmethod
    def of(cls, values: Any, error: Numeric = 0.0, tolerance: Numeric = jnp.inf) -> "Solution":
        price = jax.tree.leaves(values)[0]
        is_accurate = jnp.less(error, tolerance) & ~jnp.isnan(price)
        status = jnp.where(is_accurate, jnp.int8(Status.OK), jnp.int8(Status.INACCURATE))
        return cls(values, jnp.broadcast_to(jax.lax.stop_gradient(error), price.shape), status)

    def without(self, is_rough: dict[str, Array]) -> "Solution":
        """For `Greeks`, with NaN where each of those that are named `is_rough`."""
        withheld = {name: jnp.where(each, jnp.nan, getattr(self.values, name)) for name, each in is_rough.items()}
        is_any = jnp.array(list(is_rough.values())).any(axis=0) & (self.status == Status.OK)
        return Solution(
            self.values._replace(**withheld), self.error, jnp.where(is_any, jnp.int8(Status.ROUGH), self.status)
        )

    @property
    def price(self) -> Array:
        return jax.tree.leaves(self.values)[0]

    @property
    def accurate_price(self) -> Array:
        """NaN where the status is not OK."""
        return self.price + jnp.where(self.status == jnp.int8(Status.OK), 0.0, jnp.nan)


def per_option(flags: Numeric, values: Numeric, axes: int | None = None) -> Numeric:
    """`flags`, shaped to broadcast against `values`, which may have axes of their own after the options' `axes`."""
    return flags.reshape(flags.shape + (1,) * (jnp.ndim(values) - (flags.ndim if axes is None else axes)))
