"""What the kernels' elementary functions cost for one float64 element, in a block that stays in the cache."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.timing import measure, report
from jaxopt_pricing.numerics import elementary, normal, random

SIZE, ROUNDS, SEED = 2048, 500, np.array([1, 2], np.uint32)
FUNCTIONS = {
    "exp": lambda x: jnp.exp(-x),
    "log": lambda x: elementary.log(2 + x),
    "sine_and_cosine": lambda x: sum(elementary.sincos(x)),
    "normal_cdf": normal.cdf,
    "normal_draw": lambda x: random.to_normal(random.threefry(SEED, 1e6 * (6 + x), 0)[0]),
}


def run() -> None:
    start, costs = jnp.linspace(0.1, 1.0, SIZE), {}
    for name, function in FUNCTIONS.items():
        repeated = jax.jit(lambda x, f=function: lax.fori_loop(0, ROUNDS, lambda _, x: f(x), x))
        costs[name] = f"{1e9 * measure(lambda r=repeated: r(start), 0.3).seconds / (SIZE * ROUNDS):.1f} ns"
    report("One element of each function", **costs)
