"""The loss that calibration minimises, laid out so that chains of very different sizes share compiled code."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from calibration.fitting.optimiser import Optimizer, Outcome, Patience, Point, minimize
from calibration.fitting.vector import for_rows, model_at
from jaxopt_pricing.toolkit import Grouping, Program, black, epsilon, promoting, spread, stored, time_value

LOSSES = ("squared", "huber", "cauchy")
ROWS, WIDTH = 8, 32  # of a block; a row holds strikes of one expiry
_CAPACITIES = (4, 64, 1024)


class Targets(NamedTuple):
    """Quotes in blocks, of which only the first `blocks` are priced. Spare slots have zero weight."""

    blocks: Any
    expiry: Any  # (capacity, ROWS, 1)
    moneyness: Any  # (capacity, ROWS, WIDTH): the strike over the forward
    vol: Any
    weight: Any  # sums to 1


class Rules(NamedTuple):
    """Everything else that defines the loss. A parameter whose bounds are equal is fixed."""

    lower: Any
    upper: Any
    prior: Any
    prior_precision: Any
    loss: Any  # an index into LOSSES
    loss_scale: Any

    def bounded(self, free: Array) -> Array:
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(free)


class Evaluation(NamedTuple):
    parameters: Any
    vol: Any  # the model's, for each slot
    jacobian: Any  # of those vols, with the parameters first


def capacity_for(expiry: np.ndarray) -> int:
    blocks = -(-(-(-np.unique(expiry, return_counts=True)[1] // WIDTH)).sum() // ROWS)
    return next((capacity for capacity in _CAPACITIES if capacity >= blocks), int(blocks))


def pack(quotes: Any, capacity: int) -> tuple[Targets, np.ndarray]:
    """A table of `expiry`, `moneyness`, `target` and `weight` as blocks, and each quote's flat slot."""
    members, slots = Grouping.of(np.unique(quotes["expiry"], return_inverse=True)[1], WIDTH)
    blocks = -(-len(members) // ROWS)
    members = np.pad(members, ((0, capacity * ROWS - len(members)), (0, 0)), mode="edge").reshape(capacity, ROWS, WIDTH)
    weight = np.zeros(members.size)
    weight[slots] = quotes["weight"] / max(quotes["weight"].sum(), 1e-300)
    expiry, moneyness, vol = (quotes[name].to_numpy()[members] for name in ("expiry", "moneyness", "target"))
    return Targets(blocks, expiry[..., :1], moneyness, vol, weight.reshape(members.shape)), slots


def robust_terms(error: Any, loss: Any, scale: Any, xp: Any = jnp) -> tuple[Any, Any, Any]:
    """The loss of each error, its slope over the error, and its curvature."""
    size, squared = xp.abs(error) / scale, (error / scale) ** 2
    huber = scale**2 * xp.where(size < 1, squared / 2, size - 0.5), 1 / xp.maximum(size, 1.0), 1.0 * (size < 1)
    cauchy = scale**2 * xp.log1p(squared) / 2, 1 / (1 + squared), (1 - squared) / (1 + squared) ** 2
    plain = error**2 / 2, 1.0, 1.0
    value, slope, bend = (
        xp.where(loss == 0, a, xp.where(loss == 1, b, c)) for a, b, c in zip(plain, huber, cauchy, strict=True)
    )
    return value, slope, bend


def _model_vols(template: Any, parameters: Array, expiry: Array, moneyness: Array) -> Array:
    model = for_rows(model_at(template, parameters), expiry)
    value = time_value(model, expiry, jnp.ones(()), moneyness)
    # A price lost in the pricer's noise has no meaningful vol or slope.
    bounded = jnp.clip(value, max(1e-9, 10 * epsilon()), 0.9999 * jnp.minimum(moneyness, 1.0))
    deviation = black.implied_deviation(bounded, jnp.ones_like(moneyness), moneyness)
    return jnp.where(model.is_valid() & ~jnp.isnan(value), deviation * lax.rsqrt(expiry), jnp.nan)


def _evaluate(template: Any, targets: Targets, rules: Rules, free: Array) -> tuple[Point, Evaluation]:
    parameters, stretch = jax.jvp(rules.bounded, (free,), (jnp.ones_like(free),))

    def add_block(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        value, gradient, curvature, vols, jacobians = state
        vols_at = functools.partial(
            _model_vols, template, expiry=targets.expiry[index], moneyness=targets.moneyness[index]
        )
        vol, jacobian = jax.vmap(lambda way: jax.jvp(vols_at, (parameters,), (way,)), out_axes=(None, 0))(
            jnp.eye(len(free))
        )
        vol, jacobian = stored((vol, jacobian))
        error, weight, rows = (
            (vol - targets.vol[index]).ravel(),
            targets.weight[index].ravel(),
            jacobian.reshape(len(free), -1),
        )
        loss, slope, _ = robust_terms(error, rules.loss, rules.loss_scale)
        weighted = rows * (weight * slope)
        return (
            value + weight @ loss,
            gradient + weighted @ error,
            curvature + weighted @ rows.T,
            lax.dynamic_update_index_in_dim(vols, vol, index, 0),
            lax.dynamic_update_index_in_dim(jacobians, jacobian, index, 1),
        )

    pull = rules.prior_precision * (parameters - rules.prior)
    prior = pull @ (parameters - rules.prior) / 2, pull, jnp.diag(rules.prior_precision)
    blank = jnp.zeros_like(targets.vol), jnp.zeros((len(free), *targets.vol.shape))
    value, gradient, curvature, vols, jacobians = lax.fori_loop(0, targets.blocks, add_block, (*prior, *blank))
    gradient = gradient * stretch
    # The second term stands for the bend of the sigmoid: it keeps steps short near a bound (Coleman and Li 1996).
    curvature = curvature * jnp.outer(stretch, stretch) + jnp.diag(jnp.abs(gradient) / 2)
    value = jnp.where(jnp.isfinite(value) & jnp.isfinite(curvature).all(), value, jnp.inf)
    return Point(free, value, gradient, curvature), Evaluation(parameters, vols, jacobians)


@functools.partial(Program, static=1)
def solve(
    optimizer: "Optimizer | None",
    template: Any,
    targets: Targets,
    rules: Rules,
    start: Array,
    max_steps: Array,
    patience: Patience,
) -> Outcome:
    """The whole fit from one start, compiled. With `max_steps` of 1 it just evaluates the start."""
    share = (start - rules.lower) / jnp.where(rules.upper > rules.lower, rules.upper - rules.lower, 1.0)
    free = jax.scipy.special.logit(jnp.clip(share, epsilon(), 1 - epsilon()))
    evaluate = jax.jit(_evaluate)
    return minimize(
        lambda free: evaluate(template, targets, rules, free), free, optimizer, max_steps, patience, exact=1e-16
    )


@functools.partial(jax.jit, static_argnums=0)
@promoting
def solve_across_devices(optimizer: "Optimizer | None", stack: Targets, shared: Any) -> Outcome:
    """`shared` holds the arguments of `solve` that come before and after the targets."""

    def solve_each(part: Targets, shared: Any) -> Outcome:
        return lax.map(lambda targets: solve(optimizer, shared[0], targets, *shared[1:]), part)

    return spread(solve_each, stack, shared)
