"""The forwards, the carry and the rate that chains' pairs imply.

Parity holds for American options' European equivalents. Those depend on the carry in turn, so this goes in rounds. Each
round is one pass over the expiries of all the chains that have not settled. They must have one style of exercise.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from calibration.quotes.carry import Carry, Forwards, carries
from calibration.quotes.dividends import Schedule
from calibration.quotes.parity import Pairs, ParityRates, median, robust_slopes
from calibration.quotes.premiums import Outlook, premiums
from calibration.quotes.rates import Evidence
from calibration.quotes.stacking import joined, part, parts
from calibration.quotes.vols import implied_vols

ROUNDS, _SETTLED = 12, 1e-5  # the second is a forward's relative change
_MOST_PAIRS = 6, 10  # on an expiry: the tightest, and others
_WIDEST, _NEAR = 2.2, 5  # in standard deviations, unless so few would be left
_PREMIUM_ERROR = 0.15, 0.05  # as a share of Black-Scholes's premium, and of a fitted model's
_SPOT_NOISE, _FIRM = 3e-4, 4e-3  # standard errors, as shares of the spot and of a forward
_RATE_BUMP, _NEAR_THE_MONEY = 0.005, 0.3  # the second is in standard deviations


class Expiries(NamedTuple):
    """Those that have a pair, of one chain or of several end to end."""

    pairs: Pairs
    rate: np.ndarray
    forward: np.ndarray
    noise: np.ndarray  # of the forward
    vols: np.ndarray  # of each pair
    taken: np.ndarray  # (expiries, 2, strikes): the premium that is taken off each call and put
    correction: np.ndarray  # likewise: a fitted model's premium, less Black-Scholes's
    is_corrected: np.ndarray

    @classmethod
    def of(cls, pairs: Pairs, rate: np.ndarray, american: bool) -> "Expiries":
        forward, noise = pairs.forwards(rate)
        if american:  # deep in the money the premium is large and the spread is wide
            straddle = np.where(np.isfinite(pairs.noise), pairs.call + pairs.put, np.inf)
            std = 1.25 * straddle.min(axis=1, keepdims=True) / forward[:, None]
            is_near = np.abs(np.log(pairs.strike / forward[:, None])) < _WIDEST * std
            pairs = pairs.among(is_near | (straddle.argsort(kind="stable").argsort() < _NEAR), *_MOST_PAIRS)
        none = np.zeros((len(rate), 2, pairs.strike.shape[1]))
        return cls(pairs, rate, forward, noise, none[:, 0], none, none, np.zeros(len(rate), bool))

    @property
    def europeans(self) -> Pairs:
        pairs, (call, put) = self.pairs, self.taken.swapaxes(0, 1)
        error = np.where(self.is_corrected, *_PREMIUM_ERROR[::-1])[:, None] * np.hypot(call, put)
        return pairs._replace(call=pairs.call - call, put=pairs.put - put, noise=np.hypot(pairs.noise, error))

    @property
    def discount(self) -> np.ndarray:
        return np.exp(-self.rate[:, None] * self.pairs.expiry)

    @property
    def parity(self) -> np.ndarray:
        """What each call less its put should be."""
        return self.discount * (self.forward[:, None] - self.pairs.strike)

    def premiums(self, outlooks: Sequence[Outlook]) -> np.ndarray:
        return premiums(outlooks, np.where(np.isfinite(self.pairs.noise), self.pairs.strike, np.nan), self.vols)

    def with_vols(self) -> "Expiries":
        """Of the leg that is out of the money."""
        pairs, forward = self.europeans, self.forward[:, None]
        columns = {"strike": pairs.strike, "expiry": pairs.expiry, "forward": forward, "discount": self.discount}
        columns["kind"] = np.where(is_put := pairs.strike < forward, "put", "call")
        table = pd.DataFrame({name: np.broadcast_to(each, is_put.shape).ravel() for name, each in columns.items()})
        vols = implied_vols(np.where(is_put, pairs.put, pairs.call).ravel(), table).reshape(is_put.shape)
        is_known = (vols > 0) & np.isfinite(pairs.noise)
        return self._replace(vols=np.where(is_known, vols, median(vols, is_known).clip(1e-3, 20.0)).clip(1e-3))

    def with_forwards(self) -> "Expiries":
        pairs = self.europeans
        if self.is_corrected.any():  # the calls and the puts that are fitted must meet at the money
            stds = np.log(pairs.strike / self.forward[:, None]) / (self.vols * np.sqrt(pairs.expiry))
            pairs = pairs._replace(
                noise=pairs.noise * np.hypot(1.0, self.is_corrected[:, None] * stds / _NEAR_THE_MONEY)
            )
        forward, noise = pairs.forwards(self.rate)
        return self._replace(forward=forward, noise=noise)


@dataclasses.dataclass(eq=False)
class Implied:
    """What one chain's pairs have shown so far."""

    rows: Expiries
    american: bool
    spot: float | None  # NaN if it is unknown, and None for futures
    known_yield: float  # or NaN
    schedule: Schedule
    is_astray: np.ndarray  # the spot, and each forward
    carry: Carry | None = None

    @property
    def expiry(self) -> np.ndarray:
        return self.rows.pairs.expiry[:, 0]

    @property
    def forwards(self) -> Forwards:
        _, rate, forward, noise, *_ = self.rows
        spot, spot_noise = (self.spot, _SPOT_NOISE) if self.spot and self.spot > 0 else (forward[0], 1.0)
        columns = np.column_stack(
            [(0.0, spot, spot_noise, 0.0), np.array([self.expiry, forward, noise / forward, rate])]
        )
        return Forwards(*columns, self.known_yield, 1.0 + self.american).muted(self.is_astray)  # type: ignore[call-arg]

    @property
    def is_vague(self) -> np.ndarray:
        """Which forwards rest on so few or such wide pairs that a firm one of a like expiry is a better guide."""
        is_firm = self.rows.noise < _FIRM * self.rows.forward
        return ~is_firm & (is_firm & (np.abs(np.log2(self.expiry[:, None] / self.expiry)) < 1)).any(axis=1)

    @property
    def outlook(self) -> Outlook:
        return Outlook.of(self.expiry, self.rows.rate, self.rows.forward, self.carry)

    def corrected(self, of_model: pd.Series) -> "Implied":
        """Given a fitted model's premium for the quotes, at this carry."""
        rows, pairs = self.rows, self.rows.pairs
        legs = np.stack([pairs.call_row, pairs.put_row], axis=1)
        gaps = of_model.reindex(legs.ravel()).to_numpy().reshape(legs.shape) - rows.premiums([self.outlook])
        # A leg that was not priced takes its neighbours' correction. With none of its own it would tilt the forward.
        for gap, strikes, noise in zip(gaps, pairs.strike, pairs.noise, strict=True):
            order = np.argsort(strikes)
            known = [order[is_priced] for is_priced in np.isfinite(gap + noise)[:, order]]
            for leg, at in zip(gap, known, strict=True):
                leg[:] = np.interp(strikes, strikes[at], leg[at]) if all(map(len, known)) else 0.0
        rows = rows._replace(correction=gaps, is_corrected=np.ones_like(rows.is_corrected))
        settle([found := dataclasses.replace(self, rows=rows)])
        return found


def explain(chains: Sequence[Implied]) -> None:
    """Give each the carry that its forwards and its dates imply."""
    if chains := [each for each in chains if each.spot is not None]:
        found = carries([each.forwards for each in chains], [each.schedule for each in chains])
        for each, carry in zip(chains, found, strict=True):
            each.carry = carry


def settle(chains: Sequence[Implied]) -> None:
    """Bring the forwards and the dividends' amounts into line with the rates and the dates."""
    for count in range(ROUNDS):
        if not chains:
            break
        before = rows = joined([each.rows for each in chains])
        if chains[0].american:
            rows = rows.with_vols() if count < 2 else rows
            taken = rows.premiums([each.outlook for each in chains])
            rows = rows._replace(taken=taken + rows.correction)
        rows, lengths = rows.with_forwards(), [len(each.expiry) for each in chains]
        for each, own in zip(chains, parts(rows, lengths), strict=True):
            each.rows = own
        explain(chains)
        is_still = np.abs(rows.forward - before.forward) < np.maximum(_SETTLED * before.forward, 0.1 * rows.noise)
        chains = [each for each, is_so in zip(chains, parts(is_still, lengths), strict=True) if not is_so.all()]


def evidence(chains: Sequence[Implied]) -> list[Evidence]:
    """What each says of the rate. An American's is one Gauss-Newton step from its present one."""
    rows, lengths = joined([each.rows for each in chains]), [len(each.expiry) for each in chains]
    if not chains[0].american:
        return [Evidence(part(own, own.is_known)) for own in parts(rows.pairs.rates(), lengths)]
    pairs, outlooks = rows.europeans, [each.outlook for each in chains]
    higher, lower = (
        rows.premiums([each._replace(rate=each.rate + bump) for each in outlooks]) for bump in (_RATE_BUMP, 0)
    )
    slopes = -np.diff(higher - lower, axis=1)[:, 0] / _RATE_BUMP - pairs.expiry * rows.parity
    step, variance = robust_slopes(slopes, pairs.gap - rows.parity, pairs.noise)
    of_premium = robust_slopes(slopes, np.diff(rows.taken, axis=1)[:, 0], pairs.noise)[0]
    rates = parts((ParityRates(pairs.expiry[:, 0], rows.rate + step, variance), of_premium), lengths)
    freely = carries([each.forwards for each in chains], [each.schedule for each in chains], trusts_rate=False)
    return [_evidence(each, *own, carry) for each, own, carry in zip(chains, rates, freely, strict=True)]


def _evidence(chain: Implied, rates: ParityRates, of_premium: np.ndarray, carry: Carry) -> Evidence:
    rates, of_premium = part((rates, of_premium), rates.is_known & ~np.isnan(of_premium))
    weights, share = 1 / (rates.variance + 1e-5), _PREMIUM_ERROR[int(chain.rows.is_corrected[0])]
    found = Evidence(rates, share * abs(weights @ of_premium) / (weights.sum() + 1e-30))
    if chain.carry is None:
        return found
    (borrow, error), rate = carry.borrow, np.interp(0.5, chain.expiry, chain.rows.rate)
    growth = rate - borrow + np.nan_to_num(chain.known_yield), np.hypot(error, 0.003 * ~np.isnan(chain.known_yield))
    return found._replace(growth=growth, tilt=tuple(carry.tilt))
