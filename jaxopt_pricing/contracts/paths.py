"""Contracts whose payments are the user's own function of the path."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.exotics import Exotic, unit
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.numerics.tracing import Traced
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree, replace, static

_NOT_JAX = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError


class OnPaths(Exotic):
    style, kind = "path", "call"
    times: Numeric
    terms: Any
    _functions: tuple[str, ...] = ("payoff",)

    def __post_init__(self) -> None:
        times = self.__dict__["times"] = domains.check_times("times", self.times)
        if not times.size or (is_concrete(times) and times[-1] == 0):
            raise InputError(f"A {type(self).__name__} needs at least one time after today.")
        terms = jax.tree.map(lambda term: domains.REAL.check("terms", term), self.terms)
        self.__dict__.update(expiry=times[-1], strike=1.0, terms=terms)
        for name in self._functions:
            if not callable(getattr(self, name)):
                raise InputError(f"{name}={getattr(self, name)!r} must be a function of one path's spots.")
            # The number of assets is not known yet, so a function is refused only if no few would suit it.
            faults = (self._fault(name, assets) for assets in ((), (2,), (3,), (4,), (5,)))
            if isinstance(first := next(faults), InputError) and all(faults):
                raise first

    @promoting
    def _fault(self, name: str, assets: tuple[int, ...]) -> Exception | None:
        count = len(self.times)
        try:
            found = jax.eval_shape(lambda *inputs: self.amounts(name, *inputs), np.ones((count, *assets)), self.terms)
        except _NOT_JAX:
            return InputError(f"The {name} must be written in jax.numpy, with jnp.where in place of `if`.")
        except (IndexError, TypeError, ValueError) as error:
            return error
        if found.shape in [(), (1,), (count,)]:
            return None
        return InputError(
            f"Given one path's spots, of shape {(count, *assets)}, the {name} must return one amount, or one for each "
            f"time, but it returned shape {found.shape}."
        )

    def amounts(self, name: str, spots: Array, terms: Any) -> Array:
        return jnp.asarray(getattr(self, name)(spots, *[] if terms is None else [terms]), float)

    def traced(self, market: Any, assets: int = 0) -> Self:
        shape = (assets,) * bool(assets)
        for name in self._functions:
            if fault := self._fault(name, shape):
                raise fault
        like = np.ones((len(self.times), *shape)), *([] if self.terms is None else [self.terms])
        return replace(self, **{name: Traced.of(getattr(self, name), *like) for name in self._functions})

    def schedule(self) -> Array:
        return jnp.where(self.times > 0, self.times + (self.expiry - self.times[-1]), 0.0)


@pytree
class PathOption(OnPaths):
    """Any payoff that is written in `jax.numpy`. It may jump.

    Args:
        payoff: takes one path's spots at `times`, with several assets on a last axis. It returns an amount paid at the
            last time, or an amount for each.
        times: increasing years. A time of 0 gives today's spot.
        terms: a pytree of numbers, to differentiate or to `vmap` over. The call is then `payoff(spots, terms)`.

    >>> import jax, jaxopt_pricing as jp
    >>> lookback = jp.PathOption(lambda spots: spots.max() - spots[-1], [0.25, 0.5, 0.75, 1.0])
    >>> print(f"{jp.price(lookback, jp.Market(100, 0.05), jp.BlackScholes(0.2), key=jax.random.key(0)):.0f}")
    7
    """

    payoff: Callable[..., Array] = static()  # type: ignore[assignment]
    times: Numeric = dataclasses.field()
    terms: Any = None
    strike: Numeric = unit()
    expiry: Numeric = unit()


@pytree
class CallableNote(OnPaths):
    """A `PathOption` that may be ended at any of its `times`, the last included.

    The policy is fitted by least squares, so it is never better than the best. The estimate is therefore an upper bound
    if the issuer decides, and a lower one if the holder does. Each time's amounts must depend only on the path so far.

    Args:
        redemption: for each time, what the holder gets on ending it then, on top of that time's payment. NaN means that
            it cannot be ended then.
        by: "issuer" or "holder".

    >>> import jax, jaxopt_pricing as jp
    >>> put = jp.CallableNote(lambda spots: 0.0, [1, 2, 3], lambda spots: (45 - spots).clip(0), by="holder")
    >>> print(f"{jp.price(put, jp.Market(40, 0.07), jp.BlackScholes(0.3), key=jax.random.key(0)):.1f}")
    7.5
    """

    _functions = "payoff", "redemption"

    payoff: Callable[..., Array] = static()  # type: ignore[assignment]
    times: Numeric = dataclasses.field()
    redemption: Callable[..., Array] = static()
    by: str = static("issuer")
    terms: Any = None
    strike: Numeric = unit()
    expiry: Numeric = unit()

    def __post_init__(self) -> None:
        domains.check_choice("by", self.by, ("issuer", "holder"))
        super().__post_init__()
