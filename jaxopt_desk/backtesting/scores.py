"""The overnight errors, summed up. Standard errors come from resampling whole days."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

DELTAS = "model", "market", "learned"
_EXPIRIES = {"14 to 30 days": 30, "1 to 3 months": 91, "3 to 12 months": 365, "over a year": np.inf}
_MONEYNESS = {"5 to 15 delta": 0.15, "15 to 35 delta": 0.35, "over 35 delta": np.inf}
# Sticky strike counts as this many days' evidence. In theory the stickiness lies from 0 to 2: two of these spreads.
_PRIOR_DAYS, _PRIOR_SPREAD = 2, 0.5
_RESAMPLES = 2000


class Scores(NamedTuple):
    """One model's."""

    hedging_gain: dict[str, float]  # the share of Black-Scholes's squared error that each delta removes
    hedging_gain_stderr: dict[str, float]
    stickiness: float  # learned from all the days
    stickiness_stderr: float
    rmse_vol: float
    rmse_vol_stderr: float
    pricing_errors: pd.DataFrame  # by `expiry` and `delta`
    daily: pd.DataFrame  # the sums of squares, and the stickiness that was known that day

    @classmethod
    def of(cls, nights: dict[str, pd.DataFrame], longer: Collection[str]) -> "Scores":
        """A night that is `longer`, for a missing day, is no test of an overnight hedge, but is learned from."""
        rows, evidence = [], dict.fromkeys(_products(0.0, 0.0), 0.0)
        for count, (day, night) in enumerate(nights.items()):
            stickiness, sizes = _learned(evidence, count), night["per_stickiness"]
            errors = night.assign(learned=night["market"] - (stickiness - 1) * sizes)[["black", *DELTAS, "vol_error"]]
            products = _products(sizes @ night["market"], sizes @ sizes)
            rows.append({"date": day, "stickiness": stickiness, "options": len(night), **(errors**2).sum(), **products})
            evidence = {name: evidence[name] + product for name, product in products.items()}
        every = pd.DataFrame(rows)
        daily = every[~every["date"].isin(longer)].reset_index(drop=True)
        gains = {name: _resampled(daily, lambda sums, name=name: 1 - sums[name] / sums["black"]) for name in DELTAS}  # type: ignore[misc]
        return cls(
            {name: gain for name, (gain, _) in gains.items()},
            {name: error for name, (_, error) in gains.items()},
            *_resampled(every, lambda sums: _learned(sums, len(every))),
            *_resampled(daily, _rms_error),
            _by_bucket({day: nights[day] for day in daily["date"]}),
            daily.drop(columns=list(evidence)),
        )


def _products(cross: float, square: float) -> dict[str, float]:
    """One night's terms in the regression of its errors, x'y and x'x, and in that regression's standard error."""
    return {"xy": cross, "xx": square, "xy_xy": cross**2, "xy_xx": cross * square, "xx_xx": square**2}


def _learned(sums: Mapping[str, Any], days: int) -> Any:
    """The least-squares stickiness, drawn toward 1 by its own standard error. A night counts as one observation."""
    weight = np.maximum(sums["xx"], 1e-20)
    excess = sums["xy"] / weight
    variance = (sums["xy_xy"] - 2 * excess * sums["xy_xx"] + excess**2 * sums["xx_xx"]) / weight**2
    return 1 + excess * days / (days + _PRIOR_DAYS) / (1 + variance / _PRIOR_SPREAD**2)


def _rms_error(sums: dict[str, np.ndarray]) -> np.ndarray:
    return np.sqrt(sums["vol_error"] / sums["options"])


def _resampled(daily: pd.DataFrame, statistic: Callable[[dict[str, np.ndarray]], np.ndarray]) -> tuple[float, float]:
    """A function of the columns' sums, and its standard error."""
    counts = np.random.default_rng(0).multinomial(len(daily), np.full(len(daily), 1 / len(daily)), _RESAMPLES)
    counts[0] = 1
    with np.errstate(all="ignore"):
        found = statistic({name: counts @ column.to_numpy() for name, column in daily.select_dtypes("number").items()})
        return float(found[0]), float(found[1:].std())


def _by_bucket(nights: dict[str, pd.DataFrame]) -> pd.DataFrame:
    every = pd.concat(nights, names=["date"]).reset_index()
    keys = [
        pd.cut(every[name], [0, *edges.values()], labels=list(edges))
        for name, edges in [("days", _EXPIRIES), ("delta", _MONEYNESS)]
    ]
    rows = []
    for (expiry, delta), own in every.groupby(keys, observed=True):
        daily = (own["vol_error"] ** 2).groupby(own["date"]).agg(vol_error="sum", options="size")
        rows.append([expiry, delta, len(own), *_resampled(daily, _rms_error)])
    return pd.DataFrame(rows, columns=["expiry", "delta", "options", "rmse_vol", "stderr"])
