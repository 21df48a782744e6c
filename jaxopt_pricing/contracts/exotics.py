"""Digitals, and contracts that depend on the path."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import Contract, Option
from jaxopt_pricing.domains import within
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.numerics.tracing import Traced
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree, replace, static

# The sign is that of the spot less the barrier, before it is crossed.
KNOCKS = {"down-and-out": 1.0, "down-and-in": 2.0, "up-and-out": -1.0, "up-and-in": -2.0}


class Exotic(Contract):
    exercise = "european"
    _elapsed: Numeric = None  # 0, but theta differentiates by it

    @property
    def vanilla(self) -> Option:
        """The European option with the same strike, expiry and kind."""
        return replace(
            object.__new__(Option), strike=self.strike, expiry=self.expiry, kind=self.kind, exercise="european"
        )

    def aged(self, elapsed: Numeric) -> Self:
        return replace(self, expiry=self.expiry - elapsed, _elapsed=self.elapsed + elapsed)

    @property
    def elapsed(self) -> Numeric:
        return 0.0 if self._elapsed is None else self._elapsed

    def with_elapsed(self, elapsed: Numeric) -> Self:
        return replace(self, _elapsed=elapsed)

    def _even_dates(self, count: int, first: Numeric = None) -> Array:
        whole = self.expiry + self.elapsed
        first = whole / max(count, 1) if first is None else first
        return first + (whole - first) * np.linspace(0, 1, count) - self.elapsed


def _hidden(default: Any = None) -> Any:
    return dataclasses.field(default=default, init=False, repr=False)


@pytree
class DigitalOption(Exotic):
    """Pays 1 at expiry, if in the money. `strike`, `expiry` and `kind` broadcast, as for `Option`.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.price(jp.DigitalOption(100, 1, 'call'), jp.Market(100, 0.05), jp.BlackScholes(0.2)):.4f}")
    0.5323
    """

    style = "digital"

    strike: Numeric = within(domains.NON_NEGATIVE)
    expiry: Numeric = within(domains.NON_NEGATIVE)
    kind: Any = dataclasses.field()

    def aged(self, elapsed: Numeric) -> Self:
        return replace(self, expiry=self.expiry - elapsed)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.has_straddles:
            raise InputError("A digital is a call or a put: a straddle would always pay.")

    def payoff(self, level: Numeric) -> Array:
        return jnp.where(self.exercise_value(level) > 0, 1.0, 0.0)


@pytree
class Knocks:
    """An array of `KNOCKS`, held as numbers so that JAX can batch it."""

    signs: Numeric


@pytree
class BarrierOption(Exotic):
    """A European option that a barrier cancels or brings to life. All fields but `dates` broadcast.

    Args:
        knock: "down-and-out", "down-and-in", "up-and-out" or "up-and-in", or an array of them.
        rebate: paid on knocking out, or at expiry if it never knocks in.
        dates: how many evenly spaced dates it is watched on: the last at expiry, and none today. By default it is
            watched all the time, so a spot that is at or beyond the barrier has crossed it.

    >>> import jaxopt_pricing as jp
    >>> call = jp.BarrierOption(100, 1, "call", 90, "down-and-out")
    >>> print(f"{jp.price(call, jp.Market(100, 0.05), jp.BlackScholes(0.2)):.4f}")
    8.6655
    """

    style = "barrier"

    strike: Numeric = within(domains.NON_NEGATIVE)
    expiry: Numeric = within(domains.NON_NEGATIVE)
    kind: Any = dataclasses.field()
    barrier: Numeric = within(domains.POSITIVE)
    knock: Any = dataclasses.field()
    rebate: Numeric = within(domains.NON_NEGATIVE, default=0.0)
    dates: int | None = static(None)
    _elapsed: Numeric = _hidden()

    def __post_init__(self) -> None:
        super().__post_init__()
        domains.check_count("dates", 1 if self.dates is None else self.dates)
        if not isinstance(self.knock, Knocks):
            names = np.asarray(self.knock).astype(str)
            for name in np.unique(names):
                domains.check_choice("knock", str(name), KNOCKS)
            self.__dict__["knock"] = Knocks(np.select([names == name for name in KNOCKS], [*KNOCKS.values()]))

    @property
    def side(self) -> Array:
        """1 if the spot starts above the barrier, and -1 if below."""
        return jnp.sign(self.knock.signs)

    @property
    def is_in(self) -> Array:
        return jnp.abs(self.knock.signs) == 2

    def is_beyond(self, spot: Numeric) -> Array:
        return self.side * (spot - self.barrier) <= 0

    def schedule(self) -> Array:
        return self._even_dates(self.dates) if self.dates else jnp.zeros(0)

    def payoff(self, level: Numeric) -> Array:
        return jnp.where(self.is_beyond(level) == self.is_in, self.vanilla.payoff(level), self.rebate)


@pytree
class AsianOption(Exotic):
    """A European option on the average of `dates` evenly spaced fixings, the last at expiry.

    Args:
        dates: how many fixings are still to come. If none are, the payment is known.
        average: "arithmetic" or "geometric".
        past_dates, past_average: how many fixings there have been, and their average.
        next_date: the years to the next fixing. By default it is `expiry / dates`. If that is the last fixing, the
            payment still waits for the expiry.

    >>> import jaxopt_pricing as jp
    >>> call = jp.AsianOption(100, 1, "call", dates=12, average="geometric")
    >>> print(f"{jp.price(call, jp.Market(100, 0.05), jp.BlackScholes(0.2)):.4f}")
    5.9402
    """

    style = "asian"
    _optional = (type(None),)

    strike: Numeric = within(domains.NON_NEGATIVE)
    expiry: Numeric = within(domains.NON_NEGATIVE)
    kind: Any = dataclasses.field()
    dates: int = static()
    average: str = static("arithmetic")
    past_dates: Numeric = within(domains.NON_NEGATIVE, default=0.0)
    past_average: Numeric = within(domains.POSITIVE, default=None)
    next_date: Numeric = within(domains.NON_NEGATIVE, default=None)
    _elapsed: Numeric = _hidden()

    def __post_init__(self) -> None:
        domains.NON_NEGATIVE.check("strike", self.strike), domains.NON_NEGATIVE.check("expiry", self.expiry)
        super().__post_init__()
        domains.check_count("dates", self.dates, least=int(self.past_average is None))
        domains.check_choice("average", self.average, ("arithmetic", "geometric"))
        if is_concrete(self.past_dates) and bool(np.any(self.past_dates)) != (self.past_average is not None):
            raise InputError("Give both past_dates, the number of fixings so far, and their past_average, or neither.")
        if self.next_date is not None and is_concrete(self) and np.any(self.next_date > self.expiry):
            raise InputError("next_date is past the expiry.")

    def schedule(self) -> Array:
        return jnp.where((times := self._even_dates(self.dates, self.next_date)) < 0, 0.0, times)

    @property
    def future_share(self) -> Numeric:
        """The weight in the average of the fixings that are still to come."""
        return self.dates / (self.dates + self.past_dates) if self.dates else 0.0

    def with_past(self, average: Numeric) -> Array:
        """The whole average, given that of the fixings to come."""
        if self.past_average is None:
            return average
        if self.average == "geometric":
            return average**self.future_share * self.past_average ** (1 - self.future_share)
        return average * self.future_share + self.past_average * (1 - self.future_share)

    def payoff(self, level: Numeric) -> Array:
        return self.vanilla.payoff(self.with_past(level))


@pytree
class PathOption(Exotic):
    """Any payoff that is written in `jax.numpy`. It may jump.

    Args:
        payoff: takes one path's spots at `times`, and returns an amount paid at the last, or an amount for each.
        times: increasing years. A time of 0 gives today's spot.

    >>> import jax, jaxopt_pricing as jp
    >>> lookback = jp.PathOption(lambda spots: spots.max() - spots[-1], [0.25, 0.5, 0.75, 1.0])
    >>> print(f"{jp.price(lookback, jp.Market(100, 0.05), jp.BlackScholes(0.2), key=jax.random.key(0)):.0f}")
    7
    """

    style, kind = "path", "call"

    payoff: Callable[[Array], Array] = static()  # type: ignore[assignment]
    times: Numeric = dataclasses.field()
    strike: Numeric = dataclasses.field(default=1.0, init=False, repr=False, metadata={"domain": domains.POSITIVE})
    expiry: Numeric = dataclasses.field(default=1.0, init=False, repr=False, metadata={"domain": domains.POSITIVE})

    def __post_init__(self) -> None:
        times = self.__dict__["times"] = domains.check_times("times", self.times)
        if not times.size or (is_concrete(times) and times[-1] == 0):
            raise InputError("A PathOption needs at least one time after today.")
        self.__dict__.update(expiry=times[-1], strike=1.0)
        if not callable(self.payoff):
            raise InputError(f"payoff={self.payoff!r} must be a function of one path's spots.")
        try:
            found = jax.eval_shape(lambda spots: jnp.asarray(self.payoff(spots), float), np.zeros(len(times)))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
            raise InputError("The payoff must be written in jax.numpy, with jnp.where in place of `if`.") from None
        if found.shape not in [(), (1,), times.shape]:
            raise InputError(
                f"Given one path's {len(times)} spots, the payoff must return one amount, or one for each time, "
                f"but it returned shape {found.shape}."
            )

    def traced(self, market: Any) -> Self:
        return replace(self, payoff=Traced.of(self.payoff, np.ones(len(self.times))))

    def schedule(self) -> Array:
        return jnp.where(self.times > 0, self.times + (self.expiry - self.times[-1]), 0.0)
