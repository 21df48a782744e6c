"""Black-Scholes's early-exercise premium with cash dividends, quickly: enough to bring American pairs to parity.

The dividends are held in escrow, and the rest of the spot moves on a trinomial lattice that has a date on each ex-date.
A fit then corrects this by its own model's premium.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_pricing.toolkit import Program

_STEPS, _NODES, _BLOCK = 64, 64, 128
_GAP = 0.16  # between nodes, in standard deviations at the expiry


class Outlook(NamedTuple):
    """The first four have an entry for each expiry."""

    expiry: np.ndarray
    rate: np.ndarray
    forward: np.ndarray
    growth: np.ndarray  # of the spot, between dividends
    ex_times: np.ndarray
    amounts: np.ndarray

    def take(self, expiries: np.ndarray) -> "Outlook":
        return self._replace(**{name: getattr(self, name)[expiries] for name in self._fields[:4]})


def premiums(outlook: Outlook, strikes: np.ndarray, vols: np.ndarray) -> np.ndarray:
    """(2, expiries, strikes): those of the calls, and of the puts."""
    expiry, rate, forward, growth = (each[:, None] for each in outlook[:4])
    times, is_due = expiry * np.linspace(0.0, 1.0, _STEPS + 1), outlook.ex_times <= expiry
    rows, due = np.nonzero(is_due)
    nearest = np.round(_STEPS * outlook.ex_times[due] / expiry[rows, 0]).astype(int).clip(1, _STEPS - 1)
    times[rows, nearest] = outlook.ex_times[due]
    waits = outlook.ex_times - times[..., None]
    escrow = ((waits >= 0) * is_due[:, None] * np.exp(-growth[..., None] * waits)) @ outlook.amounts * (times < expiry)
    by_date = np.stack([times / expiry, np.exp(growth * (times - expiry)), escrow / forward, np.exp(-rate * times)], 1)
    blocks = np.arange(strikes.size + -strikes.size % _BLOCK).clip(max=strikes.size - 1).reshape(-1, _BLOCK)
    moneyness, stds = (strikes / forward).ravel(), (vols * np.sqrt(expiry)).ravel()
    found = [_premiums(moneyness[each], stds[each], by_date[each // strikes.shape[1]].T) for each in blocks]
    return forward * np.hstack(found)[:, : strikes.size].reshape(2, *strikes.shape)


@Program
def _premiums(strike: Array, std: Array, by_date: Array) -> Array:
    """On a forward of 1. The strike lies midway between two nodes.

    The lattice is in float32, at a third of the cost. Its rounding, 1e-7, is far below its own error.
    """
    signs, places = np.array([[1.0], [-1.0]], np.float32), jnp.arange(_NODES) - (_NODES - 1) / 2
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
