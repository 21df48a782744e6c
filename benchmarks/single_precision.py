"""Each method's error in float32, which TPUs need, beside its error in float64. The tests use these cases too."""

import jax
import numpy as np

import jaxopt_pricing as jp
from benchmarks.quantlib_peer import EXAMPLE_BATES as BATES
from benchmarks.quantlib_peer import EXAMPLE_MARKET as MARKET
from benchmarks.timing import report

MODEL = jp.BlackScholes(0.25)
EUROPEAN, AMERICAN, BERMUDAN = (
    jp.Option(np.array([80.0, 100.0, 115.0]), 1.0, "put", style) for style in ("european", "american", jp.Bermudan(3))
)
# The option, the market, the model, the method, and the error that the tests allow in float32.
CASES = {
    method.name: (option, MARKET, model, method, tolerance)
    for option, model, method, tolerance in [
        (EUROPEAN, MODEL, jp.ClosedForm(), 1e-4),
        (EUROPEAN, BATES, jp.Fourier(), 3e-4),
        (EUROPEAN, BATES, jp.GaussKronrod(), 3e-4),
        (AMERICAN, MODEL, jp.AndersenLake(), 2e-4),
        (AMERICAN, MODEL, jp.Binomial(), 0.01),
        (AMERICAN, MODEL, jp.FiniteDifference(), 0.005),
        (AMERICAN, BATES, jp.FourierGrid(), 0.003),
        (AMERICAN, MODEL, jp.KimIntegral(), 2e-4),
        (AMERICAN, MODEL, jp.BaroneAdesiWhaley(), 0.1),
        (AMERICAN, MODEL, jp.GeskeJohnson(), 0.1),
        (AMERICAN, MODEL, jp.BunchJohnson(), 0.15),
        (AMERICAN, MODEL, jp.BroadieDetemple(), 0.02),
        (AMERICAN, MODEL, jp.AcceleratedBinomial(), 0.1),
        (EUROPEAN, BATES, jp.MonteCarlo(), 0.1),
        (AMERICAN, MODEL, jp.LongstaffSchwartz(20_000), 0.01),
        (BERMUDAN, MODEL, jp.ImportanceSampling(), 0.02),
        (BERMUDAN, MODEL, jp.StochasticMesh(), 0.02),
        (BERMUDAN, MODEL, jp.RandomTree(), 0.03),
        (BERMUDAN, MODEL, jp.Bundling(), 0.02),
        (AMERICAN, MODEL, jp.ExerciseAtBoundary(paths=20_000), 0.02),
    ]
}
HESTON, STRIKES = jp.Heston(0.04, 2.0, 0.05, 0.6, -0.7), EUROPEAN.strike
DIGITAL, BARRIER = (
    jp.DigitalOption(STRIKES, 1.0, "put"),
    jp.BarrierOption(STRIKES, 1.0, "call", 75.0, "down-and-out", 1.0),
)
GEOMETRIC, ARITHMETIC = (jp.AsianOption(STRIKES, 1.0, "call", 12, average) for average in ("geometric", "arithmetic"))
LOOKBACK = jp.PathOption(lambda spots: spots.max() - spots[-1], [0.25, 0.5, 0.75, 1.0])
CASES |= {
    f"{name}, {method.name}": (option, MARKET, model, method, tolerance)
    for name, option, model, method, tolerance in [
        ("digital", DIGITAL, MODEL, jp.ClosedForm(), 1e-5),
        ("digital", DIGITAL, HESTON, jp.Fourier(), 1e-4),
        ("barrier", BARRIER, MODEL, jp.ClosedForm(), 2e-4),
        ("barrier", BARRIER, BATES, jp.FourierGrid(), 0.01),
        ("barrier", BARRIER, MODEL, jp.MonteCarlo(), 0.1),
        ("geometric Asian", GEOMETRIC, MODEL, jp.ClosedForm(), 1e-4),
        ("geometric Asian", GEOMETRIC, HESTON, jp.Fourier(), 3e-4),
        ("arithmetic Asian", ARITHMETIC, MODEL, jp.MonteCarlo(), 0.01),
        ("lookback", LOOKBACK, MODEL, jp.MonteCarlo(), 0.1),
    ]
}
BASKET = jp.BasketOption(STRIKES, 1.0, "put", "geometric"), jp.Market([95, 105], 0.04), jp.MultiBlackScholes([0.2, 0.3])
CASES["basket, MonteCarlo"] = *BASKET, jp.MonteCarlo(control=False), 0.1


def exact_price(option: jp.Option, market: jp.Market, model: jp.Model) -> np.ndarray:
    return np.asarray(jp.price(option, market, model, key=jax.random.key(0)))


def run() -> None:
    for name, (option, market, model, method, _) in CASES.items():
        exact, errors = exact_price(option, market, model), {}
        for label, is_double in [("float64", True), ("float32", False)]:
            with jax.enable_x64(is_double):
                found = np.asarray(jp.price(option, market, model, method, key=jax.random.key(0)))
            errors[label] = f"{abs(found - exact).max():.0e}"
        report(f"{name}, worst difference from the default method in float64", **errors)
