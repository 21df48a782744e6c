"""The spot, the borrow rate and the cash dividends that explain a chain's forwards.

Discounted at the rate less the borrow, a forward is the spot less the dividends before its expiry. That is a linear
regression, whose errors are each forward's own noise and a random walk.
"""

import functools
from typing import NamedTuple

import numpy as np

from calibration.quotes.dividends import Schedule
from jaxopt_pricing import InputError

# What is believed before any quote: of the borrow rate, without a known yield and with one; and of the growth's tilt.
_BORROW_SPREAD, _TILT_SPREAD = (0.05, 0.003), 0.01
_LARGEST, _DRIFT = 0.1, 0.06  # of a dividend, as a share of the spot; and of a regular one, as a share of the usual
_WANDER, _LEAST_NOISE, _NOISE_A_YEAR, _MUTED = 3e-4, 1.5e-4, 2e-4, 1.0  # as shares of a forward
SPOT_DOUBT, _SCALES = 2e-3, (0.1, 5.0)
_EASY_SHARE, _EASY_SPREAD, _USUAL_FEE = 0.8, 0.0015, 0.03  # of the stocks that are easy to borrow; and the rest's fee
_DETERMINED = 0.3  # the largest standard error of a dividend whose date is given, as a share of its amount


def tilt_of(years: np.ndarray) -> np.ndarray:
    """The shape in which a zero rate rises with its term: Nelson and Siegel's slope, which is 0 at six months."""
    return np.expm1(-np.maximum(years, 1e-9)) / np.maximum(years, 1e-9) - 2 * np.expm1(-0.5)


def borrow_odds(fee: np.ndarray | float, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Of finding this fee: if the stock is easy to borrow, as most are, and if it is not."""
    spread = np.hypot(error, _EASY_SPREAD)
    easy = _EASY_SHARE * np.exp(-((fee / spread) ** 2) / 2) / (np.sqrt(2 * np.pi) * spread)
    is_paid = 1e-3 + (1 + np.tanh(fee / spread)) / 2
    return easy, (1 - _EASY_SHARE) * is_paid / (_USUAL_FEE * (1 + np.abs(fee) / _USUAL_FEE) ** 2)


class Forwards(NamedTuple):
    """The listed spot, and then each expiry's forward."""

    time: np.ndarray
    level: np.ndarray
    noise: np.ndarray  # as a share of the level
    rate: np.ndarray
    known_yield: float | None
    feedback: float  # how far errors grow, since an American's premium depends on the dividends in turn

    def muted(self, where: np.ndarray, noise: float = _MUTED) -> "Forwards":
        return self._replace(noise=np.maximum(self.noise, noise * where))


class Carry(NamedTuple):
    """What holding the underlying earns. Each estimate is a value and its standard error."""

    schedule: Schedule
    amounts: np.ndarray  # (2, dividends). The error of one that was given is NaN.
    spot: np.ndarray
    borrow: np.ndarray  # a flat yield on top of the dividends
    tilt: np.ndarray  # of the forwards' growth, beyond the rate's

    @classmethod
    def of(cls, forwards: Forwards, schedule: Schedule, trusts_rate: bool = True) -> "Carry":
        """Larger dividends can pass for a lower fee. So if it may be, the stock is taken to be easy to borrow."""
        is_free = np.isnan(schedule.amounts)
        is_first = is_free & (schedule.times <= forwards.time[1]) & ~schedule.is_regular
        forwards = forwards.muted(forwards.time == 0, 0.0 if is_first.any() else SPOT_DOUBT)
        broad = Regression.of(forwards, schedule)
        scale = broad.own_scale * (forwards.feedback if is_free.any() else 1.0)
        found = Regression(forwards, broad.carry, scale).carry
        is_easy = np.greater(*borrow_odds(found.borrow[0] - (forwards.known_yield or 0.0), found.borrow[1]))
        return (
            Regression(forwards, found, scale, _EASY_SPREAD).carry
            if trusts_rate and is_easy and is_free.any()
            else found
        )


class Regression:
    """Linear about an `earlier` estimate. The forwards' errors are multiplied by `scale`."""

    def __init__(self, forwards: Forwards, earlier: Carry, scale: float = 1.0, fee_spread: float | None = None) -> None:
        (time, level, noise, rate, known_yield, _), unit, schedule = forwards, forwards.level[1], earlier.schedule
        borrow, is_regular = np.clip(earlier.borrow[0], -5.0, 5.0), schedule.is_regular
        self.time, self.log_growth = time, (rate - borrow) * time
        is_free, steps, given = np.isnan(schedule.amounts), self.steps(schedule.times), np.nan_to_num(schedule.amounts)
        fee_spread = fee_spread or _BORROW_SPREAD[known_yield is not None] * (1 + 10 * abs(borrow))
        spreads = np.array([1.0, fee_spread, _TILT_SPREAD * (1 + 10 * abs(borrow))])
        usual = earlier.amounts[0] @ is_regular / max(is_regular.sum(), 1) / unit
        loadings = np.vstack([_LARGEST * is_regular, np.diag(np.where(is_regular, _DRIFT * usual, _LARGEST * is_free))])
        design = np.vstack([spreads[:, None] * [1 + 0 * time, -time, time * tilt_of(time)], loadings @ steps])
        expected = 1 + (borrow - (known_yield or 0.0)) * time + given @ steps / unit
        whiten = _whitening(time.tobytes(), noise.tobytes()) / np.where(time > 0, scale, 1.0)
        self.whiten = np.hstack([whiten.T, np.zeros(design.T.shape)])  # the further rows are the priors
        self.basis, triangle = np.linalg.qr(np.vstack([whiten @ design.T, np.eye(len(design))]))
        observed = (level * np.exp(-self.log_growth) / unit - expected) @ self.whiten
        self.residuals, roots = self._unexplained(observed), np.linalg.inv(triangle)
        self.is_heard = np.append((noise < _MUTED) & (time > 0), np.zeros(len(design), bool))
        units = spreads * [unit, 1, 1]
        rows = np.vstack([units[:, None] * roots[:3], unit * loadings.T @ roots[3:]])
        values = np.append([unit, known_yield or 0.0, 0.0], given) + rows @ (observed @ self.basis)
        found = np.array([values, np.linalg.norm(rows, axis=1)])
        found[1, 3:][~is_free] = np.nan
        self.carry = Carry(schedule, found[:, 3:], *found.T[:3])

    @classmethod
    def of(cls, forwards: Forwards, schedule: Schedule) -> "Regression":
        yields = np.diff(forwards.rate * forwards.time - np.log(forwards.level)) / np.diff(forwards.time)
        borrow = np.median(yields[1:]) if len(yields) > 2 else 0.0
        first = Carry(schedule, np.zeros((2, len(schedule.times))), *np.full((3, 2), borrow))
        return cls(forwards, cls(forwards, first).carry)

    def steps(self, times: np.ndarray) -> np.ndarray:
        """What a unit paid at each time does to each discounted forward."""
        worth = np.exp(-np.interp(times, self.time, self.log_growth))
        return -worth[..., None] * ((times[..., None] <= self.time * (1 + 1e-9)) & (self.time > 0))

    def _unexplained(self, white: np.ndarray) -> np.ndarray:
        return white - white @ self.basis @ self.basis.T

    def _roughness(self, residuals: np.ndarray) -> np.ndarray:
        """How many times noisier the forwards are than their own errors say, if they are."""
        return np.clip(1.7 * np.median(np.abs(residuals[..., self.is_heard]), axis=-1), 1.0, _SCALES[1])

    @property
    def own_scale(self) -> float:
        """Likewise, but it may be below 1, as for exact quotes."""
        freedom = self.is_heard.sum() - np.sum(self.basis[self.is_heard] ** 2)
        scale = np.sqrt(np.sum(self.residuals[self.is_heard] ** 2) / freedom) if freedom > 0.3 else 1.0
        return float(np.clip(scale, _SCALES[0], self._roughness(self.residuals)))

    def tried(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of some further effects: its score, its size, and the roughness once it is allowed for."""
        effects = self._unexplained(effects @ self.whiten)
        lengths = np.linalg.norm(effects, axis=1) + 1e-6
        sizes = effects @ self.residuals / lengths**2
        return sizes * lengths, sizes, self._roughness(self.residuals - sizes[:, None] * effects)


@functools.lru_cache(256)  # a search for dividends regresses the same forwards many times
def _whitening(times: bytes, noises: bytes) -> np.ndarray:
    """The matrix that makes the forwards' errors independent, and of size 1."""
    time, noise = np.frombuffer(times), np.frombuffer(noises)
    own = np.diag(noise**2 + _LEAST_NOISE**2 + (_NOISE_A_YEAR * time) ** 2)
    return np.linalg.inv(np.linalg.cholesky(own + _WANDER**2 * np.minimum.outer(time, time)))


def check_determined(carry: Carry, time: np.ndarray) -> None:
    """Raise unless the forwards at these times settle the amount of each dividend whose date alone was given."""
    (times, given, labels, _), (amounts, errors) = carry.schedule, carry.amounts
    gaps, is_asked = np.searchsorted(time, times * (1 - 1e-9)), np.isnan(given) & (labels != "")
    for index in np.flatnonzero(is_asked):
        if gaps[index] >= len(time):
            cause = "no later expiry has both calls and puts"
        elif (gaps[is_asked] == gaps[index]).sum() > 1:
            cause = "no expiry lies between it and another that has no amount"
        elif errors[index] > _DETERMINED * amounts[index]:
            cause = f"the forwards put it at {amounts[index]:.3g} ± {errors[index]:.2g}"
        else:
            continue
        raise undetermined(labels[index], cause)


def undetermined(label: str, cause: str) -> InputError:
    return InputError(
        f"The quotes cannot determine the dividend of {label}: {cause}. "
        f"Check its date, or give its amount, as in --dividend {label}:1.5."
    )
