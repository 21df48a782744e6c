"""Brandstätter (2012): the exercise boundary, read three ways from least-squares Monte Carlo, beside the exact one."""

import jax
import numpy as np

import jaxopt_pricing as jp

PUT = jp.Option(40.0, 1.0, "put", "american")
MARKET, MODEL = jp.Market(36.0, 0.06), jp.BlackScholes(0.2)


def main(paths: int = 100_000) -> dict[str, np.ndarray]:
    report = jp.exercise_report(PUT, MARKET, MODEL, jp.LongstaffSchwartz(paths), key=jax.random.key(0))
    columns = {
        "time": report.times,
        "exercised %": 100 * report.probability,
        "crossing": report.boundary,
        "mean crossing": report.mean_boundary,
        "highest spot": report.exercised_boundary,
        "exact": jp.exercise_boundary(PUT, MARKET, MODEL, report.times),
        "Barles": jp.exercise_boundary(PUT, MARKET, MODEL, report.times, jp.NearExpiry("barles")),
        "Kuske-Keller": jp.exercise_boundary(PUT, MARKET, MODEL, report.times, jp.NearExpiry("kuske-keller")),
    }
    print("".join(f"{name:>14}" for name in columns))
    for row in np.stack(list(columns.values()), axis=1)[[4, 14, 24, 34, 44, 47, 48]]:
        print("".join(f"{value:14.2f}" for value in row))
    print("With 50 dates, waiting costs more than with continuous exercise, so the simulated boundary lies higher.")
    return columns


if __name__ == "__main__":
    main()
