"""The market in which an option is priced: the spot, rates, yields and cash dividends."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.domains import within
from jaxopt_pricing.errors import InputError, known_units
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree, replace

_CURVE_POINTS, _DIVIDENDS = 32, 12  # the least room for each. More grows fourfold.


@pytree
class Curve:
    """Continuously compounded zero `rates` at `times`.

    Forward rates are flat between the times, and the zero rate is flat outside them.

    Args:
        times: (points,), increasing years.
        rates: (points,).

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.Market(100, jp.Curve([1, 2], [0.03, 0.04])).discount(2.0):.4f}")
    0.9231
    """

    times: Numeric
    rates: Numeric

    refusal = ""  # why nothing may be priced on it, if it only stands in for a rate

    def __post_init__(self) -> None:
        times = domains.check_times("Curve times", self.times)
        rates = domains.as_vector("Curve rates", domains.REAL.check("Curve rates", self.rates))
        if times.shape != rates.shape or not times.size:
            raise InputError(f"A Curve needs one rate for each time: got {times.size} times and {rates.size} rates.")
        self.__dict__.update(times=times, rates=rates)
        if is_concrete(self):
            # A forward a few days out can imply a yield of hundreds of percent, and still be right.
            is_brief = (np.asarray(times) < 0.1) & (np.abs(np.multiply(rates, times)) < 0.2)
            domains.RATE.check("Curve rates", np.where(is_brief, 0.0, rates))

    def is_valid(self) -> Array:
        return domains.are_times(self.times) & jnp.all(domains.RATE.contains(self.rates))

    @promoting
    @jax.jit
    def integral(self, t: Numeric) -> Array:
        """The zero rate to `t`, times `t`."""
        times, rates = jnp.asarray(self.times), jnp.asarray(self.rates)
        # One line for each piece, of which the first and the last pass through the origin.
        areas, starts = rates * times, jnp.pad(times[:-1], 1)
        forward_rates = jnp.concatenate([rates[:1], jnp.diff(areas) / jnp.diff(times), rates[-1:]])
        # On a knot the derivative is the earlier piece's, which is the one that time passes into.
        t = jnp.asarray(t)[..., None]
        is_on = ~(t <= jnp.append(-jnp.inf, times)) & ~(t > jnp.append(times, jnp.inf))
        return jnp.sum(jnp.where(is_on, jnp.pad(areas[:-1], 1) + forward_rates * (t - starts), 0.0), axis=-1)

    def padded(self, length: int) -> "Curve":
        """The same curve with `length` points, so that curves of different lengths share compiled code."""
        times, spare = np.asarray(self.times), length - len(self.times)
        later = times[-1] + np.arange(1, spare + 1)
        return replace(self, times=np.append(times, later), rates=np.append(self.rates, [self.rates[-1]] * spare))


@pytree
class Dividends:
    """Cash `amounts` paid at `times`. The spot drops by the amount, but not below zero.

    Args:
        times: (dividends,), in order. One may be today, and two may share a date.
        amounts: (dividends,).

    >>> import jaxopt_pricing as jp
    >>> print(jp.Market(100, 0.0, dividends=jp.Dividends([0.25, 0.75], [1, 2])).forward(0.5))
    99.0
    """

    times: Numeric
    amounts: Numeric

    def __post_init__(self) -> None:
        times = domains.check_times("Dividend times", self.times, repeats=True)
        amounts = domains.as_vector("Dividend amounts", domains.NON_NEGATIVE.check("Dividend amounts", self.amounts))
        if times.shape != amounts.shape:
            raise InputError(f"Dividends need one amount for each time: got {times.size} times and {amounts.size}.")
        self.__dict__.update(times=times, amounts=amounts)

    def is_valid(self) -> Array:
        return domains.are_times(self.times, repeats=True) & jnp.all(domains.NON_NEGATIVE.contains(self.amounts))

    def padded(self, length: int) -> "Dividends":
        spare = np.zeros(length - len(self.times))
        return replace(self, times=np.append(self.times, spare + domains.NEVER), amounts=np.append(self.amounts, spare))


@pytree
class Market:
    """Today's `spot`, with a `rate` and a `dividend_yield` that are each a number, an array or a `Curve`.

    For a currency, `dividend_yield` is the foreign rate.

    >>> import jaxopt_pricing as jp
    >>> print(f"{jp.Market(spot=100, rate=0.05, dividend_yield=0.02).forward(1.0):.3f}")
    103.045
    """

    spot: Numeric = within(domains.POSITIVE)
    rate: Numeric = within(domains.RATE)
    dividend_yield: Numeric = within(domains.RATE, default=0.0)
    dividends: Dividends | None = None

    def __post_init__(self) -> None:
        domains.check_fields(self, skip=Curve)
        if not isinstance(self.dividends, Dividends | None):
            raise InputError(f"dividends={self.dividends!r} must be Dividends(times, amounts) or None.")
        if self.dividends is not None and not self.dividends.times.size:
            self.__dict__["dividends"] = None

    @staticmethod
    def future(price: Numeric, rate: Numeric) -> "Market":
        """The market for options on a future at `price`. It has no drift, and `rho` moves only the discounting.

        >>> import jaxopt_pricing as jp
        >>> print(f"{jp.price(jp.Option(70, 0.5, 'call'), jp.Market.future(70, 0.04), jp.BlackScholes(0.3)):.4f}")
        5.7958
        """
        return Futures(price, rate)

    @staticmethod
    def joint(markets: "Sequence[Market]") -> "Market":
        """The market for a `Joint` model.

        Each asset keeps its own curves and dividends, and the first's rate discounts.

        >>> import jaxopt_pricing as jp
        >>> payer = jp.Market(50, 0.0, dividends=jp.Dividends([0.5], [1]))
        >>> print(jp.Market.joint([jp.Market(100, 0.0), payer]).forward(1.0))
        [100.  49.]
        """
        parts = tuple(markets) if isinstance(markets, list | tuple) else ()
        if not parts or not all(type(part) in (Market, Futures) and not np.ndim(part.spot) for part in parts):
            raise InputError("Market.joint needs a list of markets of one spot each. For a fit, pass fit.market.")
        spots = [part.checked().spot for part in parts]
        with known_units():
            spot = np.array(spots) if is_concrete(spots) else jnp.stack(spots)
            return JointMarket(
                spot, parts[0].rate, np.zeros(len(parts)), None, tuple(replace(part, spot=1.0) for part in parts)
            )

    def aged(self, elapsed: Numeric) -> "Market":
        """With the dividends that much nearer."""
        paid = self.dividends
        return self if paid is None else replace(self, dividends=replace(paid, times=paid.times - elapsed))

    def checked(self) -> "Market":
        if refusal := getattr(self.rate, "refusal", ""):
            raise InputError(refusal)
        return self

    def padded(self, points: int = 0) -> "Market":
        """With room for so many `points` on each curve, so that markets of different lengths share compiled code."""
        points = max(_CURVE_POINTS, points)
        lists = {
            name: part.padded(_room_for(len(part.times), least))
            for name, least in [("rate", points), ("dividend_yield", points), ("dividends", _DIVIDENDS)]
            if hasattr(part := getattr(self, name), "times")
        }
        return replace(self, **lists) if lists else self

    def underlying(self, expiry: Numeric) -> "Market":
        """The market of what an option with this `expiry` is written on."""
        return self

    @property
    def has_curves(self) -> bool:
        return isinstance(self.rate, Curve) or isinstance(self.dividend_yield, Curve)

    @promoting
    def discount(self, t: Numeric) -> Array:
        """Today's value of one unit paid at `t`."""
        return jnp.exp(-accrued(self.rate, t))

    @promoting
    def log_growth(self, t: Numeric) -> Array:
        """The log of the forward to `t` over the spot, before cash dividends."""
        return accrued(self.rate, t) - accrued(self.dividend_yield, t)

    @promoting
    def forward(self, t: Numeric) -> Array:
        """The forward price for delivery at `t`, after the dividends paid up to and at `t`."""
        spot = self.spot
        if self.dividends is not None:

            def worth(time: Array, amount: Array) -> Array:
                is_paid = time <= t
                return is_paid * amount * jnp.exp(-self.log_growth(jnp.where(is_paid, time, 0.0)))

            spot = jnp.maximum(spot - jax.vmap(worth)(self.dividends.times, self.dividends.amounts).sum(axis=0), 0.0)
        return spot * jnp.exp(self.log_growth(t))

    def after_dividends_today(self) -> "Market":
        """The market once the dividends at time 0 are paid."""
        if self.dividends is None:
            return self
        today = jnp.where(self.dividends.times <= 0, self.dividends.amounts, 0.0)
        spot = jnp.maximum(self.spot - today.sum(), epsilon() * self.spot)
        return replace(self, spot=spot, dividends=replace(self.dividends, amounts=self.dividends.amounts - today))


@pytree
class Futures(Market):
    """A future for each expiry, none with any drift. Their prices fall from `spot` at the rate `dividend_yield`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dividends is not None:
            raise InputError("A future pays no dividends: its price already allows for them.")

    @promoting
    def log_growth(self, t: Numeric) -> Array:
        return -accrued(self.dividend_yield, t)

    def underlying(self, expiry: Numeric) -> Market:
        is_flat = type(self.dividend_yield) is float and self.dividend_yield == 0
        future = object.__new__(Driftless)
        level = self.spot if is_flat else self.forward(expiry)
        return replace(future, spot=level, rate=self.rate, dividend_yield=self.rate, dividends=None)


@pytree
class Driftless(Market):
    """One future, as the methods see it: an asset whose yield is the rate, and moves with it."""


@pytree
class JointMarket(Market):
    """Its `rate` and its `dividend_yield`, which is 0, are what the Greeks move. The `parts` hold the rest."""

    parts: tuple[Market, ...] = ()

    @property
    def has_curves(self) -> bool:
        return True

    @property
    def ex_dates(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *(part.dividends.times for part in self.parts if part.dividends)])

    def aged(self, elapsed: Numeric) -> Market:
        return replace(self, parts=tuple(part.aged(elapsed) for part in self.parts))

    @promoting
    def log_growth(self, t: Numeric) -> Array:
        rise = accrued(self.rate, t) - accrued(self.parts[0].rate, t)
        own = [part.log_growth(t) + rise * (not isinstance(part, Futures)) for part in self.parts]
        return jnp.stack(own, axis=-1) - jnp.asarray(t)[..., None] * self.dividend_yield

    @promoting
    def forward(self, t: Numeric) -> Array:
        parts = (replace(part, spot=self.spot[..., asset]) for asset, part in enumerate(self.parts))
        return jnp.stack([part.forward(t) * jnp.exp(-part.log_growth(t)) for part in parts], -1) * jnp.exp(
            self.log_growth(t)
        )

    def paid_between(self, since: Array, until: Array) -> Array:
        """Each asset's dividends. A tie in all but rounding is a tie, and today's are paid in the first step."""

        def paid(dividends: Dividends | None) -> Array:
            times = jnp.zeros(0) if dividends is None else dividends.times * (1 - max(1e-11, 4 * epsilon()))
            is_due = ((times > since) | ((times == 0) & (since == 0))) & (times <= until)
            return jnp.sum(jnp.where(is_due, getattr(dividends, "amounts", 0.0), 0.0))

        return jnp.stack([paid(part.dividends) for part in self.parts])


def accrued(rate: Numeric, t: Numeric) -> Array:
    """The integral of a flat rate or a curve from today to `t`."""
    return rate.integral(t) if isinstance(rate, Curve) else jnp.multiply(rate, t)


def shifted(rate: Numeric, shift: Numeric) -> Numeric:
    """A flat rate or a curve, moved in parallel."""
    return replace(rate, rates=rate.rates + shift) if isinstance(rate, Curve) else rate + shift


def _room_for(length: int, least: int) -> int:
    return least if length <= least else _room_for(length, 4 * least)
