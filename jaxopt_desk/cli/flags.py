"""Flags that several commands share, and the parsing of their values."""

import math
import re
from typing import Annotated, Any

import typer

from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains

MARKET, FILE = "The market", "Reading the file"


def flag(help: str, panel: str | None = None, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=panel, metavar=metavar, show_default=False)


def annual(name: str, domain: domains.Domain, help: str, panel: str) -> Any:
    """A flag for a number that may be written in percent."""

    def parse(text: str) -> float:
        try:
            return share(name, text, domain)
        except InputError as error:  # the parser would replace a ValueError's message with its own
            raise FlagError(str(error)) from None

    return typer.Option(name, help=help, rich_help_panel=panel, metavar="NUMBER", show_default=False, parser=parse)


class FlagError(Exception):
    """An `InputError` on its way through the parser."""


Json = Annotated[bool, flag("Print JSON, and nothing else.", None, "--json")]
Spot = Annotated[float | None, flag("The underlying's price.", MARKET)]
Rate = Annotated[
    float | None, annual("--rate", domains.RATE, "The continuously compounded rate, as in 0.05 or 5%.", MARKET)
]
Yield = Annotated[
    float | None, annual("--dividend-yield", domains.RATE, "The dividend yield, borrow fee or foreign rate.", MARKET)
]
Dividend = Annotated[
    list[str] | None,
    flag(
        "A cash dividend, as in 2025-03-21:1.5 or 40d:1.5. Repeat it for more. A fit implies a missing amount.",
        MARKET,
        metavar="WHEN[:AMOUNT]",
    ),
]
Future = Annotated[
    bool, flag("The underlying is a future. Its price may follow, in place of --spot.", MARKET, "--future")
]
Columns = Annotated[
    list[str] | None, flag("Name a column, as in strike=K,expiry=Maturity.", FILE, metavar="MEANING=HEADER")
]
Decimal = Annotated[str | None, flag("The decimal mark.", FILE, metavar="point|comma")]
DateOrder = Annotated[str | None, flag("Day first or month first.", FILE, metavar="dmy|mdy")]
VolUnit = Annotated[str | None, flag("How the file's vols are written.", FILE, metavar="percent|decimal")]
RateUnit = Annotated[str | None, flag("How its rates and yields are written.", FILE, metavar="percent|decimal")]
ExpiryUnit = Annotated[str | None, flag("What a bare number of an expiry counts.", FILE, metavar="days|years")]


def items(values: list[str] | None) -> list[str]:
    """A flag's values, whether it was repeated or they were joined by commas."""
    return [item.strip() for value in values or [] for item in value.split(",") if item.strip()]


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


def share(name: str, text: str, domain: domains.Domain) -> float:
    """A decimal or a percentage. A large bare number was likelier meant in percent, and is refused."""
    if text.strip().endswith("%"):
        return number(name, text.strip()[:-1]) / 100
    if domain.usual < abs(value := number(name, text)) < math.inf:
        raise InputError(f"{domain.doubt(name, value)} If not, write {100 * value:g}%.")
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


def with_future_price(arguments: list[str]) -> list[str]:
    """`--future 70` as `--future --spot 70`, since the parser has no flags whose value is optional."""
    found: list[str] = []
    for argument in arguments:
        if argument.startswith("--future="):
            found += ["--future", "--spot", argument.partition("=")[2]]
        else:
            found += ["--spot"] * (found[-1:] == ["--future"] and bool(re.fullmatch(r"[\d.]+", argument))) + [argument]
    return found
