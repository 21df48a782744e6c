"""Cash dividends and the borrow rate, from the steps between one expiry's forward and the next."""

import datetime as dt
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.readers.dates import years_until
from calibration.readers.venues import OPEN
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains

# What is believed of the borrow rate before any quote, and how far it may stray between two expiries.
_BORROW_SPREAD, _BORROW_WOBBLE = 0.05, 0.002
_LEAST_STEP = 6e-4  # of the forward: a smaller one is not worth a warning
_DETERMINED = 0.3  # the largest standard error, as a share of the amount


class Schedule(NamedTuple):
    """Dividends in order of time. An amount that is still to be implied is NaN."""

    times: np.ndarray
    amounts: np.ndarray
    labels: tuple[str, ...]  # as the user wrote each date


class Carry(NamedTuple):
    """What holding the underlying earns."""

    dividends: jp.Dividends
    errors: np.ndarray  # of the amounts: NaN for one that was given
    borrow: float  # a flat yield on top


def entries_of(dividends: Any) -> list[tuple[Any, float | None]]:
    """`Dividends`, or a mapping or a list of when and how much, as pairs. A date alone has None for its amount."""
    if isinstance(dividends, jp.Dividends):
        return list(zip(np.asarray(dividends.times).tolist(), np.asarray(dividends.amounts).tolist(), strict=True))
    items = list(dividends.items()) if isinstance(dividends, Mapping) else dividends
    if not isinstance(items, list | tuple) or any(isinstance(each, list | tuple) and len(each) != 2 for each in items):
        raise InputError(f"dividends={dividends!r} must be Dividends, or a mapping from dates to amounts or None.")
    pairs = [each if isinstance(each, list | tuple) else (each, None) for each in items]
    return [(when, amount and domains.NON_NEGATIVE.check("A dividend", amount)) for when, amount in pairs]


def schedule_of(dividends: Any, now: dt.datetime | None, skips_past: bool = False) -> Schedule | None:
    """The spot drops as the market opens on an ex-date."""
    rows = []
    for when, amount in [] if dividends is None else entries_of(dividends):
        if (years := years_until("--dividend", when, now, OPEN)) >= 0:
            rows.append((years, np.nan if amount is None else amount, str(when)))
        elif not skips_past:
            quoted = f", {now:%Y-%m-%d %H:%M}" if now else ""
            raise InputError(
                f"The dividend of {when} is before the quote date{quoted}. It is in the past: leave it out."
            )
    if not rows:
        return None
    times, amounts, labels = zip(*sorted(rows), strict=True)
    return Schedule(np.array(times), np.array(amounts), labels)


class Steps(NamedTuple):
    """From the spot to the first forward, and from each forward to the next."""

    ends: np.ndarray  # today, and then each expiry
    levels: np.ndarray  # likewise
    shortfall: np.ndarray  # of the log growth, below the interest
    noise: np.ndarray

    @classmethod
    def of(cls, spot: float, spot_noise: float, table: pd.DataFrame) -> "Steps":
        """`table` has the `rate`, the `forward` and its `noise`. Only forwards that parity gave have a noise."""
        table = table.dropna(subset="noise")
        ends, levels = np.append(0.0, table.index), np.append(spot, table["forward"])
        noise = np.append(spot_noise, table["noise"] / table["forward"])
        shortfall = np.diff(ends * np.append(0.0, table["rate"]) - np.log(levels))
        return cls(ends, levels, shortfall, np.hypot(np.hypot(noise[1:], noise[:-1]), _BORROW_WOBBLE * np.diff(ends)))

    def borrow(self, plain: np.ndarray, shortfall: np.ndarray) -> tuple[float, float]:
        """The yield over the `plain` steps and its error. A median starts it, for some may hide other dividends."""
        span, shortfall, noise = np.diff(self.ends)[plain], shortfall[plain], self.noise[plain]
        if not len(span):
            return 0.0, _BORROW_SPREAD
        found = np.quantile(shortfall / span, 0.5, weights=1 / (noise / span + 0.01), method="inverted_cdf")
        for _ in range(5):
            weights = 1 / (noise**2 + (shortfall - found * span) ** 2)
            precision = weights @ span**2 + _BORROW_SPREAD**-2
            found = weights @ (span * shortfall) / precision
        return float(found), float(precision**-0.5)


def implied_carry(schedule: Schedule, steps: Steps, known_yield: float | None) -> Carry:
    """Fill in the amounts that were left out. Raises if the quotes cannot determine one."""
    times, amounts, labels = schedule
    spans, unknown = np.diff(steps.ends), np.isnan(amounts)
    gaps = np.maximum(np.searchsorted(steps.ends, times * (1 - 1e-9)) - 1, 0)
    for index in np.flatnonzero(unknown):
        if gaps[index] >= len(spans):
            raise _undetermined(labels[index], "no later expiry has both calls and puts")
        if (gaps[unknown] == gaps[index]).sum() > 1:
            raise _undetermined(labels[index], "no expiry lies between it and another that has no amount")
    # Counted back from the later forward, which is never a stale spot.
    after, due = steps.levels[np.minimum(gaps + 1, len(spans))], gaps < len(spans)
    known = np.bincount(gaps[due], np.log1p(np.nan_to_num(amounts) / after)[due], len(spans))
    shortfall = steps.shortfall - known
    plain = ~np.isin(np.arange(len(spans)), gaps[unknown])
    borrow, borrow_error = steps.borrow(plain, shortfall) if known_yield is None else (known_yield, 0.0)

    amounts, errors = amounts.copy(), np.full(len(times), np.nan)
    for index, gap in zip(np.flatnonzero(unknown), gaps[unknown], strict=True):
        drop = shortfall[gap] - borrow * spans[gap]
        growth = (np.log(steps.levels[gap + 1] / steps.levels[gap]) + drop + known[gap]) / spans[gap]
        level = after[index] * np.exp(-growth * (steps.ends[gap + 1] - times[index]))
        amounts[index], errors[index] = (
            level * np.expm1(drop),
            level * np.hypot(steps.noise[gap], borrow_error * spans[gap]),
        )
        if errors[index] > _DETERMINED * amounts[index]:
            raise _undetermined(labels[index], f"the forwards put it at {amounts[index]:.3g} ± {errors[index]:.2g}")
    return Carry(jp.Dividends(times, amounts), errors, borrow)


def _undetermined(label: str, cause: str) -> InputError:
    return InputError(
        f"The quotes cannot determine the dividend of {label}: {cause}. "
        f"Check its date, or give its amount, as in --dividend {label}:1.5."
    )


def step_warnings(steps: Steps, names: Mapping[float, str]) -> list[str]:
    """For a chain with no dividends given: whether its forwards show one. `names` are those of the expiries."""
    spans = np.diff(steps.ends)
    later = np.arange(len(spans)) > 0  # the first step may be only a stale spot
    drops = steps.shortfall - min(steps.borrow(later, steps.shortfall)[0], np.inf if len(spans) > 2 else 0.0) * spans
    is_step = later & (drops > np.maximum(_LEAST_STEP, 3 * steps.noise)) & (drops > steps.shortfall / 3)
    if not is_step.any():
        return []
    gap = int(np.argmax(is_step))
    more = f", and {is_step.sum() - 1} more times later" if is_step.sum() > 1 else ""
    return [
        f"The forward steps down by about {drops[gap] * steps.levels[gap]:.3g} between the expiries of "
        f"{names[steps.ends[gap]]} and {names[steps.ends[gap + 1]]}{more}. That suggests a cash dividend: "
        "pass its ex-date as --dividend DATE, and the amount will be implied."
    ]
