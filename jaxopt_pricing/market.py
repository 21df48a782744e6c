"""The market in which an option is priced: the spot, rates, yields and cash dividends."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.domains import within
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree, replace


@pytree
class Curve:
    """Continuously compounded zero `rates` at `times`.

    Forward rates are flat between the times, and the zero rate is flat outside them.
    """

    times: Numeric
    rates: Numeric

    def __post_init__(self) -> None:
        times = domains.check_times("Curve times", self.times)
        rates = domains.as_vector("Curve rates", domains.REAL.check("Curve rates", self.rates))
        if times.shape != rates.shape or not times.size:
            raise ValueError(f"A Curve needs one rate for each time: got {times.size} times and {rates.size} rates.")
        self.__dict__.update(times=times, rates=rates)
        if is_concrete(self):
            domains.RATE.check("Curve rates", np.where(_is_brief(np.asarray(times), np.asarray(rates)), 0.0, rates))

    def is_valid(self) -> Array:
        plausible = domains.RATE.contains(self.rates) | _is_brief(self.times, self.rates)
        return domains.are_times(self.times) & jnp.all(plausible)

    def integral(self, t: Numeric) -> Array:
        """The zero rate to `t`, times `t`."""
        times, rates = jnp.asarray(self.times), jnp.asarray(self.rates)
        outside = jnp.where(t <= times[0], rates[0], rates[-1]) * t
        if times.size == 1:
            return outside
        return jnp.where((t <= times[0]) | (t > times[-1]), outside, jnp.interp(t, times, rates * times))


def _is_brief(times: Numeric, rates: Numeric) -> Numeric:
    # A forward a few days out can imply a yield of hundreds of percent, and still be right.
    return (times < 0.1) & (abs(rates * times) < 0.2)


@pytree
class Dividends:
    """Cash `amounts` paid at `times`. The spot drops by the amount, but not below zero."""

    times: Numeric
    amounts: Numeric

    def __post_init__(self) -> None:
        times = domains.check_times("Dividend times", self.times, domains.POSITIVE)
        amounts = domains.as_vector("Dividend amounts", domains.NON_NEGATIVE.check("Dividend amounts", self.amounts))
        if times.shape != amounts.shape:
            raise ValueError(f"Dividends need one amount for each time: got {times.size} times and {amounts.size}.")
        self.__dict__.update(times=times, amounts=amounts)

    def is_valid(self) -> Array:
        return domains.are_times(self.times, domains.POSITIVE) & jnp.all(domains.NON_NEGATIVE.contains(self.amounts))


@pytree
class Market:
    """Today's `spot`, with a `rate` and a `dividend_yield` that are each a number, an array or a `Curve`.

    For a currency, `dividend_yield` is the foreign rate.
    """

    spot: Numeric = within(domains.POSITIVE)
    rate: Numeric = within(domains.RATE)
    dividend_yield: Numeric = within(domains.RATE, default=0.0)
    dividends: Dividends | None = None

    def __post_init__(self) -> None:
        domains.check_fields(self, skip=Curve)
        if not isinstance(self.dividends, Dividends | None):
            raise ValueError(f"dividends={self.dividends!r} must be Dividends(times, amounts) or None.")
        if self.dividends is not None and not self.dividends.times.size:
            self.__dict__["dividends"] = None

    @property
    def has_curves(self) -> bool:
        return isinstance(self.rate, Curve) or isinstance(self.dividend_yield, Curve)

    def discount(self, t: Numeric) -> Array:
        """Today's value of one unit paid at `t`."""
        return jnp.exp(-accrued(self.rate, t))

    def log_growth(self, t: Numeric) -> Array:
        """The log of the forward to `t` over the spot, before cash dividends."""
        return accrued(self.rate, t) - accrued(self.dividend_yield, t)

    def forward(self, t: Numeric) -> Array:
        """The forward price for delivery at `t`, after the dividends paid up to and at `t`."""
        spot = self.spot
        if self.dividends is not None:
            for time, amount in zip(self.dividends.times, self.dividends.amounts, strict=True):
                spot = spot - jnp.where(time <= t, amount * jnp.exp(-self.log_growth(time)), 0.0)
            spot = jnp.maximum(spot, 0.0)
        return spot * jnp.exp(self.log_growth(t))


def accrued(rate: Numeric, t: Numeric) -> Array:
    """The integral of a flat rate or a curve from today to `t`."""
    return rate.integral(t) if isinstance(rate, Curve) else jnp.multiply(rate, t)


def shifted(rate: Numeric, shift: Numeric) -> Numeric:
    """A flat rate or a curve, moved in parallel."""
    return replace(rate, rates=rate.rates + shift) if isinstance(rate, Curve) else rate + shift
