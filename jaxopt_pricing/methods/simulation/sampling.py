"""Where a simulation's random numbers come from, and how its samples become an estimate."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.batches.blocks import map_each, vectorised
from jaxopt_pricing.batches.device import AXIS, fitting_in_block
from jaxopt_pricing.engine.solution import per_option
from jaxopt_pricing.numerics import random
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.pytrees import Numeric, pytree, replace, static

# Paths are numbered by strip, and by their place in it. A block holds whole strips, so its size changes no draw.
STRIP, STRIP_BYTES = 2048, 4e6


@pytree
class Source:
    """A stream of random numbers. If `sharded`, each device draws its own part and only sums pass between them."""

    seed: Array
    sharded: bool = static(False)
    is_for_interval: bool = static(False)  # and so worth the work of measuring a bias
    copies: int = static(1)  # of each path, for the strikes and the derivatives that share it

    def branch(self, label: Numeric) -> "Source":
        return replace(self, seed=random.fold(self.seed, label))

    def share(self, count: int) -> int:
        """One device's part of `count` things, rounded up."""
        return -(-count // (jax.device_count() if self.sharded else 1))

    @property
    def own(self) -> "Source":
        """This device's stream."""
        return self.branch(lax.axis_index(AXIS)) if self.sharded else self

    def total(self, part: Any) -> Any:
        return lax.psum(part, AXIS) if self.sharded else part

    def at_once(self, bytes_each: float) -> int:
        return fitting_in_block(self.copies * max(bytes_each, STRIP_BYTES))

    def average(self, function: Callable[[Array, int], Any], paths: int, multiple: int = 2, most: int = STRIP) -> Any:
        """The mean, entry by entry, of `function(strip, size)` over enough numbered strips to make up `paths`.

        A strip has at `most` so many paths, which is fewer if each needs much memory.
        """
        strips = -(-self.share(paths) // most)
        size = multiple * -(-self.share(paths) // (strips * multiple))
        first = lax.axis_index(AXIS) * strips if self.sharded else jnp.zeros((), jnp.int32)
        blocks = -(-strips // self.at_once(STRIP_BYTES * STRIP / most))
        numbers = jnp.arange(blocks * -(-strips // blocks), dtype=jnp.int32).reshape(blocks, -1)

        @jax.jit
        def block_sum(numbers: Array) -> Any:
            found = vectorised(lambda number: function(first + number, size), numbers)
            return jax.tree.map(lambda each: each.sum(axis=0, where=per_option(numbers < strips, each)), found)

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block_sum, numbers[0]))
        sums = lax.scan(lambda sums, block: (jax.tree.map(jnp.add, sums, block_sum(block)), None), zeros, numbers)[0]
        return jax.tree.map(lambda part: self.total(part) / self.total(strips), sums)

    def replicate(self, function: Callable[[Array], Any], count: int, bytes_each: float) -> Any:
        """`function(seed)` for at least `count` independent seeds, stacked on a first axis."""
        labels = jnp.arange(self.share(count))
        found = map_each(lambda label: function(self.own.branch(label).seed), labels, self.at_once(bytes_each))
        return lax.all_gather(found, AXIS, tiled=True) if self.sharded else found


def paired(values: Array) -> Array:
    """The means of antithetic pairs on the last axis, which are independent of each other."""
    return values.reshape(*values.shape[:-1], 2, -1).mean(axis=-2)


class Mean(NamedTuple):
    value: Array
    stderr: Array
    margin: Array  # half the width of its 95% interval

    @classmethod
    def of(cls, replicates: Array) -> "Mean":
        """From independent, unbiased replicates on the last axis."""
        count = replicates.shape[-1]
        stderr = safe_sqrt(replicates.var(axis=-1, ddof=1) / count)
        return cls(replicates.mean(axis=-1), stderr, _student(count - 1) * stderr)

    def plus(self, other: "Mean") -> "Mean":
        """The sum with an independent mean. The margins add, which is safe even if one of them is skewed."""
        return Mean(self.value + other.value, safe_sqrt(self.stderr**2 + other.stderr**2), self.margin + other.margin)

    @property
    def lower(self) -> Array:
        return self.value - self.margin

    @property
    def upper(self) -> Array:
        return self.value + self.margin


def _student(degrees: int) -> float:
    from scipy.special import stdtrit  # slow to import, and only simulation needs it

    return float(stdtrit(degrees, 0.975))


class Samples(NamedTuple):
    """What a simulation finds for one option that is not exercised today."""

    price: Array  # independent replicates
    lower: Numeric
    upper: Numeric = math.inf
    parts: dict[str, Array] | None = None


class Estimate(NamedTuple):
    """What `estimate` returns. Each array has the shape of the options.

    >>> import jax, jaxopt_pricing as jp
    >>> call = jp.Option(100, 1, "call"), jp.Market(100, 0.05)
    >>> found = jp.estimate(*call, jp.BlackScholes(0.2), jp.MonteCarlo(), key=jax.random.key(0))
    >>> bool(found.lower < found.price < found.upper)
    True
    """

    price: Array
    stderr: Array
    lower: Array  # the ends of a 95% interval for the true price, infinite where the method has no bound
    upper: Array
    parts: dict[str, Array]  # the method's own estimators, by name
