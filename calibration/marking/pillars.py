"""Pillars: a few strikes on each expiry, at which a model's vols stand for the whole surface."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from calibration.fitting.pricer import Pricer, vols_of
from calibration.fitting.quotes import Quotes
from calibration.fitting.vector import vector_of
from calibration.marking.surface import SKEW_WIDTH, Points
from jaxopt_pricing.toolkit import Program, side_by_side

STRIKES = 16  # at most, on an expiry
_EXPIRIES = 8  # in a block
_STDS = np.linspace(-2.2, 2.2, STRIKES)
_TOLERANCE, _SEASON = 4e-4, 0.25  # in vol; it widens for expiries within so many years
_USUAL_VOL, _MOST_STDS = 0.3, 3.5


class Pillars(NamedTuple):
    """All but `expiry` are (expiries, STRIKES). Padding has no weight."""

    expiry: np.ndarray
    moneyness: np.ndarray
    vol: np.ndarray  # the model's
    weight: np.ndarray  # the second derivative of the loss in that vol
    error: np.ndarray  # of that vol, against the quotes
    atm: np.ndarray
    skew: np.ndarray

    @classmethod
    def at(cls, model: Any, expiry: np.ndarray, stored: list[list[list[float]]] | None = None) -> "Pillars":
        """Those that a fit `stored`. Or else they are spread evenly, and weigh alike."""
        zeros, years = np.zeros((len(expiry), STRIKES)), expiry[:, None]
        found = cls(expiry, zeros + 1, zeros + _USUAL_VOL, zeros, zeros, zeros, zeros).priced(model)
        stds = np.append([0.0, -SKEW_WIDTH, SKEW_WIDTH], _STDS[3:]) * found.vol * np.sqrt(years)
        vols = found._replace(moneyness=np.exp(stds)).priced(model).vol
        atm, skew = zeros + vols[:, :1], zeros + (vols[:, 2:3] - vols[:, 1:2]) / (2 * stds[:, 2:3])
        found = found._replace(vol=atm, atm=atm, skew=skew)
        if stored is not None:
            rows = np.array([[*row, *[[1.0, 0.0, 0.0]] * (STRIKES - len(row))] for row in stored], float)
            return found._replace(moneyness=rows[..., 0], weight=rows[..., 1], error=rows[..., 2]).priced(model)
        stds = _STDS * atm * np.sqrt(years)
        weight = (zeros + 1) / (_TOLERANCE**2 * np.maximum(_SEASON / years, 1))
        moneyness = np.exp(stds * np.clip(1 + stds * skew / atm, 0.6, 1.6))
        return found._replace(moneyness=moneyness, weight=weight).priced(model)

    def take(self, rows: Any) -> "Pillars":
        return Pillars(*(each[rows] for each in self))

    def joined(self, other: "Pillars") -> "Pillars":
        return Pillars(*map(np.concatenate, zip(self, other, strict=True)))

    @property
    def reach(self) -> float:
        """In log moneyness: beyond it, a price is too small to give a smooth vol."""
        return float(_MOST_STDS * self.atm.max() * np.sqrt(self.expiry.max()))

    @property
    def quotes(self) -> Quotes:
        return Quotes(self.expiry, self.moneyness, np.where(self.weight > 0, self.vol, np.nan), np.nan * self.vol)

    @property
    def points(self) -> Points:
        return Points(self.expiry[:, None], np.log(self.moneyness), self.vol, self.atm, self.skew)

    def priced(self, model: Any) -> "Pillars":
        return self._replace(vol=self._by_block(vols_of, model))

    def linearised(self, model: Any) -> tuple[np.ndarray, np.ndarray]:
        """The model's vols, flattened, and their Jacobian in its parameters."""
        vols, jacobian = self._by_block(_linearised, model)
        return vols.ravel(), jacobian.reshape(vols.size, -1)

    def compile_ahead(self, model: Any) -> None:
        _linearised.compile_ahead(model, self._blocks()[0])

    def _blocks(self) -> list[Quotes]:
        """One compiled shape serves any number of expiries."""
        count, quotes = (
            len(self.expiry),
            Quotes(self.expiry, self.moneyness, self.atm + (self.atm == 0) * self.vol, self.vol),
        )
        rows = np.arange(count + -count % _EXPIRIES).clip(max=count - 1).reshape(-1, _EXPIRIES)
        return [Quotes(*(each[block] for each in quotes)) for block in rows]

    def _by_block(self, program: Program, model: Any) -> Any:
        found = side_by_side(lambda block: jax.device_get(program(model, block)), self._blocks())
        return jax.tree.map(lambda *blocks: np.concatenate(blocks)[: len(self.expiry)], *found)


@Program
@jax.default_matmul_precision("highest")
def _linearised(model: Any, quotes: Quotes) -> tuple[Array, Array]:
    return Pricer.of(model, quotes).linearised(model, vector_of(model))


def to_store(quotes: Quotes, weights: np.ndarray, scores: np.ndarray) -> list[list[list[float]]]:
    """For each expiry of some flat quotes, the moneyness, weight and error of runs of neighbouring strikes."""
    found, weights, logs = [], np.maximum(weights, 1e-30), np.log(quotes.moneyness[:, 0])
    order = np.lexsort((logs, quotes.expiry))
    for own in np.split(order, np.flatnonzero(np.diff(quotes.expiry[order])) + 1):
        starts = np.unique(np.arange(STRIKES) * len(own) // STRIKES)
        weight, place, score = np.add.reduceat(np.array([weights, weights * logs, scores])[:, own], starts, axis=1)
        columns = np.exp(place / weight).round(6), weight.round(3), np.clip(score / weight, -10, 10).round(7)
        found.append(np.transpose(columns).tolist())
    return found
