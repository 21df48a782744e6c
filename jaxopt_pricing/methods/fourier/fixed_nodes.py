"""Lewis's integral on nodes that are fixed in advance, for a table of options that is priced again and again.

Every expiry shares the nodes, so a model's jumps are evaluated once for all. The prices are then one matrix times the
transform, and so are their derivatives. With x = -log(K), and c the transform of Black's model at a `std`,

    time value = Black's price - sqrt(K) / pi * integral of Re[exp(iux) (phi(u - i/2) - c(u))] / (u^2 + 1/4).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jaxopt_pricing.engine import black
from jaxopt_pricing.numerics import filon


class Panels(NamedTuple):
    """From a frequency of 0, each wider than the last by one factor."""

    middle: Float[Array, " panels"]
    half: Float[Array, " panels"]

    @classmethod
    def spanning(cls, narrowest: Array, widest: Array, count: int, reach: float) -> "Panels":
        """For laws with these standard deviations. The last frequency is the `reach` over the narrowest."""
        first = jnp.minimum(4.0, 0.7 / widest)
        edges = jnp.append(0.0, first * (reach / narrowest / first) ** np.linspace(0.0, 1.0, count))
        return cls((edges[1:] + edges[:-1]) / 2, jnp.diff(edges) / 2)

    @property
    def z(self) -> Complex[Array, " nodes"]:
        """Where the characteristic exponent is wanted."""
        return filon.points(self.middle, self.half).ravel() - 0.5j

    def prices_from_transform(
        self, moneyness: Float[Array, "expiries strikes"], std: Float[Array, "expiries 1"]
    ) -> tuple[Float[Array, "expiries strikes 2*nodes"], Float[Array, "expiries strikes"]]:
        """A matrix and a constant, for a unit forward. The matrix takes the real parts, and then the imaginary ones."""
        square = self.z.real**2 + 0.25
        weights = filon.weights(self.middle, self.half, -jnp.log(moneyness)).reshape(*moneyness.shape, -1)
        weights *= -jnp.sqrt(moneyness)[..., None] / (math.pi * square)
        control = jnp.sum(weights.real * jnp.exp(-(std**2) * square / 2)[:, None], axis=-1)
        return jnp.concatenate([weights.real, -weights.imag], axis=-1), black.time_value(1.0, moneyness, std) - control
