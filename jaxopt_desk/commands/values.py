"""The values of flags, parsed."""

import glob
import math
import re
from pathlib import Path
from typing import Any

from calibration.readers.cells import Format
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains


def items(values: list[str] | None) -> list[str]:
    """A flag's values, whether it was repeated or they were joined by commas."""
    return [item.strip() for value in values or [] for item in value.split(",") if item.strip()]


def expanded(paths: list[Path]) -> list[Path]:
    """The files that match any wildcards, which Windows leaves to us. A name that exists or matches nothing stays."""
    matches = [[] if Path(path).exists() else sorted(glob.glob(str(path))) for path in paths]
    return [Path(match) for path, found in zip(paths, matches, strict=True) for match in found or [str(path)]]


def pairs(name: str, values: list[str] | None) -> dict[str, str]:
    # A comma starts a new pair only before a name and an equals sign, so a header may hold commas.
    found = [part.partition("=") for value in values or [] for part in re.split(r",(?=\s*[\w.\[\]]+\s*=)", value)]
    for key, sign, value in found:
        if not (key.strip() and sign and value.strip()):
            raise InputError(f"{name} takes NAME=VALUE, not {key + sign + value!r}.")
    return {key.strip(): value.strip() for key, _, value in found}


def number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name} needs a number, not {text!r}.") from None


def share(name: str, text: str | None, domain: domains.Domain) -> float | None:
    """A decimal or a percentage. A large bare number was likelier meant in percent, and is refused."""
    if text is None:
        return None
    if text.strip().endswith("%"):
        return number(name, text.strip()[:-1]) / 100
    if domain.usual < abs(value := number(name, text)) < math.inf:
        raise InputError(f"{domain.unit_message(name, value)} If not, write {100 * value:g}%.")
    return value


def interval(name: str, text: str | None) -> tuple[float | None, float | None] | None:
    if text is None:
        return None
    low, colon, high = text.partition(":")
    if not colon:
        raise InputError(f"{name} takes LOW:HIGH, and either end may be left out. It got {text!r}.")
    return (number(name, low) if low else None), (number(name, high) if high else None)


def dividends(values: list[str] | None) -> list[tuple[str, float | None]] | None:
    paid = []
    for item in items(values):
        # The colon of a time of day does not start an amount.
        when, amount = re.fullmatch(r"(.*?(?:[ T]\d\d?:\d\d)?)(?:[:=]([^:=]*))?", item, re.S).groups()  # type: ignore[union-attr]
        paid.append((when, number("--dividend", amount) if amount else None))
    return paid or None


def market_of(given: Any) -> dict[str, float | None]:
    rates = {"rate": "--rate", "dividend_yield": "--dividend-yield"}
    return {"spot": getattr(given, "spot", None)} | {
        name: share(flag, getattr(given, name), domains.RATE) for name, flag in rates.items()
    }


def format_of(given: Any) -> Format:
    stated = {name: getattr(given, name, None) for name in Format.__annotations__}
    return Format(**stated | {"columns": pairs("--columns", given.columns)})  # type: ignore[arg-type]


def reading_of(given: Any) -> dict[str, Any]:
    """The keywords of `read_chain`."""
    names = "date", "exercise", "expiry", "future", "underlying", "kind"
    plain = {name: getattr(given, name, None) for name in names}
    return plain | vars(format_of(given)) | market_of(given) | {"dividends": dividends(given.dividend)}
