"""Our elementary functions and generator beside JAX's own, for one float64 element of a block in the cache."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.timing import measure, report
from jaxopt_pricing.numerics import elementary, normal, random

SIZE, ROUNDS, SEED, KEY = 2048, 500, np.array([1, 2], np.uint32), jax.random.key(0)
PAIRS = {
    "log": (lambda _, x: elementary.log(2 + x), lambda _, x: jnp.log(2 + x)),
    "sine and cosine": (lambda _, x: sum(elementary.sincos(x)), lambda _, x: jnp.sin(x) + jnp.cos(x)),
    "normal distribution": (lambda _, x: normal.cdf(x), lambda _, x: jax.scipy.special.ndtr(x)),
    "normal draw": (
        lambda step, x: x + random.draw(SEED, step, 1, SIZE).normal[0],
        lambda step, x: x + jax.random.normal(jax.random.fold_in(KEY, step), (SIZE,)),
    ),
}


def nanoseconds(function: Callable[[jax.Array, jax.Array], jax.Array]) -> float:
    start, repeated = jnp.linspace(0.1, 1.0, SIZE), jax.jit(lambda x: lax.fori_loop(0, ROUNDS, function, x))
    return 1e9 * measure(lambda: repeated(start), 0.3).seconds / (SIZE * ROUNDS)


def run() -> None:
    for name, pair in PAIRS.items():
        ours, theirs = map(nanoseconds, pair)
        report(name, ours=f"{ours:.1f} ns", peer=f"{theirs:.1f} ns", ratio=f"{theirs / ours:.1f}")
