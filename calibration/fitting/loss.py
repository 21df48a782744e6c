"""The parts of the loss: a term for each quote, a prior on the parameters, and a penalty on their coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from calibration.fitting.coordinates import Coordinates
from calibration.fitting.optimiser import Box, Point
from jaxopt_pricing.toolkit import Numeric, pytree, replace

LOSSES = ("squared", "huber", "cauchy")
SOFT = len(LOSSES)  # quadratic inside a quote's spread, and linear outside it
# A row of a penalty holds a parameter near its usual value, near its neighbour's, below a level, or near an earlier
# fit's.
LEVEL, DIFFERENCE, EXCESS, TIE = range(4)
LARGE_SHARE = 0.25  # for a move, of the variance between its expiries
# What an optional coordinate must take off the loss: so much, and these shares of it if it is large and if it is small.
_LEAST_GAIN, _LEAST_SHARES = 3.0, (0.02, 0.3)
_LEAST_GAIN_A_QUOTE = 0.02  # for slight moves together. Below it, the quotes lie inside their spreads without them.


@pytree
class Rules:
    """What the user's settings make of the loss. A parameter whose bounds are equal is fixed."""

    lower: Numeric
    upper: Numeric
    prior: Numeric
    prior_precision: Numeric  # beside that of all the quotes together
    loss: Numeric  # its place in `LOSSES`, or `SOFT`
    loss_scale: Numeric

    def terms(self, error: Array, precision: Array) -> tuple[Array, Array, Array]:
        """The loss of each error, its derivative over the error, and its second derivative."""
        scale = jnp.where(self.loss == SOFT, jnp.where(precision > 0, precision, 1.0) ** -0.5, self.loss_scale)
        square = (jnp.where(precision == 0, 0.0, error) / scale) ** 2
        size, root, ones = jnp.sqrt(jnp.maximum(square, 1.0)), jnp.sqrt(1 + square), jnp.ones_like(square)
        each = [
            (square / 2, ones, ones),
            (jnp.where(square < 1, square / 2, size - 0.5), 1 / size, 1.0 * (square < 1)),
            (jnp.log1p(square) / 2, 1 / (1 + square), (1 - square) / (1 + square) ** 2),
            (square / (root + 1), 1 / root, 1 / root**3),
        ]
        value, slope, second = (
            jnp.select([self.loss == at for at in range(len(each))], list(term)) for term in zip(*each, strict=True)
        )
        return precision * scale**2 * value, precision * slope, precision * second


class Priors(NamedTuple):
    """Rows of a `Penalty`. Each is `weights` times the coordinates at two `places`, less its target."""

    kinds: Numeric
    places: Numeric  # (rows, 2), as are the weights
    weights: Numeric
    targets: Numeric
    slack: Numeric  # the share of its precision that is left when asking what the quotes alone allow

    @staticmethod
    def on(
        kind: int, centre: Array, *terms: tuple[Numeric, Numeric], offset: Numeric = 0.0, slack: Numeric = 0.0
    ) -> "Priors":
        """Rows that are 0 at the `centre`, or `offset` beyond it, from one or two pairs of places and weights."""
        (first, weight), (second, other) = [*terms, (terms[0][0], 0.0)][:2]
        places = np.column_stack(np.broadcast_arrays(np.atleast_1d(first), second))
        weights = jnp.stack([each + jnp.zeros(len(places)) for each in (weight, other)], axis=1)
        targets = jnp.sum(weights * centre[places], axis=1) + offset
        return Priors(np.full(len(places), kind), places, weights, targets, slack + jnp.zeros(len(places)))


@pytree
class Penalty:
    """Half the squares of the `Priors`, plus `costs` times the point. Its unit is a quote at its spread's edge."""

    coordinates: Coordinates
    kinds: Numeric
    places: Numeric
    weights: Numeric
    targets: Numeric
    slack: Numeric
    costs: Numeric
    slight: Numeric  # for a move that must earn its place, the size that no one day would show; and else 0

    @staticmethod
    def of(coordinates: Coordinates, rows: list[Priors], costs: Numeric = 0.0, slight: Numeric = 0.0) -> "Penalty":
        """The last rows are a `TIE` on each coordinate, with no weight as yet."""
        zeros = jnp.zeros(len(coordinates.scales))
        rows = [*rows, Priors.on(TIE, zeros, (np.arange(len(zeros)), 0.0))]
        kinds, places, weights, targets, slack = map(jnp.concatenate, zip(*rows, strict=True))
        return Penalty(coordinates, kinds, places, weights, targets, slack, zeros + costs, zeros + slight)

    def tied(self, point: np.ndarray, spreads: np.ndarray) -> "Penalty":
        """With each coordinate held near the `point`, to within its spread."""
        weights, targets = np.array(self.weights), np.array(self.targets)
        weights[-len(point) :, 0], targets[-len(point) :] = 1 / spreads, point / spreads
        return replace(self, weights=weights, targets=targets)

    def most_as_before(self, point: Array, box: Box) -> Array:
        """The bounds that `most_demanded` left, for a search that goes on from this `point`."""
        is_slight = (self.slight > 0) & (point <= 1.001 * self.slight)
        return jnp.where(is_slight, self.slight * (point > box.lower), jnp.inf)

    def most_demanded(self, minimum: Point, box: Box, quotes: Array) -> Array:
        """An upper bound on each coordinate: none for a move that is demanded alone, `slight` for those that are
        demanded together, and else 0. Wald's test says how far the loss would rise if the rest were fitted without it.
        """
        point, is_optional = minimum.params, self.slight > 0
        is_free = (point > box.lower) & ((point < box.upper) | is_optional)

        def system(is_in: Array) -> Array:
            return jnp.where(jnp.outer(is_in, is_in), minimum.curvature, 0.0) + jnp.diag(jnp.where(is_in, 1e-6, 1.0))

        inverse = cho_solve((jnp.linalg.cholesky(system(is_free)), True), jnp.eye(len(point)))
        needed = jnp.maximum(_LEAST_GAIN, minimum.value * jnp.where(point > LARGE_SHARE, *_LEAST_SHARES))
        is_kept = ~is_optional | (
            is_free & (point > 2 * self.slight.clip(max=LARGE_SHARE)) & (point**2 / jnp.diag(inverse) / 2 > needed)
        )
        others = jnp.where(is_kept, 0.0, jnp.minimum(point, self.slight))
        force = jnp.where(is_free & is_kept, minimum.curvature @ others, 0.0)
        made_up = force @ cho_solve((jnp.linalg.cholesky(system(is_free & is_kept)), True), force)
        gain = (others @ minimum.curvature @ others - made_up) / 2
        are_demanded = gain > jnp.maximum(_LEAST_GAIN_A_QUOTE * quotes + _LEAST_GAIN, _LEAST_SHARES[1] * minimum.value)
        return jnp.where(is_kept, jnp.inf, self.slight * (is_free & are_demanded))

    def misses(self, point: Numeric) -> Numeric:
        return (self.weights * point[self.places]).sum(axis=1) - self.targets

    def at(self, point: Array, stiffness: Numeric = 1.0, is_loose: bool = False) -> Point:
        """The differences weigh `stiffness` times as much."""
        misses = self.misses(point)
        counts = jnp.where(self.kinds == DIFFERENCE, stiffness, 1.0 * ((self.kinds != EXCESS) | (misses > 0)))
        weighted = (self.slack if is_loose else counts)[:, None] * self.weights
        pairs = (self.places[:, :, None], self.places[:, None]), weighted[:, :, None] * self.weights[:, None]
        gradient = self.costs.at[self.places].add(weighted * misses[:, None])
        curvature = jnp.zeros((len(point),) * 2).at[pairs[0]].add(pairs[1])
        return Point(point, counts @ misses**2 / 2 + self.costs @ point, gradient, curvature)
