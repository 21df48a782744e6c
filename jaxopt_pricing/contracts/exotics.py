"""Digitals, Asians and forward starts, and what all exotics share."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import Contract, Option
from jaxopt_pricing.domains import within
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree, replace, static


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


def hidden(default: Any = None) -> Any:
    return dataclasses.field(default=default, init=False, repr=False)


def unit() -> Any:
    """A field that the methods expect, for a contract that does not take it."""
    return dataclasses.field(default=1.0, init=False, repr=False, metadata={"domain": domains.POSITIVE})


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
    _elapsed: Numeric = hidden()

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
        return jnp.where((times := self._even_dates(self.dates, self.next_date)) <= 0, 0.0, times)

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
class ForwardStartOption(Exotic):
    """A European option whose strike is `moneyness` times the spot at `start`. All the fields broadcast.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.price(jp.ForwardStartOption(1, 1, 2, 'call'), jp.Market(100, 0.05), jp.BlackScholes(0.2)):.4f}")
    10.4506
    """

    style = "forward start"

    moneyness: Numeric = within(domains.POSITIVE)
    start: Numeric = within(domains.NON_NEGATIVE)
    expiry: Numeric = within(domains.NON_NEGATIVE)
    kind: Any = dataclasses.field()
    strike: Numeric = unit()

    def __post_init__(self) -> None:
        self.__dict__["strike"] = 1.0
        super().__post_init__()
        if is_concrete(self) and np.any(np.greater(self.start, self.expiry)):
            raise InputError("start is past the expiry.")

    def aged(self, elapsed: Numeric) -> Self:
        start = jnp.where(self.start > elapsed, self.start - elapsed, 0.0)
        return replace(self, start=start, expiry=self.expiry - elapsed)

    def schedule(self) -> Array:
        return jnp.stack([self.start, self.expiry])

    def payoff(self, level: Numeric, first: Numeric = None) -> Array:
        return replace(self.vanilla, strike=self.moneyness * (level if first is None else first)).payoff(level)
