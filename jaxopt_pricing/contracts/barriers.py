"""Barriers, double barriers and touches."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.exotics import Exotic, hidden, unit
from jaxopt_pricing.domains import within
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree, static

# The sign is that of the spot less the barrier, before it is crossed.
KNOCKS = {"down-and-out": 1.0, "down-and-in": 2.0, "up-and-out": -1.0, "up-and-in": -2.0}


@pytree
class Knocks:
    """An array of `KNOCKS`, held as numbers so that JAX can batch it."""

    signs: Numeric


class Knocked(Exotic):
    """A contract that one barrier or two cancel or bring to life."""

    style = "barrier"
    dates: int | None
    knock: Any
    rebate: Numeric

    @property
    def walls(self) -> list[tuple[Numeric, Numeric]]:
        """Each barrier's side, which is 1 if the spot starts above it and -1 if below, and its level."""
        raise NotImplementedError

    @property
    def is_in(self) -> Array:
        return jnp.abs(self.knock.signs) == 2

    def alive(self, level: Numeric) -> Array:
        """What it pays at expiry if it is alive."""
        return self.vanilla.payoff(level)

    def is_beyond(self, spot: Numeric) -> Array:
        return functools.reduce(jnp.logical_or, (side * (spot - level) <= 0 for side, level in self.walls))

    def schedule(self) -> Array:
        return self._even_dates(self.dates) if self.dates else jnp.zeros(0)

    def payoff(self, level: Numeric) -> Array:
        return jnp.where(self.is_beyond(level) == self.is_in, self.alive(level), self.rebate)

    def _check(self, knocks: dict[str, float]) -> None:
        super().__post_init__()
        domains.check_count("dates", 1 if self.dates is None else self.dates)
        if not isinstance(self.knock, Knocks):
            names = np.asarray(self.knock).astype(str)
            for name in np.unique(names):
                domains.check_choice("knock", str(name), knocks)
            self.__dict__["knock"] = Knocks(np.select([names == name for name in knocks], [*knocks.values()]))
        levels: list[Any] = [getattr(self, name, None) for name in ("lower", "upper")]
        if all(level is not None for level in levels) and is_concrete(levels) and np.any(np.greater_equal(*levels)):
            raise InputError("lower must be below upper.")


@pytree
class BarrierOption(Knocked):
    """An option that a barrier cancels or brings to life. All fields but `dates` and `exercise` broadcast.

    Args:
        knock: "down-and-out", "down-and-in", "up-and-out" or "up-and-in", or an array of them.
        rebate: paid on knocking out, or at expiry if it never knocks in.
        dates: how many evenly spaced dates it is watched on: the last at expiry, and none today. By default it is
            watched all the time, so a spot that is at or beyond the barrier has crossed it.
        exercise: "european", or for a knock-out "american".

    >>> import jaxopt_pricing as jp
    >>> call = jp.BarrierOption(100, 1, "call", 90, "down-and-out")
    >>> print(f"{jp.price(call, jp.Market(100, 0.05), jp.BlackScholes(0.2)):.4f}")
    8.6655
    """

    strike: Numeric = within(domains.NON_NEGATIVE)
    expiry: Numeric = within(domains.NON_NEGATIVE)
    kind: Any = dataclasses.field()
    barrier: Numeric = within(domains.POSITIVE)
    knock: Any = dataclasses.field()
    rebate: Numeric = within(domains.NON_NEGATIVE, default=0.0)
    dates: int | None = static(None)
    exercise: str = static("european")
    _elapsed: Numeric = hidden()

    def __post_init__(self) -> None:
        domains.check_choice("exercise", self.exercise, ("european", "american"))
        self._check(KNOCKS)
        if self.exercise == "american" and np.any(np.abs(self.knock.signs) == 2):
            raise InputError("American exercise is priced only for a knock-out.")

    @property
    def side(self) -> Array:
        """1 if the spot starts above the barrier, and -1 if below."""
        return jnp.sign(self.knock.signs)

    @property
    def walls(self) -> list[tuple[Numeric, Numeric]]:
        return [(self.side, self.barrier)]


@pytree
class DoubleBarrierOption(Knocked):
    """A European option that either of two barriers knocks "out" or "in". The rest is as for `BarrierOption`.

    >>> import jaxopt_pricing as jp
    >>> call = jp.DoubleBarrierOption(100, 182 / 365, "call", 80, 125, "out")
    >>> print(f"{jp.price(call, jp.Market(100, 0.04, 0.01), jp.BlackScholes(0.25)):.4f}")
    2.4686
    """

    strike: Numeric = within(domains.NON_NEGATIVE)
    expiry: Numeric = within(domains.NON_NEGATIVE)
    kind: Any = dataclasses.field()
    lower: Numeric = within(domains.POSITIVE)
    upper: Numeric = within(domains.POSITIVE)
    knock: Any = dataclasses.field()
    rebate: Numeric = within(domains.NON_NEGATIVE, default=0.0)
    dates: int | None = static(None)
    _elapsed: Numeric = hidden()

    def __post_init__(self) -> None:
        self._check({"out": 1.0, "in": 2.0})

    @property
    def walls(self) -> list[tuple[Numeric, Numeric]]:
        return [(1.0, self.lower), (-1.0, self.upper)]


@pytree
class TouchOption(Knocked):
    """Pays 1, according to whether the spot touches the `lower` barrier, the `upper` one, or either.

    Args:
        pay: "hit" pays on a touch, "expiry" pays at expiry after one, and "untouched" pays at expiry after none.
        dates: as for `BarrierOption`.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.price(jp.TouchOption(1, upper=140), jp.Market(100, 0.04, 0.01), jp.BlackScholes(0.25)):.4f}")
    0.1728
    """

    kind, _optional = "call", (type(None),)

    expiry: Numeric = within(domains.NON_NEGATIVE)
    lower: Numeric = within(domains.POSITIVE, default=None)
    upper: Numeric = within(domains.POSITIVE, default=None)
    pay: str = static("hit")
    dates: int | None = static(None)
    strike: Numeric = unit()
    knock: Any = hidden()
    rebate: Numeric = dataclasses.field(default=0.0, init=False, repr=False, metadata={"domain": domains.NON_NEGATIVE})
    _elapsed: Numeric = hidden()

    def __post_init__(self) -> None:
        domains.check_choice("pay", self.pay, ("hit", "expiry", "untouched"))
        if self.lower is None and self.upper is None:
            raise InputError("Give a TouchOption a lower barrier, an upper one, or both.")
        self.__dict__.update(strike=1.0, knock="in" if self.pay == "expiry" else "out", rebate=float(self.pay == "hit"))
        self._check({"out": 1.0, "in": 2.0})

    @property
    def walls(self) -> list[tuple[Numeric, Numeric]]:
        return [(side, level) for side, level in [(1.0, self.lower), (-1.0, self.upper)] if level is not None]

    def alive(self, level: Numeric) -> Array:
        return jnp.full(jnp.shape(level), float(self.pay != "hit"))
