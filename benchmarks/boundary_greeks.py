"""American Greeks up to the exercise boundary, judged by the pricing equation, which the grid's reading never uses."""

import warnings

import numpy as np

import jaxopt_pricing as jp
from benchmarks.timing import report

_SPOT, _DRAWS = 100.0, 200
# Of v0, kappa, theta, xi, the rate and the days to expiry. Each is drawn evenly in its logarithm.
_RANGES = (0.008, 0.2), (0.7, 6.0), (0.02, 0.12), (0.2, 1.3), (0.02, 0.08), (3.0, 900.0)


def residuals(model: jp.Heston, rate: float, expiry: float) -> np.ndarray:
    """For those of 250 puts that are held, the equation's residual, as a share of its largest second-order term."""
    v0, kappa, theta, xi, rho, vol = model.v0, model.kappa, model.theta, model.xi, model.rho, np.sqrt(model.v0)
    puts = jp.Option(_SPOT * np.exp(vol * np.sqrt(expiry) * np.linspace(-1, 3, 250)), expiry, "put", "american")
    found = jp.greeks(puts, jp.Market(_SPOT, rate), jp.Bates(v0, kappa, theta, xi, rho, 0.0, 0.0, 0.1))
    second_order = [
        v0 * _SPOT**2 * found.gamma / 2,
        rho * xi * vol * _SPOT * found.vanna / 2,
        xi**2 * (found.volga - found.vega / vol) / 8,
    ]
    rest = found.theta + rate * (_SPOT * found.delta - found.price) + kappa * (theta - v0) * found.vega / (2 * vol)
    largest = max(abs(term).max() for term in second_order)
    return np.asarray((rest + sum(second_order)) / largest)[np.asarray(found.gamma != 0)]


def worst_residual(model: jp.Heston, rate: float, expiry: float) -> tuple[float, float]:
    """And the share of those puts that have a Greek withheld."""
    with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):
        found = residuals(model, rate, expiry)
    return np.nanmax(abs(found)), np.isnan(found).mean()


def run() -> None:
    random, ladders = np.random.default_rng(0), []
    for _ in range(_DRAWS):
        v0, kappa, theta, xi, rate, days = np.exp(random.uniform(*np.log(_RANGES).T)).tolist()
        ladders.append(worst_residual(jp.Heston(v0, kappa, theta, xi, random.uniform(-0.85, 0.0)), rate, days / 365))
    worst, withheld = np.transpose(ladders)
    report(
        f"The worst residual on each of {_DRAWS} ladders",
        median=f"{np.median(worst):.2%}",
        over_1_percent=str((worst > 0.01).sum()),
        largest=f"{worst.max():.1%}",
        ladders_with_a_nan=str((withheld > 0).sum()),
        puts_with_a_nan=f"{withheld.mean():.2%}",
    )
