"""Quotes as arrays, which is how a fit sees them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Numeric, exportable, numbers_of, spare_periods

_STRIKES = 32, 128  # the least room in an expiry. Past these, it is a multiple of `_MANY_STRIKES`.
_MANY_STRIKES = 384


class Quotes(NamedTuple):
    """European vols, with a row for each expiry. A NaN vol is padding, and the rest of its entry is ignored.

    Attributes:
        expiry: (expiries,), in years.
        moneyness: (expiries, strikes), the strike over the forward.
        vol: (expiries, strikes).
        half_spread: (expiries, strikes), in vol, or NaN where there is no spread.

    >>> from calibration import Quotes, read_chain, synthetic
    >>> quotes = Quotes.of(read_chain(synthetic.synthetic_quotes()))
    >>> Quotes.stack([quotes, quotes]).vol.shape == (2, *quotes.vol.shape)
    True
    """

    expiry: Numeric
    moneyness: Numeric
    vol: Numeric
    half_spread: Numeric

    @staticmethod
    def of(chain: Any) -> "Quotes":
        """The quotes that a `Chain` uses. An American's vol has Black-Scholes's early-exercise premium taken out."""
        if not hasattr(chain, "_frame"):
            raise InputError(f"Quotes.of needs the result of read_chain, not {type(chain).__name__}.")
        return Sheet.of(chain._frame[chain._frame["reason"] == ""]).quotes

    @staticmethod
    def stack(several: Sequence["Quotes"]) -> "Quotes":
        """Padded to one shape, on a new first axis."""
        if not (several := [each.checked() for each in several]):
            raise InputError("Quotes.stack needs at least one set of quotes.")
        shape = np.max([each.vol.shape for each in several], axis=0)
        return jax.tree.map(lambda *each: numbers_of(each).stack(each), *(each.padded(*shape) for each in several))

    def checked(self) -> "Quotes":
        """As arrays of floats, with the last three of one shape."""
        numbers = numbers_of(self)
        expiry, *rest = (numbers.asarray(np.nan if each is None else each, float) for each in self)
        try:
            if not (rest[1].ndim >= 2 and rest[1].size and expiry.shape[-1:] == rest[1].shape[-2:-1]):
                raise ValueError
            shape = np.broadcast_shapes((*expiry.shape, 1), *(each.shape for each in rest))
        except ValueError:
            raise InputError(
                f"Quotes needs an expiry of shape (expiries,) and vols of shape (expiries, strikes), but the shapes "
                f"of expiry, moneyness, vol and half_spread are {expiry.shape} and {[each.shape for each in rest]}."
            ) from None
        return Quotes(numbers.broadcast_to(expiry, shape[:-1]), *(numbers.broadcast_to(each, shape) for each in rest))

    def padded(self, expiries: int, strikes: int) -> "Quotes":
        numbers, spare = numbers_of(self), [(0, expiries - len(self.vol)), (0, strikes - self.vol.shape[1])]
        later = numbers.nan_to_num(self.expiry).max() + 1.0 + np.arange(spare[0][1])
        rest = (
            numbers.pad(each, spare, constant_values=fill)
            for each, fill in zip(self[1:], (1, np.nan, np.nan), strict=True)
        )
        return Quotes(numbers.append(self.expiry, later), *rest)

    def roomy(self) -> "Quotes":
        """Padded to one of a few shapes, so that chains of many sizes share compiled code."""
        expiries, strikes = self.vol.shape
        room = next((each for each in _STRIKES if strikes <= each), strikes + -strikes % _MANY_STRIKES)
        return self.padded(expiries + spare_periods(expiries), room)

    @property
    def is_quoted(self) -> Numeric:
        return ~numbers_of(self.vol).isnan(self.vol)

    @property
    def is_sound(self) -> Numeric:
        positive = self.expiry[:, None], self.moneyness, self.vol
        is_bad = [~((each > 0) & (each < np.inf)) for each in positive] + [self.half_spread < 0]
        return ~(self.is_quoted & (is_bad[0] | is_bad[1] | is_bad[2] | is_bad[3])).any()

    def filled(self) -> "Quotes":
        """With harmless numbers for the padding, so that no NaN reaches a derivative."""
        numbers, is_quoted = numbers_of(self), self.is_quoted
        is_live = is_quoted.any(axis=1)
        first = numbers.min(self.expiry, where=is_live, initial=100.0)
        rest = (numbers.where(is_quoted, each, fill) for each, fill in zip(self[1:], (1.0, 0.2, np.nan), strict=True))
        return Quotes(numbers.where(is_live, self.expiry, first), *rest)

    def vol_at(self, log_moneyness: Numeric) -> Array:
        """Each expiry's vol at its own `log_moneyness`: linear between its quotes, and flat beyond them."""
        (_, moneyness, vol, _), is_quoted = self.filled(), self.is_quoted
        offsets = jnp.log(moneyness) - jnp.reshape(log_moneyness, (-1, 1))

        def nearest(is_on_side: Array) -> tuple[Array, Array]:
            distances = jnp.where(is_quoted & is_on_side, jnp.abs(offsets), 1e9)
            return distances.min(axis=1), jnp.take_along_axis(vol, distances.argmin(axis=1)[:, None], 1)[:, 0]

        (down, below), (up, above) = nearest(offsets <= 0), nearest(offsets > 0)
        return below + (above - below) * (down / (down + up))


exportable(Quotes)


class Sheet(NamedTuple):
    """A DataFrame of quotes, and where each of its rows lies in the arrays."""

    frame: Any
    quotes: Quotes
    places: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, frame: Any) -> "Sheet":
        if not len(frame):
            raise InputError("The chain has no usable quotes. `to_frame()` gives the reason for each.")
        flat = flat_quotes(frame)
        expiries, rows = np.unique(flat.expiry, return_inverse=True)
        order, columns = np.lexsort((flat.moneyness[:, 0], rows)), np.empty(len(rows), int)
        columns[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
        arrays = np.array([1.0, np.nan, np.nan])[:, None, None] + np.zeros((len(expiries), columns.max() + 1))
        arrays[:, rows, columns] = np.hstack(flat[1:]).T
        return cls(frame, Quotes(expiries, *arrays), (rows, columns))

    def narrow(self) -> "Sheet":
        """For a model with no periods, in fewer shapes still: each expiry's strikes are dealt in turn over short rows.

        Every expiry's first row comes before any second one.
        """
        (rows, columns), width = self.places, _STRIKES[0]
        parts = -(-np.bincount(rows) // width)
        kinds, new_rows = np.unique(columns % parts[rows] * len(parts) + rows, return_inverse=True)
        arrays = np.full((3, 8 * 4 ** max(math.ceil(math.log2(len(kinds) / 8) / 2), 0), width), np.nan)
        arrays[:, new_rows, columns // parts[rows]] = np.array(self.quotes[1:])[:, rows, columns]
        expiries = np.resize(self.quotes.expiry[kinds % len(parts)], arrays.shape[1])
        return Sheet(self.frame, Quotes(expiries, *arrays), (new_rows, columns // parts[rows]))

    def laid_out(self, column: str) -> np.ndarray:
        found = np.zeros(self.quotes.vol.shape)
        found[self.places] = self.frame[column].to_numpy()
        return found


def flat_quotes(frame: Any) -> Quotes:
    """With an expiry for each row of the DataFrame."""
    names = "expiry", "strike", "forward", "vol", "vol_shift", "bid_vol", "ask_vol"
    expiry, strike, forward, vol, shift, bid, ask = (frame[name].to_numpy(float) for name in names)
    return Quotes(expiry, *(each[:, None] for each in (strike / forward, vol - shift, (ask - bid) / 2)))
