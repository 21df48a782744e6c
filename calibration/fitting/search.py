"""A search from several starts, for a model with few parameters."""

import numpy as np
import pandas as pd

from calibration.fitting.fitter import Fitter, Run, Stage
from calibration.fitting.pricer import ROWS, WIDTH
from calibration.fitting.vector import slots_of
from jaxopt_pricing.toolkit import side_by_side

_STARTS = 8
# A trial need only find its valley. The floor of the thinned chain's is not where the whole chain's is.
_TRIAL = Stage(3e-4)


def from_several_starts(fitter: Fitter, quotes: pd.DataFrame, **unusual: float) -> Run:
    """Try each on a thinned chain, then polish the best few on the whole. One start has the `unusual` values."""
    starts = _starts(fitter, quotes)
    starts[-1] = [
        unusual.get(slot.name, value) for slot, value in zip(slots_of(fitter.template), starts[-1], strict=True)
    ]
    sample, most = _thinned(quotes), fitter.max_steps // 3 + 2
    trials = side_by_side(lambda start: fitter.run(sample, start, [_TRIAL], most), starts)
    trials.sort(key=lambda run: run.loss)
    # Trials that stopped on their way along one valley differ by more than those that reached its floor.
    distinct = [
        run
        for run, better in zip(trials, [None, *trials], strict=False)
        if not better or run.loss > (1.003 if run.converged else 1.02) * better.loss
    ]
    finalists = [run for run in distinct[:3] if run.loss <= 1.5 * trials[0].loss]
    return min(side_by_side(lambda run: fitter.run(quotes, run.parameters), finalists), key=lambda run: run.loss)


def _starts(fitter: Fitter, quotes: pd.DataFrame) -> np.ndarray:
    """A Latin hypercube over the typical ranges, its centre first, at the chain's own level of vol."""
    slots = slots_of(fitter.template)
    typical = [slot.typical for slot in slots]
    random, count = np.random.default_rng(0), min(_STARTS, len(typical) + 1)
    shares = np.array([[0.5, *(random.permutation(count - 1) + 0.5) / (count - 1)] for _ in typical]).T
    low, high = np.array(typical, dtype=float).T
    positive = low > 0
    starts = np.where(
        positive, low * (high / np.where(positive, low, 1.0)).clip(0) ** shares, low + (high - low) * shares
    )

    nearest = np.log(quotes["moneyness"]).abs().groupby(quotes["expiry"]).idxmin()
    vols = quotes["target"][nearest].to_numpy()
    # Of several vols or variances, the first starts at the first expiry's level and the last at the last one's.
    scaled = [column for column, slot in enumerate(slots) if slot.power]
    levels = np.linspace(vols[0], vols[-1], len(scaled)) if len(scaled) > 1 else [np.median(vols)]
    for column, level in zip(scaled, levels, strict=False):
        starts[:, column] = level ** slots[column].power * (0.7 + 0.3 * shares[:, column])
    width = fitter.rules.upper - fitter.rules.lower
    outside = (starts <= fitter.rules.lower) | (starts >= fitter.rules.upper)
    return np.where(outside, fitter.rules.lower + np.minimum(width, high - low) * shares, starts)


def _thinned(quotes: pd.DataFrame) -> pd.DataFrame:
    """One block's worth of quotes, spread over the expiries and strikes as the whole chain's are."""
    expiries = np.unique(quotes["expiry"])
    if len(expiries) > ROWS:
        expiries = expiries[np.linspace(0, len(expiries) - 1, ROWS).round().astype(int)]
    slices = [quotes[quotes["expiry"] == expiry].sort_values("moneyness") for expiry in expiries]
    return pd.concat(rows.iloc[np.unique(np.linspace(0, len(rows) - 1, WIDTH).round().astype(int))] for rows in slices)
