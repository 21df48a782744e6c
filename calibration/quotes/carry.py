"""The spot, the borrow rate and the cash dividends that explain a chain's forwards.

Discounted at the rate less the borrow, a forward is the spot less the dividends before its expiry. That is a linear
regression, whose errors are each forward's own noise and a random walk.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibration.quotes.dividends import Schedule
from calibration.quotes.parity import median
from calibration.quotes.stacking import stacked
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


def borrow_odds(fee: np.ndarray | float, error: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Of finding this fee: if the stock is easy to borrow, as most are, and if it is not."""
    spread = np.hypot(error, _EASY_SPREAD)
    easy = _EASY_SHARE * np.exp(-((fee / spread) ** 2) / 2) / (np.sqrt(2 * np.pi) * spread)
    is_paid = 1e-3 + (1 + np.tanh(fee / spread)) / 2
    return easy, (1 - _EASY_SHARE) * is_paid / (_USUAL_FEE * (1 + np.abs(fee) / _USUAL_FEE) ** 2)


class Forwards(NamedTuple):
    """The listed spot, and then each expiry's forward. Several chains stack on a first axis, padded with zeros."""

    time: np.ndarray
    level: np.ndarray
    noise: np.ndarray  # as a share of the level
    rate: np.ndarray
    known_yield: np.ndarray | float  # or NaN
    feedback: np.ndarray | float  # how far errors grow, since an American's premium depends on the dividends in turn

    def muted(self, where: np.ndarray, noise: np.ndarray | float = _MUTED) -> "Forwards":
        return self._replace(noise=np.maximum(self.noise, noise * where))

    def whitening(self) -> np.ndarray:
        """The matrix that makes the errors independent, and of size 1."""
        time, own = self.time[..., None], self.noise**2 + _LEAST_NOISE**2 + (_NOISE_A_YEAR * self.time) ** 2
        covariance = own[..., None] * np.eye(own.shape[-1]) + _WANDER**2 * np.minimum(time, time.mT)
        return np.linalg.inv(np.linalg.cholesky(covariance)) * (self.level != 0)[..., None]


class Carry(NamedTuple):
    """What holding the underlying earns. Each estimate is a value and its standard error."""

    schedule: Schedule
    amounts: np.ndarray  # (2, dividends). The error of one that was given is NaN.
    spot: np.ndarray
    borrow: np.ndarray  # a flat yield on top of the dividends
    tilt: np.ndarray  # of the forwards' growth, beyond the rate's


def carries(each: Sequence[Forwards], schedules: Sequence[Schedule], trusts_rate: bool = True) -> list[Carry]:
    """Larger dividends can pass for a lower fee. So if it may be, a stock is taken to be easy to borrow."""
    forwards, schedule = stacked(each), stacked(schedules)
    is_free = np.isnan(schedule.amounts)
    is_first = is_free & (schedule.times <= forwards.time[:, 1:2]) & ~schedule.is_regular
    forwards = forwards.muted(forwards.time == 0, SPOT_DOUBT * ~is_first.any(axis=1, keepdims=True))
    broad = Regression.of(forwards, schedule, whitening := forwards.whitening())
    scale = broad.own_scale * np.where(is_free.any(axis=1), forwards.feedback, 1.0)
    whitening = whitening / np.where(forwards.time > 0, scale[:, None], 1.0)[:, None]
    found = Regression.about(broad.carry, forwards, whitening).carry
    is_easy = np.greater(*borrow_odds(found.borrow[:, 0] - np.nan_to_num(forwards.known_yield), found.borrow[:, 1]))
    is_easy &= is_free.any(axis=1) & trusts_rate
    easy = Regression.about(found, forwards, whitening, _EASY_SPREAD).carry if is_easy.any() else found
    chosen = [easy if is_so else found for is_so in is_easy]
    return [
        Carry(own, carry.amounts[place, :, : len(own.times)], *(estimate[place] for estimate in carry[2:]))
        for place, (own, carry) in enumerate(zip(schedules, chosen, strict=True))
    ]


class Regression(NamedTuple):
    """Of a stack of chains. In its white space, the first rows are the forwards' and the further ones the priors'."""

    time: np.ndarray
    log_growth: np.ndarray
    whiten: np.ndarray  # from the forwards to that space
    basis: np.ndarray  # of what the carry can explain there
    residuals: np.ndarray
    is_heard: np.ndarray
    carry: Carry

    @classmethod
    def of(cls, forwards: Forwards, schedule: Schedule, whitening: np.ndarray | None = None) -> "Regression":
        (time, level, _, rate, *_), whitening = forwards, forwards.whitening() if whitening is None else whitening
        is_later = time[:, 2:] > 0
        with np.errstate(invalid="ignore", divide="ignore"):
            yields = (np.diff(rate * time - np.log(level)) / np.diff(time))[:, 1:]
        borrow = np.where(is_later.sum(axis=1) > 1, median(yields, is_later)[:, 0], 0.0) if is_later.any() else 0.0
        guess = np.broadcast_to(borrow, (3, 2, len(time))).mT
        first = Carry(schedule, np.zeros((len(time), 2, schedule.times.shape[1])), *guess)
        return cls.about(cls.about(first, forwards, whitening).carry, forwards, whitening)

    @classmethod
    def about(cls, earlier: Carry, forwards: Forwards, whitening: np.ndarray, fee_spread: float = 0.0) -> "Regression":
        """Linear about an `earlier` estimate."""
        (time, level, noise, rate, known_yield, _), unit = forwards, forwards.level[:, 1:2]
        (ex_times, amounts, _, is_regular), fee = earlier.schedule, np.nan_to_num(known_yield)[:, None]
        borrow, is_free, given = earlier.borrow[:, :1].clip(-5.0, 5.0), np.isnan(amounts), np.nan_to_num(amounts)
        steps = steps_at(ex_times, time, log_growth := (rate - borrow) * time)

        # What is unknown, in standard deviations of its prior: the spot, the fee, the tilt, a usual dividend, and each.
        ones, width = np.ones_like(unit), 1 + 10 * np.abs(borrow)
        usual_spread = np.where(np.isnan(known_yield), *_BORROW_SPREAD)[:, None] * width
        spreads = np.hstack([ones, fee_spread * ones if fee_spread else usual_spread, _TILT_SPREAD * width])
        usual = (earlier.amounts[:, 0] * is_regular).sum(axis=1, keepdims=True) / unit
        own = np.where(is_regular, _DRIFT * usual / is_regular.sum(axis=1, keepdims=True).clip(1), _LARGEST * is_free)
        loadings = np.hstack([_LARGEST * is_regular[:, None], own[:, None] * np.eye(own.shape[1])])
        shapes = np.stack([1 + 0 * time, -time, time * tilt_of(time)], axis=1)
        design = np.hstack([spreads[..., None] * shapes, loadings @ steps])
        expected = 1 + (borrow - fee) * time + (given[:, None] @ steps)[:, 0] / unit

        priors = ones[..., None] * np.eye(design.shape[1])
        basis, triangle = np.linalg.qr(np.hstack([whitening @ design.mT, priors]))
        whiten = np.hstack([whitening, np.zeros(design.shape)]).mT
        observed = (level * np.exp(-log_growth) / unit - expected)[:, None] @ whiten
        explained, roots = observed @ basis, np.linalg.inv(triangle)
        units = spreads * np.hstack([unit, ones, ones])
        rows = np.hstack([units[..., None] * roots[:, :3], unit[..., None] * loadings.mT @ roots[:, 3:]])
        values = np.hstack([unit, fee, 0 * ones, given]) + (explained @ rows.mT)[:, 0]
        found = np.stack([values, np.linalg.norm(rows, axis=2)], axis=1)
        found[:, 1, 3:][~is_free] = np.nan
        carry = Carry(earlier.schedule, found[..., 3:], *np.moveaxis(found[..., :3], 2, 0))
        is_heard = np.hstack([(noise < _MUTED) & (time > 0), np.zeros(design.shape[:2], bool)])
        return cls(time, log_growth, whiten, basis, (observed - explained @ basis.mT)[:, 0], is_heard, carry)

    def _roughness(self, residuals: np.ndarray) -> np.ndarray:
        """How many times noisier the forwards are than their own errors say, if they are."""
        return np.clip(1.7 * median(np.abs(residuals), self.is_heard)[..., 0], 1.0, _SCALES[1])

    @property
    def own_scale(self) -> np.ndarray:
        """Likewise, but it may be below 1, as for exact quotes."""
        freedom = np.sum(self.is_heard * (1 - np.sum(self.basis**2, axis=2)), axis=1)
        scale = np.sqrt(np.sum(self.is_heard * self.residuals**2, axis=1) / freedom.clip(0.3))
        return np.where(freedom > 0.3, scale, 1.0).clip(_SCALES[0], self._roughness(self.residuals))

    def tried(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of some further effects on one chain: its score, its size, and the roughness that it leaves."""
        effects = effects @ (self.whiten - self.whiten @ self.basis @ self.basis.T)
        lengths = np.linalg.norm(effects, axis=1) + 1e-6
        sizes = effects @ self.residuals / lengths**2
        return sizes * lengths, sizes, self._roughness(self.residuals - sizes[:, None] * effects)


def steps_at(ex_times: np.ndarray, time: np.ndarray, log_growth: np.ndarray) -> np.ndarray:
    """(ex-times, forwards): what a unit paid at each time does to each discounted forward."""
    ex_times, time, log_growth = ex_times[..., None], time[..., None, :], log_growth[..., None, :]
    passed = ((ex_times - time[..., :-1]) / np.diff(time).clip(1e-300)).clip(0.0, 1.0) * (time[..., 1:] > 0)
    worth = np.exp(-np.sum(passed * np.diff(log_growth), axis=-1, keepdims=True))
    return -worth * ((ex_times <= time * (1 + 1e-9)) & (time > 0))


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
