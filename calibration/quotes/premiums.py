"""Black-Scholes's early-exercise premium with cash dividends, quickly: enough to bring American pairs to parity.

The dividends are held in escrow, and the rest of the spot moves on a trinomial lattice that has a date on each ex-date.
A fit then corrects this by its own model's premium.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from calibration.quotes.carry import Carry
from calibration.quotes.stacking import stacked
from jaxopt_pricing.toolkit import Program, has_wide_blocks, side_by_side

_STEPS, _NODES = 64, 64
# A block is so many runs of so many strikes. A run shares its dates, which are most of what goes to the device.
_BLOCK, _WIDE_BLOCK = (128, 1), (512, 16)
_BRIEF = 0.03  # years: sooner, a forward says little of its own growth
_GAP = 0.16  # between nodes, in standard deviations at the expiry


class Outlook(NamedTuple):
    """Of one chain. The first four have an entry for each expiry."""

    expiry: np.ndarray
    rate: np.ndarray
    forward: np.ndarray
    growth: np.ndarray  # of the spot, between dividends
    ex_times: np.ndarray
    amounts: np.ndarray

    @classmethod
    def of(cls, expiry: np.ndarray, rate: np.ndarray, forward: np.ndarray, carry: Carry | None) -> "Outlook":
        """With no carry, the forwards are futures."""
        if carry is None:
            return cls(expiry, rate, forward, 0 * rate, np.zeros(0), np.zeros(0))
        times, amounts, usual = carry.schedule.times, carry.amounts[0].clip(0.0), rate - carry.borrow[0]
        paid = ((times <= expiry[:, None]) * np.exp(-usual[:, None] * times)) @ amounts
        own = np.log(forward / np.maximum(carry.spot[0] - paid, 0.01 * forward))
        return cls(expiry, rate, forward, (own + _BRIEF * usual) / (expiry + _BRIEF), times, amounts)

    def take(self, expiries: np.ndarray) -> "Outlook":
        return self._replace(**{name: getattr(self, name)[expiries] for name in self._fields[:4]})


def premiums(outlooks: Sequence[Outlook], strikes: np.ndarray, vols: np.ndarray) -> np.ndarray:
    """(expiries, 2, strikes): those of the calls, and of the puts. The chains' expiries lie end to end.

    A NaN strike is padding.
    """
    expiry, rate, forward, growth = np.hstack([each[:4] for each in outlooks])[..., None]
    counts = [len(each.expiry) for each in outlooks]
    ex_times, amounts = np.repeat(stacked([each[4:] for each in outlooks]), counts, axis=1)
    times, is_due = expiry * np.linspace(0.0, 1.0, _STEPS + 1), (ex_times <= expiry) & (amounts > 0)
    rows = np.nonzero(is_due)[0]
    times[rows, np.round(_STEPS * ex_times[is_due] / expiry[rows, 0]).astype(int).clip(1, _STEPS - 1)] = ex_times[
        is_due
    ]
    worth = amounts * is_due * np.exp(-growth * ex_times * is_due)
    escrow = np.einsum("etd,ed->et", ex_times[:, None] >= times[..., None], worth) * np.exp(growth * times)
    escrow *= (times < expiry) / forward
    by_date = np.stack([times / expiry, np.exp(growth * (times - expiry)), escrow, np.exp(-rate * times)], 1)

    (size, run), width = _WIDE_BLOCK if has_wide_blocks() else _BLOCK, strikes.shape[1]
    moneyness, stds = (
        np.pad(each, [(0, 0), (0, -width % run)], constant_values=np.nan).reshape(len(each), -1, run)
        for each in (strikes / forward, vols * np.sqrt(expiry))
    )
    rows, places = np.nonzero(~np.isnan(moneyness).all(axis=2))
    found = np.zeros((*moneyness.shape, 2))
    blocks = np.arange(len(rows) + -len(rows) % size).clip(max=len(rows) - 1).reshape(-1, size)

    def solve(block: np.ndarray) -> np.ndarray:
        where = rows[block], places[block]
        return np.asarray(_premiums(moneyness[where].ravel(), stds[where].ravel(), by_date[rows[block]].T))

    found[rows, places] = np.hstack(side_by_side(solve, blocks)).T.reshape(-1, run, 2)[: len(rows)]
    return np.where(
        np.isnan(strikes)[:, None], 0.0, forward[:, None] * found.reshape(len(found), -1, 2).mT[..., :width]
    )


@Program
def _premiums(strike: Array, std: Array, by_date: Array) -> Array:
    """On a forward of 1. The strike lies midway between two nodes.

    The lattice is in float32, at a third of the cost. Its rounding, 1e-7, is far below its own error.
    """
    signs, places = np.array([[1.0], [-1.0]], np.float32), jnp.arange(_NODES) - (_NODES - 1) / 2
    by_date = jnp.repeat(by_date, len(strike) // by_date.shape[-1], axis=-1)
    centre, (share, mean, escrow, discount) = jnp.log(strike) / std + std / 2, by_date.swapaxes(0, 1)
    noise = jnp.exp(std * (centre + _GAP * places[:, None, None]))
    slopes, levels = discount * mean * jnp.exp(-share * std**2 / 2), discount * (escrow - strike)
    chances = jnp.diff(share, axis=0) / (2 * _GAP**2)
    noise, slopes, levels, chances = (each.astype(np.float32) for each in (noise, slopes, levels, chances))

    def payoffs(slope: Array, level: Array) -> Array:
        return jnp.maximum(signs * (slope * noise + level), 0.0)

    def rolled(values: Array, chance: Array) -> Array:
        return values + chance * jnp.pad(jnp.diff(values, 2, axis=0), ((1, 1), (0, 0), (0, 0)))

    def step(values: tuple[Array, Array], date: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
        american, european = (rolled(each, date[2]) for each in values)
        return (jnp.maximum(american, payoffs(*date[:2])), european), None

    last = payoffs(slopes[-1], levels[-1])
    american, european = lax.scan(step, (last, last), (slopes[:-1], levels[:-1], chances), reverse=True)[0]
    today = jnp.clip(-centre / _GAP, places[0], places[-1])
    return (jnp.maximum(1 - jnp.abs(places[:, None, None] - today), 0.0) * (american - european).astype(float)).sum(
        axis=0
    )
