"""Inputs that several test files share."""

import contextlib
import json
import threading
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_pricing as jp
from benchmarks import quantlib_peer
from jaxopt_pricing.batches import device, programs

BATES, MARKET = quantlib_peer.EXAMPLE_BATES, quantlib_peer.EXAMPLE_MARKET
ROOT = Path(__file__).parent.parent
MODELS = {
    "BlackScholes": jp.BlackScholes(0.25),
    "Merton": jp.Merton(0.2, 0.5, -0.1, 0.15),
    "Heston": jp.Heston(0.04, 1.5, 0.06, 0.9, -0.7),
    "Bates": BATES,
    "VarianceGamma": jp.VarianceGamma(0.2, -0.15, 0.2),
}
# The put on which Bozoudis shows every method.
THESIS_PUT = jp.Option(45.0, 3.0, "put", "american"), jp.Market(40.0, 0.07), jp.BlackScholes(0.3)
THESIS_PUT_VALUE = 7.976368

KEY = jax.random.key(0)


def reference_cases(group):
    lines = [
        line
        for name in ("reference", "market", "exotic")
        for line in (ROOT / f"tests/data/{name}_prices.jsonl").read_text().splitlines()
    ]
    cases = [case for case in map(json.loads, lines) if case["group"] == group]
    assert cases
    return cases


def inputs_of(case):
    option, market, parameters = (dict(case[part]) for part in ("option", "market", "parameters"))
    if isinstance(option.get("exercise"), dict):
        option["exercise"] = jp.Bermudan(**option["exercise"])
    if market.get("dividends"):
        market["dividends"] = jp.Dividends(**market["dividends"])
    if parameters.get("moves"):
        parameters["moves"] = jp.Moves(**parameters["moves"])
    with warnings.catch_warnings(action="ignore", category=jp.UnitWarning):
        return (
            getattr(jp, case.get("contract", "Option"))(**option),
            jp.Market(**market),
            getattr(jp, case["model"])(**parameters),
        )


def reference_batches(group):
    """The group's reference prices as (option, market, model, prices, tolerances), batched where they can be."""
    batches = {}
    for case in reference_cases(group):
        layout = json.dumps([case["model"], case["option"]["exercise"], case["market"].get("dividends")])
        batches.setdefault(layout, []).append(case)
    for layout, cases in batches.items():
        model, exercise, dividends = json.loads(layout)

        def columns(part, *names, cases=cases):
            return [np.array([case[part].get(name, 0.0) for case in cases]) for name in names]

        yield (
            jp.Option(
                *columns("option", "strike", "expiry", "kind"),
                exercise if isinstance(exercise, str) else jp.Bermudan(**exercise),
            ),
            jp.Market(*columns("market", "spot", "rate", "dividend_yield"), dividends and jp.Dividends(**dividends)),
            getattr(jp, model)(*columns("parameters", *getattr(jp, model).__match_args__)),
            *(np.array([case[name] for case in cases]) for name in ("price", "tolerance")),
        )


def real_chain(pattern):
    found = sorted((ROOT.parent / "shared" / "chains").glob(pattern))
    if not found:
        pytest.skip(f"Real chains may not be redistributed, and ../shared/chains/{pattern} is absent.")
    return found[0]


def real_days(*days):
    """The files of these days of SPX in 2019, each given as its month and day."""
    if not (folder := ROOT.parent / "shared/series/spx_2019").is_dir():
        pytest.skip("Real chains may not be redistributed, and ../shared/series is absent.")
    return [folder / f"SPX_2019{day}.csv.gz" for day in days]


def assert_within(found, expected, tolerance):
    error = np.abs(np.asarray(found) - np.asarray(expected))
    assert np.all(error <= tolerance), f"{np.max(error / tolerance):.3g} tolerances off: {found} against {expected}"


def differenced_greeks(option, market, model, method=None, step=1e-3, **own_sizes):
    """Greeks by central differences of prices, with every bump in one batch. `step` is relative for the spot."""
    names = ["spot", "time", "rate", "yield", "vol", *(f"model.{name}" for name in model.parameters)]
    corners = [{}, *({name: sign} for name in names for sign in (1, -1))]
    corners += [{"spot": a, name: b} for name in ("vol", "time") for a in (1, -1) for b in (1, -1)]
    shape = (
        -1,
        *[1] * len(np.broadcast_shapes(np.shape(option.strike), np.shape(option.sign), np.shape(option.expiry))),
    )
    sizes = {name: step * (4 * market.spot if name == "spot" else 1) for name in names} | own_sizes
    bump = {name: sizes[name] * np.reshape([corner.get(name, 0) for corner in corners], shape) for name in names}
    bumped = type(model)(**{name: value + bump[f"model.{name}"] for name, value in model.parameters.items()})
    prices = jp.price(
        jp.Option(option.strike, option.expiry - bump["time"], option.kind, option.exercise),
        jp.Market(market.spot + bump["spot"], market.rate + bump["rate"], market.dividend_yield + bump["yield"]),
        bumped.with_vol_shift(bump["vol"]),
        method,
    )

    def at(**corner):
        return np.asarray(prices)[corners.index(corner)]

    def first(name):
        return (at(**{name: 1}) - at(**{name: -1})) / (2 * sizes[name])

    def second(name):
        return (at(**{name: 1}) - 2 * at() + at(**{name: -1})) / sizes[name] ** 2

    def mixed(name):
        return sum(a * b * at(**{"spot": a, name: b}) for a in (1, -1) for b in (1, -1)) / (
            4 * sizes["spot"] * sizes[name]
        )

    found = {
        "price": at(),
        "gamma": second("spot"),
        "volga": second("vol"),
        "vanna": mixed("vol"),
        "charm": mixed("time"),
    }
    found |= {
        greek: first(name)
        for greek, name in zip(["delta", "theta", "rho", "dividend_rho", "vega"], names, strict=False)
    }
    return found | {name: first(name) for name in names[5:]}


def by_name(greeks):
    found = {name: value for name, value in greeks._asdict().items() if name not in ("model", "stderr")}
    return jax.device_get(found | {f"model.{name}": value for name, value in greeks.model.parameters.items()})


def assert_greeks_agree(greeks, expected, tolerance, cross_tolerance=None):
    """Each Greek within `tolerance` of its size, where a Greek that passes through zero counts as a tenth its peak."""
    for name, value in by_name(greeks).items():
        size = np.maximum(np.abs(expected[name]), 0.1 * np.abs(expected[name]).max())
        allowed = cross_tolerance if cross_tolerance and name in ("vanna", "volga", "charm") else tolerance
        assert np.all(np.abs(value - expected[name]) <= allowed * size + 1e-9), (name, value, expected[name])


@contextlib.contextmanager
def count_compilations():
    """A list that grows by one for each program that JAX compiles, or loads from its cache."""
    compiled = []

    def note(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@contextlib.contextmanager
def all_compiled_ahead_is_used():
    ahead, used, find = set(), set(), programs.Program._executable

    def noted(program, *arguments):
        executable, leaves = find(program, *arguments)
        (ahead if "background" in threading.current_thread().name else used).add(id(executable))
        return executable, leaves

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs.Program, "_executable", noted)
        patch.setattr(device, "cores", lambda: 2)
        yield
    assert ahead and ahead <= used


def value_of(case):
    """The price or the Greek that a reference case names."""
    method, quantity = dict(case.get("method", {})), case.get("quantity", "price")
    method = getattr(jp, method.pop("name"))(**method) if method else None
    if quantity == "price":
        return jp.price(*inputs_of(case), method, key=KEY)
    return getattr(jp.greeks(*inputs_of(case), method, only=("delta", "gamma", "theta")), quantity)


def slow_but(cases, *quick):
    """The `cases`, by name, as a test's parameters. Those that are not named are slow."""
    return [pytest.param(case, id=name, marks=[pytest.mark.slow] * (name not in quick)) for name, case in cases.items()]
