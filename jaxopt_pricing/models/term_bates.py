"""Bates's model with parameters that step in time, and scheduled moves."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxopt_pricing import domains
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.models import heston, jumps
from jaxopt_pricing.models.base import (
    LEAST_VOL_SHARE,
    Dynamics,
    Model,
    Transition,
    flat_parameters,
    parameter,
    schedule,
    with_parameters,
)
from jaxopt_pricing.models.bates import bates_step
from jaxopt_pricing.models.moves import Moves, entry
from jaxopt_pricing.models.square_root import SquareRoot, diffusion_cumulants
from jaxopt_pricing.numerics.branching import optimisation_barrier, where_needed
from jaxopt_pricing.numerics.elementary import real_product
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, pytree, replace

MANY_PERIODS = 64  # room for those of any fit. A quarter as many serve for its moves.


def spare_periods(count: int, least: int = 0) -> int:
    """The padding for this many periods or moves."""
    return max(-count % (8 if count <= 32 else 16), least - count)


@pytree
class TermBates(Model):
    """Bates's model with parameters that step in time. With constant ones and no moves, it is `Bates`.

    Args:
        times: (periods,), increasing years. Period i ends at `times[i]`, and the last goes on for ever.
        v0: today's variance.
        kappa, theta, xi, rho, jump_rate, jump_mean, jump_std: each a number, or (periods,).
        speed: likewise. The rate of the diffusion's clock: it multiplies the variance of the spot, and the drift and
            variance of v. Jumps keep calendar time.
        moves: any `Moves`.
        crash_rate, crash_mean, crash_std: a second family of jumps, for the rare and large ones. Give all or none.

    Vega raises every period's vol, by way of its speed.

    >>> import jaxopt_pricing as jp
    >>> model = jp.TermBates([0.5, 1], 0.04, 2.0, 0.04, 0.0, 0.0, 0.0, 0.0, 0.1, speed=[0.5, 1.5])
    >>> print(f"{jp.price(jp.Option(100, 1, 'call'), jp.Market(100, 0.05), model):.4f}")
    10.4506
    """

    model_names = ("term-bates",)
    exact_steps = False
    vol_is_state = False

    times: Numeric = schedule()
    v0: Numeric = heston.v0_parameter()
    kappa: Numeric = heston.kappa_parameter(axis="times")
    theta: Numeric = heston.theta_parameter(axis="times")
    xi: Numeric = heston.xi_parameter(axis="times")
    rho: Numeric = heston.rho_parameter(axis="times", search=(-0.97, 0.97))
    jump_rate: Numeric = jumps.rate_parameter(axis="times", search=(1e-3, 500.0))
    jump_mean: Numeric = jumps.mean_parameter(axis="times", search=(-1.0, 1.0))
    jump_std: Numeric = jumps.std_parameter(axis="times", search=(0.002, 1.0))
    speed: Numeric = parameter(
        domains.NON_NEGATIVE, typical=(0.5, 2.0), search=(0.01, 100.0), axis="times", default=1.0
    )
    moves: Moves | None = None
    _: dataclasses.KW_ONLY
    crash_rate: Numeric = jumps.rate_parameter(axis="times", search=(1e-3, 50.0), default=None)
    crash_mean: Numeric = jumps.mean_parameter(axis="times", search=(-1.5, 1.0), default=None)
    crash_std: Numeric = jumps.std_parameter(axis="times", search=(0.002, 1.0), default=None)
    _elapsed: Numeric = dataclasses.field(default=None, init=False, repr=False)
    _vol_factors: Numeric = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        times = domains.check_times("times", self.times, domains.POSITIVE)
        if not times.size:
            raise InputError("times is empty: give the end of at least one period.")
        moves = Moves(**self.moves) if isinstance(self.moves, Mapping) else self.moves  # as `fit.json` has them
        if not isinstance(moves, Moves | None):
            raise InputError(f"moves={moves!r} must be Moves(times, sizes) or None.")
        if len({each is None for each in (self.crash_rate, self.crash_mean, self.crash_std)}) > 1:
            raise InputError("Give crash_rate, crash_mean and crash_std together, or none of them.")
        self.__dict__.update(times=times, moves=moves if moves is not None and moves.times.size else None)
        super().__post_init__()

    def is_valid(self) -> Numeric:
        return domains.are_times(self.times, domains.POSITIVE) & (self.moves is None or self.moves.is_valid())

    @property
    def parameters(self) -> dict[str, Numeric]:
        return {name: value for name, value in super().parameters.items() if value is not None or name == "moves"}

    def padded(self, periods: int = 0) -> Self:
        def longer(record: Any, times: Numeric, least: int, **spares: float) -> Any:
            spare = spare_periods(len(record.times), least)
            vectors = {
                name: np.append(values, [spares.get(name, values[-1])] * spare)
                for name in domains.domains_of(type(record), True)
                if np.ndim(values := np.asarray(getattr(record, name)))
            }
            never = domains.NEVER + np.arange(len(record.times) + spare - len(times))
            return replace(record, times=np.append(times, never), **vectors)

        moves = self.moves and longer(self.moves, self.moves.times, periods // 4, sizes=0.0)
        factors = self._vol_factors
        factors = None if factors is None else np.pad(factors, (0, spare_periods(len(factors), periods)), "edge")
        return replace(longer(self, np.asarray(self.times)[:-1], periods), moves=moves, _vol_factors=factors)

    def with_vol_shift(self, shift: Numeric) -> Self:
        factors = 1.0 if self._vol_factors is None else self._vol_factors
        factors += shift / lax.stop_gradient(self)._period_vols()
        return replace(self, _vol_factors=jnp.maximum(factors, LEAST_VOL_SHARE))

    def aged(self, elapsed: Numeric) -> Self:
        return replace(self, _elapsed=self._now + elapsed)

    # The transform

    def characteristic_exponent(self, u: Array, t: Array) -> Array:
        return self._exponent_and_loadings(u, t)[0]

    def _exponent_and_loadings(self, u: Array, t: Array) -> tuple[Array, Array, Array]:
        """The exponent, its loading on today's variance, and that on the variance at the end of each period."""

        def through(period: Array, span: Array, later: tuple[Array, Array]) -> tuple[Array, Array]:
            constant, loading = self._variance(period).riccati(u, span, later[1])
            return later[0] + constant + span * optimisation_barrier(self._jump_exponent(period, u)), loading

        zeros = jnp.zeros_like(u * (self._now + t), complex)
        (constant, loading), (_, laters) = self._backward(through, t, (zeros, zeros))
        return constant + loading * self.v0 + self._over_moves(Moves.exponent, u, t, zeros), loading, laters

    def exponent_vjp(self, u: Complex[Array, " nodes"]) -> Callable[[Float[Array, "expiries 1"]], tuple[Array, Any]]:
        """For some expiries, the exponent, and a function from complex weights on it, (expiries, rows, nodes).

        That gives the derivatives of the weighted sums' real parts, by name, as (expiries, rows, periods). The jumps
        and the moves are differentiated once for all expiries. The variance takes one reverse pass for each point.
        """

        def by_name(names: list[str], term: Callable[[Any, Array], Array], count: int) -> Array:
            def derivative(name: str) -> Array:
                def each(shift: Array) -> Array:
                    shifted = with_parameters(self, {name: flat_parameters(self)[name] + shift})
                    return jax.vmap(lambda index: term(shifted, index))(jnp.arange(count))

                return jax.jvp(each, (jnp.zeros(()),), (jnp.ones(()),))[1]

            return optimisation_barrier(jnp.stack(list(map(derivative, names))))

        of_jumps = [name for name in flat_parameters(self) if name.startswith(("jump_", "crash_"))]
        by_jumps = by_name(of_jumps, lambda model, period: model._jump_exponent(period, u), len(self.times))
        of_moves, moves = ["moves.sizes", "moves.up"], self.moves
        if moves is not None:
            by_moves = by_name(of_moves, lambda model, index: model.moves.exponent(u, index), len(moves.times))

        def at(t: Array) -> tuple[Array, Any]:
            (exponent, by_v0, laters), spans = self._exponent_and_loadings(u[None], t), self._spans(t)

            def forward(adjoint: Array, period: tuple[Array, Array, Array]) -> tuple[Array, SquareRoot]:
                index, span, later = period

                def through() -> tuple[Array, SquareRoot]:
                    # With a complex copy of each parameter for each point, one pass gives each its own derivatives.
                    copies = SquareRoot(*(each + 0 * later for each in self._variance(index)))
                    transposed = jax.vjp(lambda own, later: own.riccati(u[None], span, later), copies, later)[1]
                    by_variance, earlier = transposed((jnp.ones_like(later), adjoint))
                    return earlier, by_variance

                return where_needed((span > 0).any(), through, (adjoint, SquareRoot(*[jnp.zeros_like(later)] * 5)))

            by_variance = lax.scan(forward, self.v0 + 0 * by_v0, (jnp.arange(len(spans)), spans, laters))[1]

            def pull(weights: Array) -> dict[str, Array]:
                found = {"v0": real_product("ern,en->er", weights, by_v0)[..., None]}
                found |= {
                    name: real_product("ern,pen->epr", weights, each).mT for name, each in by_variance._asdict().items()
                }
                found |= zip(
                    of_jumps, real_product("ern,fpn->ferp", weights, by_jumps) * spans.T.swapaxes(0, 1), strict=True
                )
                if moves is not None:
                    is_due = moves.are_between(self._now, self._now + t).T.swapaxes(0, 1)
                    found |= zip(of_moves, real_product("ern,fmn->ferm", weights, by_moves) * is_due, strict=True)
                return found

            return exponent, pull

        return at

    def has_moment(self, order: Array, t: Array) -> Array:
        def through(period: Array, span: Array, later: tuple[Array, Array]) -> tuple[Array, Array]:
            variance = self._variance(period)
            lasts = later[0] & (variance.moment_lasts(order, span, later[1]) | (span * variance.speed <= 0))
            return lasts, jnp.where(lasts, variance.riccati(-1j * order, span, later[1] + 0j)[1].real, 0.0)

        zeros = jnp.zeros(jnp.broadcast_shapes(order.shape, jnp.shape(self._now + t)))
        return self._backward(through, t, (zeros == 0, zeros))[0][0]

    def exponent_swing(self, u: Array, t: Array) -> Array:
        zeros = jnp.zeros(jnp.broadcast_shapes(u.shape, jnp.shape(self._now + t)))

        def through(period: Array, span: Array, total: Array) -> Array:
            return total + span * sum(family.swing(u) for family in self.jump_families(period))

        return self._backward(through, t, zeros)[0] + self._over_moves(Moves.swing, u, t, zeros)

    def cumulants(self, t: Array) -> Array:
        periods, spans = np.arange(len(self.times)), self._spans(t)
        variances, families = jax.vmap(self._variance)(periods), jax.vmap(self.jump_families)(periods)
        found = diffusion_cumulants(self.v0, variances, spans)
        rest = jnp.tensordot(sum(family.cumulants() for family in families), spans, 1)
        if self.moves is not None:
            rest += jnp.tensordot(self.moves.cumulants(), 1.0 * self.moves.are_between(self._now, self._now + t), 1)
        return jnp.stack([a + b for a, b in zip(found, rest, strict=True)])

    # Paths

    @property
    def factors(self) -> int:
        return 4 + (self.crash_rate is not None)

    @property
    def initial_variance(self) -> Numeric:
        return self.v0

    def with_state(self, state: tuple[Array, ...]) -> Self:
        return replace(self, v0=state[0])

    def advance(self, state: tuple[Array, ...], t: Array, dt: Array, noise: Noise, **paths: Array) -> Transition:
        return bates_step(self, state[0], t, dt, noise)

    # The grid

    @property
    def period_ends(self) -> Numeric:
        return self.times[:-1] - self._now

    @property
    def scheduled_moves(self) -> Moves | None:
        return self.moves and replace(self.moves, times=self.moves.times - self._now)

    def dynamics(self, period: Numeric) -> Dynamics:
        return Dynamics(self._variance(period), functools.partial(self._jump_exponent, period))

    @property
    def _now(self) -> Numeric:
        return 0.0 if self._elapsed is None else self._elapsed

    def _variance(self, period: Numeric) -> SquareRoot:
        found = SquareRoot(*(entry(each, period) for each in (self.kappa, self.theta, self.xi, self.rho, self.speed)))
        return (
            found if self._vol_factors is None else found._replace(speed=found.speed * self._vol_factors[period] ** 2)
        )

    def jump_families(self, period: Numeric) -> list[jumps.Jumps]:
        families = (self.jump_rate, self.jump_mean, self.jump_std), (self.crash_rate, self.crash_mean, self.crash_std)
        return [jumps.Jumps(*(entry(each, period) for each in family)) for family in families if family[0] is not None]

    def _jump_exponent(self, period: Numeric, u: Array) -> Array:
        return functools.reduce(jnp.add, (family.exponent(u) for family in self.jump_families(period)))

    def _spans(self, t: Numeric) -> Array:
        """The part of the next `t` years that each period takes up, on a new first axis."""
        end = jnp.asarray(self._now + t)
        edges = jnp.concatenate([jnp.array([-1.0]), self.times[:-1], jnp.array([jnp.inf])])
        edges = edges.reshape(-1, *[1] * end.ndim)
        # On an edge, a derivative in time is the earlier period's, which is the one that time passes into.
        edges = jnp.where(end <= edges, end, edges)
        return jnp.diff(jnp.where(edges <= self._now, self._now, edges), axis=0)

    def _backward(self, through: Callable[[Array, Array, Any], Any], t: Numeric, last: Any) -> Any:
        """`through(period, span, later)` from the last period to the first, and the `later` that each was given.

        Those beyond `t` cost nothing.
        """

        def step(later: Any, period: tuple[Array, Array]) -> tuple[Any, Any]:
            return where_needed((period[1] > 0).any(), lambda: through(*period, later), later), later

        return lax.scan(step, last, (jnp.arange(len(self.times)), self._spans(t)), reverse=True)

    def _over_moves(self, term: Callable[[Moves, Array, Array], Array], u: Array, t: Array, zeros: Array) -> Array:
        """The sum of `term` over the moves of the next `t` years."""
        if (moves := self.moves) is None:
            return zeros

        def step(total: Array, move: tuple[Array, Array]) -> tuple[Array, None]:
            index, is_due = move
            return where_needed(is_due.any(), lambda: total + jnp.where(is_due, term(moves, u, index), 0), total), None

        return lax.scan(step, zeros, (jnp.arange(len(moves.times)), moves.are_between(self._now, self._now + t)))[0]

    def _period_vols(self) -> Array:
        """The root of each period's mean variance. The last is taken to be as long as all before it, or a year."""
        edges = jnp.concatenate([jnp.zeros(1), self.times[:-1], jnp.array([domains.NEVER])])
        spans = jnp.where(edges[1:] < domains.NEVER, jnp.diff(edges), jnp.where(edges[:-1] > 0, edges[:-1], 1.0))
        plain = replace(self, _vol_factors=None)

        def through(variance: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
            kappa, theta, _, _, speed = plain._variance(period[0])
            decay = kappa * speed * period[1] + 1e-9
            mean = theta - (variance - theta) * jnp.expm1(-decay) / decay
            return theta + (variance - theta) * jnp.exp(-decay), jnp.sqrt(speed * mean + 1e-8)

        return lax.scan(through, jnp.asarray(self.v0, float), (jnp.arange(len(spans)), spans))[1]
