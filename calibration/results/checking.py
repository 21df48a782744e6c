"""A `fit.json` that has been edited by hand: each key's type, and the units that can be told."""

import datetime as dt
import json
from collections.abc import Callable
from typing import Any

from calibration.readers.venues import VENUES
from jaxopt_pricing import InputError


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _is_time(value: Any) -> bool:
    try:
        return value is None or dt.datetime.fromisoformat(value).tzinfo is None
    except (TypeError, ValueError):
        return False


def _are_pillars(value: Any) -> bool:
    def is_one(each: Any) -> bool:
        return type(each) is list and len(each) == 3 and all(map(_is_number, each)) and each[0] > 0 <= each[1]

    return type(value) is list and 0 < len(value) <= 16 and all(map(is_one, value))


def _within(low: float, high: float, may_be_null: bool = False) -> Callable[[Any], bool]:
    return lambda value: (value is None and may_be_null) or (_is_number(value) and low <= value <= high)


Rule = tuple[Callable[[Any], bool], str]
_FLAG: Rule = lambda value: type(value) is bool, "true or false, with no quotation marks"
_TEXT: Rule = lambda value: type(value) is str, "text"
_LIST: Rule = lambda value: type(value) is list, "a list"
_OBJECT: Rule = lambda value: type(value) is dict, "an object"
_TIME: Rule = _is_time, "a time on the exchange's clock, such as 2025-01-15T16:00:00, or null"
_YEARS: Rule = _within(0, 100), "a number of years"
_POSITIVE: Rule = _within(1e-300, 1e300), "a positive number"
_SHARE: Rule = _within(0, 1, True), "a decimal from 0 to 1, or null"
_NUMBER: Rule = _is_number, "a number"
_RATE: Rule = lambda value: type(value) is dict or _within(-1, 1)(value), "a curve, or a decimal such as 0.04 for 4%"
# A star stands for each entry of a list. A key that is absent is reported where it is needed.
_RULES: dict[str, Rule] = {
    **dict.fromkeys(
        ["model", "source", "rate_source", "underlying", "notes.*", "warnings.*", "prior_decided.*", "fixed.*"], _TEXT
    ),
    **dict.fromkeys(["converged", "market.future", "moves.*.is_event"], _FLAG),
    **dict.fromkeys(["parameters", "market", "quotes", "standard_errors"], _OBJECT),
    **dict.fromkeys(["notes", "warnings", "dividends", "moves", "early_calls", "correlations"], _LIST),
    **dict.fromkeys(["quote_time", "expiries.*.settlement"], _TIME),
    **dict.fromkeys(["expiries.*.expiry", "dividends.*.time", "moves.*.time", "market.dividends.times.*"], _YEARS),
    **dict.fromkeys(["parameters.times.*", "market.rate.times.*", "market.dividend_yield.times.*"], _YEARS),
    **dict.fromkeys(["spot", "expiries.*.forward", "expiries.*.discount"], _POSITIVE),
    **dict.fromkeys(["inside_spread", "liquid_inside_spread"], _SHARE),
    **dict.fromkeys(["market.rate", "market.dividend_yield", "market.rate.rates.*"], _RATE),
    **dict.fromkeys(["market.dividend_yield.rates.*", "dividends.*.amount", "steps"], _NUMBER),
    **dict.fromkeys(["parameters.vol", "parameters.sigma"], (_within(0, 12), "a decimal, such as 0.2 for 20%")),
    "pillars.*": (_are_pillars, "a list of 1 to 16 pillars, each a positive moneyness, a weight and an error"),
    **dict.fromkeys(["pillars", "fixed"], (lambda value: value is None or type(value) is list, "a list, or null")),
    "rmse_vol": (_within(0, 1e3, True), "a decimal"),
    "exercise": (lambda value: value in ("european", "american"), '"european" or "american"'),
    "venue": (lambda value: type(value) is str and value in VENUES, f"one of {', '.join(map(repr, VENUES))}"),
    "expiries": (lambda value: type(value) is list and bool(value), "a list with an entry for each expiry"),
}


def check_keys(name: str, saved: dict[str, Any]) -> None:
    def visit(value: Any, pattern: str, label: str) -> None:
        is_valid, wanted = _RULES.get(pattern, (lambda value: True, ""))
        if pattern.startswith("parameters.") and type(value) is bool or not is_valid(value):
            raise InputError(
                f'In {name}, "{label}" is {json.dumps(value)[:40]}, but it must be {wanted or "a number"}.'
            )
        if type(value) is dict:
            for key, item in value.items():
                visit(item, f"{pattern}.{key}".lstrip("."), f"{label}.{key}".lstrip("."))
        elif type(value) is list:
            for place, item in enumerate(value):
                visit(item, f"{pattern}.*", f"{label}[{place}]")

    visit(saved, "", "")
    if saved.get("pillars") and len(saved["pillars"]) != len(saved.get("expiries", saved["pillars"])):
        raise InputError(f'In {name}, "pillars" must have an entry for each of the "expiries", or be null.')
