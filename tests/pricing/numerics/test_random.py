import jax
import jax.extend
import numpy as np

from jaxopt_pricing.numerics.random import threefry


def test_the_generator_is_jaxs_threefry():
    seed, counts = np.array([7, 11], np.uint32), np.arange(8, dtype=np.uint32)
    ours = np.concatenate(threefry(seed, counts[:4], counts[4:]))
    assert np.array_equal(ours, jax.extend.random.threefry_2x32(seed, counts))
