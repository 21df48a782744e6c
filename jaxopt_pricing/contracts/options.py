"""What is priced: options on one asset or on a basket, and when they may be exercised."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.domains import within
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.numerics.tracing import Traced
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree, replace, static

SIGNS = {"call": 1.0, "put": -1.0, "straddle": 0.0}

BASKETS: dict[str, Callable[[Array, int], Array]] = {
    "max": jnp.max,
    "min": jnp.min,
    "arithmetic": jnp.mean,
    "geometric": lambda spots, axis: jnp.exp(jnp.mean(jnp.log(spots), axis)),
}

# A date that differs from the expiry by rounding alone is the expiry.
DATE_SLACK = 1e-9


@pytree
class Bermudan:
    """Exercise on `dates` evenly spaced dates (the last at expiry, none today), or at `times` and at expiry.

    >>> import jaxopt_pricing as jp
    >>> print(jp.Bermudan(dates=4).schedule(1.0))
    [0.25 0.5  0.75 1.  ]
    """

    dates: int | None = static(None)
    times: Numeric = None
    _elapsed: Numeric = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if (self.dates is None) == (self.times is None):
            raise InputError("Give Bermudan either dates=n or times=[...], and not both.")
        if self.dates is not None:
            domains.check_count("dates", self.dates)
            return
        self.__dict__["times"] = domains.check_times("Exercise times", self.times, domains.POSITIVE)
        if not self.times.size:
            raise InputError("Bermudan times is empty: give at least one exercise time.")

    def is_valid(self) -> Numeric:
        return True if self.times is None else domains.are_times(self.times, domains.POSITIVE)

    @property
    def elapsed(self) -> Numeric:
        """The time since the dates were set. It is 0, but theta differentiates by it."""
        return 0.0 if self._elapsed is None else self._elapsed

    def schedule(self, expiry: Numeric) -> Array:
        """The exercise times of an option with this one expiry."""
        if self.dates is None:
            return jnp.asarray(self.times) - self.elapsed
        return (expiry + self.elapsed) * (jnp.arange(1, self.dates + 1) / self.dates) - self.elapsed

    def aged(self, elapsed: Numeric) -> "Bermudan":
        """The same calendar dates, seen `elapsed` years later."""
        return replace(self, _elapsed=self.elapsed + elapsed)


@pytree
class Kinds:
    """An array of option kinds, held as signs so that JAX can batch it."""

    signs: Numeric
    has_straddles: bool = static()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(["put", "straddle", "call"])[np.asarray(self.signs).astype(int) + 1]


class Contract:
    """What all contracts share."""

    strike: Numeric
    expiry: Numeric
    kind: Any
    exercise: Any
    _optional: tuple[type, ...] = ()  # what a numeric field may hold in place of numbers

    def __post_init__(self) -> None:
        domains.check_fields(self, skip=self._optional)
        self.__dict__["kind"] = _checked_kind(self.kind)
        domains.broadcast_shape(
            {"strike": np.shape(self.strike), "expiry": np.shape(self.expiry), "kind": np.shape(self.sign)}
        )
        if not isinstance(self.exercise, Bermudan):
            if not isinstance(self.exercise, str) or self.exercise not in ("european", "american"):
                raise InputError(f"exercise={self.exercise!r} is not 'european', 'american' or a Bermudan(...).")
            self.__dict__["exercise"] = str(self.exercise)
        elif self.exercise.times is not None and is_concrete(self.exercise, self.expiry):
            last, expiry = np.asarray(self.exercise.times)[-1], np.min(np.asarray(self.expiry), initial=np.inf)
            if last > expiry + DATE_SLACK:
                raise InputError(f"The exercise time {last:g} is past the expiry, {expiry:g}.")

    @property
    def style(self) -> str:
        """One of "european", "american" and "bermudan", or for an exotic its own name."""
        return "bermudan" if isinstance(self.exercise, Bermudan) else self.exercise

    @property
    def sign(self) -> Numeric:
        """1 for a call, -1 for a put and 0 for a straddle."""
        return self.kind.signs if isinstance(self.kind, Kinds) else SIGNS[self.kind]

    @property
    def has_straddles(self) -> bool:
        return self.kind.has_straddles if isinstance(self.kind, Kinds) else self.kind == "straddle"

    @property
    def is_vanilla(self) -> bool:
        return self.style in ("european", "american", "bermudan")

    def schedule(self) -> Array:
        """For one option, the dates on which it may be exercised, or on which the spot is noted."""
        return self.exercise.schedule(self.expiry) if isinstance(self.exercise, Bermudan) else jnp.zeros(0)

    def aged(self, elapsed: Numeric) -> Self:
        """The contract with the same calendar dates, seen `elapsed` years later."""
        exercise = {"exercise": self.exercise.aged(elapsed)} if isinstance(self.exercise, Bermudan) else {}
        return replace(self, expiry=self.expiry - elapsed, **exercise)

    @property
    def elapsed(self) -> Numeric:
        """The time since the contract's dates were set."""
        return self.exercise.elapsed if isinstance(self.exercise, Bermudan) else 0.0

    def with_elapsed(self, elapsed: Numeric) -> Self:
        return replace(self, exercise=replace(self.exercise, _elapsed=elapsed))

    def traced(self, market: Any, assets: int = 0) -> Self:
        """The contract with any function of the user's as it behaves now."""
        return self

    def level(self, spots: Numeric, axis: int = -1) -> Array:
        """What the strike is compared with. A basket's assets are on `axis`."""
        return spots

    def exercise_value(self, level: Numeric) -> Array:
        """What exercise at this level of the underlying pays. It is negative out of the money."""
        gain = level - self.strike
        if not self.has_straddles:
            return jnp.multiply(self.sign, gain)
        return jnp.where(self.sign == 0, jnp.abs(gain), self.sign * gain)

    def payoff(self, level: Numeric) -> Array:
        return jnp.maximum(self.exercise_value(level), 0.0)


@pytree
class Option(Contract):
    """Calls, puts or straddles on one asset. `strike`, `expiry` (in years) and `kind` broadcast against each other.

    Args:
        kind: "call", "put" or "straddle", or an array of them.
        exercise: "european", "american" or a `Bermudan`.

    >>> import jaxopt_pricing as jp
    >>> jp.price(jp.Option([90, 100, 110], [[0.5], [1]], "put"), jp.Market(100, 0.05), jp.BlackScholes(0.2)).shape
    (2, 3)
    """

    strike: Numeric = within(domains.NON_NEGATIVE)
    expiry: Numeric = within(domains.NON_NEGATIVE)
    kind: Any  # type: ignore[misc]  # `within` gives no default
    exercise: Any = "european"


@pytree
class BasketOption(Contract):
    """An option on the "max", "min", "arithmetic" or "geometric" mean of several spots, or on a function of them.

    The assets are on the last axis of the market's `spot`, and of the array that such a function receives.

    >>> import jaxopt_pricing as jp
    >>> market, model = jp.Market([80, 90, 100, 110, 120], 0.05), jp.MultiBlackScholes([0.3, 0.25, 0.1, 0.4, 0.2])
    >>> print(f"{jp.price(jp.BasketOption(100, 1, 'call', 'geometric'), market, model):.4f}")
    5.1279
    """

    strike: Numeric = within(domains.NON_NEGATIVE)
    expiry: Numeric = within(domains.NON_NEGATIVE)
    kind: Any  # type: ignore[misc]  # `within` gives no default
    basket: str | Callable[[Array], Array] = static()
    exercise: Any = "european"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.basket):
            domains.check_choice("basket", self.basket, BASKETS)

    def traced(self, market: Any, assets: int = 0) -> Self:
        if not callable(self.basket) or isinstance(self.basket, Traced):
            return self
        basket = Traced.of(self.basket, spots := np.ones(np.shape(market.spot)[-1]))
        if shape := jax.eval_shape(basket, spots).shape:
            raise InputError(
                "The basket function must reduce the last axis, which holds the assets, "
                f"but it turned shape {spots.shape} into {shape}. Use axis=-1."
            )
        return replace(self, basket=basket)

    def level(self, spots: Numeric, axis: int = -1) -> Array:
        if not callable(self.basket):
            return BASKETS[self.basket](spots, axis)
        return jnp.vectorize(lambda each: self.basket(each), signature="(n)->()")(jnp.moveaxis(spots, axis, -1))


def _checked_kind(kind: Any) -> str | Kinds:
    if isinstance(kind, Kinds) or (type(kind) is str and kind in SIGNS):
        return kind
    names = np.asarray(kind).astype(str)
    signs = np.select([names == name for name in SIGNS], list(SIGNS.values()), np.nan)
    if np.isnan(signs).any():
        domains.check_choice("kind", str(names[np.isnan(signs)][0]), SIGNS)
    return Kinds(signs, bool((signs == 0).any())) if names.ndim else str(names)
