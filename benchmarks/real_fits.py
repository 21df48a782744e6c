"""The American grid's error on Bates parameters that real chains give."""

import warnings

import jax
import numpy as np

import jaxopt_pricing as jp
from benchmarks.quantlib_peer import EXAMPLE_MARKET as MARKET
from benchmarks.timing import report

# Rounded fits to the real chains.
FITTED = {
    "SPX 2011-01-24": [0.021, 3.6, 0.058, 1.0, -0.714, 0.0074, -1.5, 1.1],
    "SPX 2020": [0.46, 2.8, 0.0099, 2.8, -0.847, 0.6, -0.21, 0.25],
    "SPX 2026": [0.033, 0.01, 4.4, 1.8, -0.999, 8.5, -0.056, 0.013],
    "SPX 2011-01-03": [0.0072, 3.6, 0.072, 1.7, -0.999, 40.0, -0.0032, 0.018],
    "DAX": [0.14, 9.2, 0.037, 1.0, -0.525, 0.21, -0.3, 0.29],
    "SPY": [0.013, 0.15, 1.4, 0.92, -0.665, 0.041, -0.31, 0.3],
    "AAPL": [0.053, 0.74, 0.07, 0.29, -0.477, 0.057, -0.45, 0.57],
    "NVDA": [0.021, 57.0, 0.2, 4.6, -0.126, 0.11, -0.45, 0.62],
}
EXPIRIES = np.array([[1 / 365], [0.1], [1.0], [3.0]])
CHAIN = jp.Option(100 * np.exp(0.3 * np.sqrt(EXPIRIES) * np.linspace(-2, 1.5, 15)), EXPIRIES, "put", "american")
MONTHLY = jp.Option(100.0, 1.0, "put", jp.Bermudan(12))


def run() -> None:
    for name, parameters in FITTED.items():
        model = jp.Bates(*parameters)
        with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):
            found, finer = (
                np.asarray(jp.price(CHAIN, MARKET, model, jp.FourierGrid(each))) for each in ("standard", "accurate")
            )
        bounds = jp.estimate(MONTHLY, MARKET, model, jp.LongstaffSchwartz(upper_bound=True), key=jax.random.key(0))
        report(
            f"Bates as fitted to {name}",
            worst_difference_from_accurate=f"{np.nanmax(abs(found - finer)):.1e}",
            withheld=f"{np.isnan(found).sum()} of {found.size}",
            monthly_put=f"{jp.price(MONTHLY, MARKET, model):.4f}",
            least_squares=f"{bounds.lower:.4f} to {bounds.upper:.4f}",
        )
