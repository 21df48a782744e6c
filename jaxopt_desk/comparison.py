"""Error against time for every American method."""

import itertools
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.results.names import name_key
from jaxopt_desk.portfolio import inputs_of
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import ignoring

FAMILIES: dict[str, dict[str, Any]] = {
    "integral equation": {
        "AndersenLake fast": jp.AndersenLake("fast"),
        "AndersenLake accurate": jp.AndersenLake("accurate"),
        "KimIntegral": jp.KimIntegral(),
    },
    "approximation": {
        "BaroneAdesiWhaley": jp.BaroneAdesiWhaley(),
        "GeskeJohnson": jp.GeskeJohnson(),
        "BunchJohnson 2": jp.BunchJohnson(2),
        "BunchJohnson 3": jp.BunchJohnson(3),
        **{f"BroadieDetemple {variant}": jp.BroadieDetemple(variant) for variant in ("lower", "upper", "lba", "luba")},
    },
    "lattice": {
        "Binomial CRR": jp.Binomial(),
        "Binomial BBS": jp.Binomial(smooth=True),
        "Binomial BBSR": jp.Binomial(extrapolate=True),
        "AcceleratedBinomial": jp.AcceleratedBinomial(),
        "AcceleratedBinomial CCS": jp.AcceleratedBinomial(extrapolation="chang-chung-stapleton"),
        "FiniteDifference": jp.FiniteDifference(),
        "FourierGrid": jp.FourierGrid(),
    },
    "simulation": {
        "LongstaffSchwartz": jp.LongstaffSchwartz(10_000),
        "ImportanceSampling": jp.ImportanceSampling(4_000),
        "StochasticMesh": jp.StochasticMesh(256, meshes=8),
        "RandomTree": jp.RandomTree(20, trees=32),
        "Bundling": jp.Bundling(4_000),
        "ExerciseAtBoundary": jp.ExerciseAtBoundary(paths=4_000),
    },
}
_TREE_DATES = 3  # a random tree prices no American option, so a Bermudan stands in for it


def thesis_puts() -> pd.DataFrame:
    """The 81 puts on which Bozoudis compares the methods."""
    grid = {
        "expiry": (0.5, 1.0, 3.0),
        "rate": (0.03, 0.05, 0.07),
        "dividend_yield": (0.0, 0.01, 0.02),
        "vol": (0.3, 0.4, 0.6),
    }
    return pd.DataFrame(itertools.product(*grid.values()), columns=list(grid)).assign(
        spot=40.0, strike=45.0, kind="put", exercise="american"
    )


def chosen_methods(names: list[str]) -> dict[str, Any]:
    """The methods whose name or family starts with one of `names`, or all of them."""
    found: dict[str, Any] = {}
    for wanted in names or [""]:
        matches = {
            name: method
            for family, members in FAMILIES.items()
            for name, method in members.items()
            if name_key(name).startswith(name_key(wanted)) or name_key(family).startswith(name_key(wanted))
        }
        if not matches:
            known = dict.fromkeys([*FAMILIES, *(name.split()[0] for members in FAMILIES.values() for name in members)])
            raise InputError(f"There is no method called {wanted!r} to compare. Choose from {', '.join(known)}.")
        found |= matches
    return found


def compare(
    options: pd.DataFrame, market: jp.Market, model: Any, methods: Mapping[str, Any], progress: Callable[[str], Any]
) -> pd.DataFrame:
    """A row for each method: its errors against a far finer solve, its seconds for each option, or why it refused."""
    option, market, model = inputs_of(options, market, model)
    progress("Pricing the reference")
    exact, rows, key = _reference(option, market, model), [], jax.random.key(0)
    for name, method in methods.items():
        progress(f"Running {name}")
        row: dict[str, Any] = {
            "method": name,
            "family": next(family for family, members in FAMILIES.items() if name in members),
        }
        tree_option = jp.Option(option.strike, option.expiry, option.kind, jp.Bermudan(_TREE_DATES))
        priced = tree_option if isinstance(method, jp.RandomTree) else option
        try:
            with ignoring(jp.AccuracyWarning):
                prices, first, seconds = _timed(jp.price, priced, market, model, method, key=key)
        except InputError as error:
            rows.append(row | {"note": str(error).split(" Methods that can")[0].split(": ")[-1]})
            continue
        errors = np.abs(prices - exact)[~np.isnan(prices)]
        notes = [f"{len(prices) - len(errors)} prices withheld"] * (len(errors) < len(prices)) + [
            f"{_TREE_DATES} dates"
        ] * (priced is tree_option)
        if errors.size:
            row |= {"rms_error": np.sqrt(np.mean(errors**2)), "max_error": errors.max()}
        rows.append(
            row
            | {
                "seconds_each": seconds / len(prices),
                "compile_seconds": max(first - seconds, 0),
                "note": ", ".join(notes),
            }
        )
    columns = ["method", "family", "rms_error", "max_error", "seconds_each", "compile_seconds", "note"]
    return pd.DataFrame(rows, columns=columns).sort_values("seconds_each", ignore_index=True)


def _reference(option: jp.Option, market: jp.Market, model: Any) -> np.ndarray:
    if not isinstance(model, jp.BlackScholes):
        return np.asarray(jp.price(option, market, model, jp.FourierGrid("accurate")))
    try:
        return np.asarray(jp.price(option, market, model, jp.KimIntegral(192)))
    except InputError:  # curves, cash dividends, straddles or two boundaries
        return np.asarray(jp.price(option, market, model, jp.FiniteDifference(3200, 1600)))


def _timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[np.ndarray, float, float]:
    """The result, the seconds of the first call, and the median of the later ones."""
    seconds: list[float] = []
    while len(seconds) < 2 or sum(seconds[1:]) < 0.2:
        start = time.perf_counter()
        result = np.asarray(function(*arguments, **keywords))
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], statistics.median(seconds[1:])
