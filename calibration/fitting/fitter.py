"""Runs of the optimiser on tables of quotes: from one start, from several, or just to evaluate."""

import dataclasses
import operator
from typing import ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting import objective
from calibration.fitting.objective import Rules
from calibration.fitting.optimiser import Optimizer, Outcome, Patience
from calibration.fitting.vector import model_at, slots_of
from jaxopt_pricing.toolkit import known_units, side_by_side

_STARTS = 8
# A trial need only find its valley. The floor of the thinned chain's is not where the whole chain's is.
_TRIAL = Patience(8, 3e-4)


class Run(NamedTuple):
    parameters: np.ndarray
    loss: float
    vol: np.ndarray  # the model's, for each quote
    jacobian: np.ndarray  # (quotes, parameters)
    steps: int
    converged: bool

    @staticmethod
    def of(outcome: Outcome, slots: np.ndarray) -> "Run":
        best, (parameters, vol, jacobian), steps, converged = jax.device_get(outcome)
        rows = jacobian.reshape(len(parameters), -1)[:, slots].T
        return Run(parameters, float(best.value), vol.ravel()[slots], rows, int(steps), bool(converged))


@dataclasses.dataclass(frozen=True)
class Fitter:
    template: jp.Model
    rules: Rules
    chosen: "Optimizer | None"  # in place of the default optimiser
    max_steps: int
    capacity: int
    is_trial: bool = dataclasses.field(default=False, kw_only=True)

    # Whether a penalty, and not only the quotes, holds the parameters in place.
    is_penalised: ClassVar[bool] = False

    @property
    def patience(self) -> Patience:
        return _TRIAL if self.is_trial and not self.chosen else Patience(500 if self.chosen else 15, 1e-9)

    @property
    def least_quotes(self) -> int:
        return max(int((self.rules.upper > self.rules.lower).sum()), 1)

    def model(self, parameters: np.ndarray) -> jp.Model:
        model = model_at(self.template, np.clip(parameters, self.rules.lower, self.rules.upper))
        with known_units():
            return dataclasses.replace(model)  # type: ignore[type-var]

    def inside(self, start: np.ndarray) -> np.ndarray:
        """`start`, clear of the bounds, where the sigmoid would be too flat to move."""
        margin = 1e-6 * (self.rules.upper - self.rules.lower)
        return np.clip(start, self.rules.lower + margin, self.rules.upper - margin)

    def run(self, quotes: pd.DataFrame, start: np.ndarray, max_steps: int | None = None) -> Run:
        start = start if max_steps == 1 else self.inside(start)
        targets, slots = objective.pack(quotes, self.capacity)
        steps = min(max_steps or self.max_steps, self.max_steps)
        return Run.of(
            objective.solve(self.chosen, self.template, targets, self.rules, start, steps, self.patience), slots
        )

    def run_across_devices(self, chains: list[pd.DataFrame], start: np.ndarray) -> list[Run]:
        """`run` on each of the tables, one for each device."""
        packed = [objective.pack(quotes, self.capacity) for quotes in chains]
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *(targets for targets, _ in packed))
        shared = self.template, self.rules, self.inside(start), self.max_steps, self.patience
        outcomes = jax.device_get(objective.solve_across_devices(self.chosen, stacked, shared))
        return [Run.of(jax.tree.map(operator.itemgetter(i), outcomes), slots) for i, (_, slots) in enumerate(packed)]

    def evaluate(self, quotes: pd.DataFrame, parameters: np.ndarray) -> Run:
        return self.run(quotes, parameters, max_steps=1)

    def final_vols(self, quotes: pd.DataFrame, run: Run, is_fitted: bool) -> np.ndarray:
        """The model's European vols. `is_fitted` says that these are the run's own quotes."""
        return (run if is_fitted else self.evaluate(quotes, run.parameters)).vol

    def error_terms(self, quotes: pd.DataFrame, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """The loss's slope and curvature in each quote's error."""
        error, weight = run.vol - quotes["target"].to_numpy(), (quotes["weight"] / quotes["weight"].sum()).to_numpy()
        _, slope, bend = objective.robust_terms(error, self.rules.loss, self.rules.loss_scale, np)
        return weight * slope * error, weight * bend

    def belief(self, quotes: pd.DataFrame, run: Run) -> np.ndarray:
        """The curvature in the parameters of whatever the loss holds besides the quotes."""
        return np.diag(self.rules.prior_precision)

    def search(self, quotes: pd.DataFrame) -> Run:
        """Try several starts on a thinned chain, then polish the best few on the whole."""
        sample = _thinned(quotes)
        starts = self.starts(quotes)
        trials = dataclasses.replace(self, is_trial=True)._best_first(sample, list(starts), self.max_steps // 3 + 2)
        # Trials that stopped on their way along one valley differ by more than those that reached its floor.
        distinct = [
            run
            for run, better in zip(trials, [None, *trials], strict=False)
            if not better or run.loss > (1.001 if run.converged else 1.02) * better.loss
        ]
        finalists = [run for run in distinct[:3] if run.loss <= 1.5 * trials[0].loss]
        return self._best_first(quotes, [run.parameters for run in finalists], self.max_steps)[0]

    def _best_first(self, quotes: pd.DataFrame, starts: list[np.ndarray], max_steps: int) -> list[Run]:
        # One run's arrays are too small to keep a second core busy, so the starts run side by side.
        return sorted(side_by_side(lambda start: self.run(quotes, start, max_steps), starts), key=lambda run: run.loss)

    def starts(self, quotes: pd.DataFrame) -> np.ndarray:
        """A Latin hypercube over the typical ranges, its centre first, at the chain's own level of vol."""
        slots = slots_of(self.template)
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
        width = self.rules.upper - self.rules.lower
        outside = (starts <= self.rules.lower) | (starts >= self.rules.upper)
        return np.where(outside, self.rules.lower + np.minimum(width, high - low) * shares, starts)


def _thinned(quotes: pd.DataFrame) -> pd.DataFrame:
    """One block's worth of quotes, spread over the expiries and strikes as the whole chain's are."""
    expiries = np.unique(quotes["expiry"])
    if len(expiries) > objective.ROWS:
        expiries = expiries[np.linspace(0, len(expiries) - 1, objective.ROWS).round().astype(int)]
    slices = [quotes[quotes["expiry"] == expiry].sort_values("moneyness") for expiry in expiries]
    return pd.concat(
        rows.iloc[np.unique(np.linspace(0, len(rows) - 1, objective.WIDTH).round().astype(int))] for rows in slices
    )
