"""Flags that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

MARKET, FILE = "The market", "Reading the file"


def flag(help: str, panel: str | None = None, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=panel, metavar=metavar, show_default=False)


Json = Annotated[bool, flag("Print JSON, and nothing else.", None, "--json")]
Spot = Annotated[float | None, flag("The underlying's price.", MARKET)]
Rate = Annotated[str | None, flag("The continuously compounded rate, as in 0.05 or 5%.", MARKET, metavar="NUMBER")]
Yield = Annotated[str | None, flag("The dividend yield, borrow fee or foreign rate.", MARKET, metavar="NUMBER")]
Dividend = Annotated[
    list[str] | None,
    flag(
        "A cash dividend, as in 2025-03-21:1.5 or 40d:1.5. Repeat it for more. A fit implies a missing amount.",
        MARKET,
        metavar="WHEN[:AMOUNT]",
    ),
]
Carry = Annotated[
    Path | None, flag("Known dividends and events: underlying, date, kind, amount.", MARKET, metavar="FILE")
]
Future = Annotated[
    bool, flag("The underlying is a future. Its price may follow, in place of --spot.", MARKET, "--future")
]
QuoteDate = Annotated[
    str | None,
    flag("The quote date: picks one of several, or supplies it. With a time, it overrules the file.", MARKET),
]
Stickiness = Annotated[
    float, flag("How the smile moves with the spot, for market Greeks. The default is 1, sticky strike.", MARKET)
]
ModelGreeks = Annotated[bool, flag("From a fit, give the model's own Greeks too.", None, "--model-greeks")]
Mixing = Annotated[float | None, flag("Price exotics under local-stochastic vol: 0 is local vol, and 1 the fit.")]
Exercise = Annotated[str | None, flag("Overrule the file's style.", MARKET, metavar="european|american")]
Underlying = Annotated[
    str | None, flag("Picks one of several tickers, or supplies it. calibrate takes all too.", FILE, metavar="TICKER")
]
Kind = Annotated[str | None, flag("For a file that does not say.", FILE, metavar="call|put")]
Expiry = Annotated[str | None, flag("The expiry date, for a file that has none.", FILE)]
Columns = Annotated[
    list[str] | None, flag("Name a column, as in strike=K,expiry=Maturity.", FILE, metavar="MEANING=HEADER")
]
Decimal = Annotated[str | None, flag("The decimal mark.", FILE, metavar="point|comma")]
DateOrder = Annotated[str | None, flag("Day first or month first.", FILE, metavar="dmy|mdy")]
VolUnit = Annotated[str | None, flag("How the file's vols are written.", FILE, metavar="percent|decimal")]
RateUnit = Annotated[str | None, flag("How its rates and yields are written.", FILE, metavar="percent|decimal")]
ExpiryUnit = Annotated[str | None, flag("What a bare number of an expiry counts.", FILE, metavar="days|years")]
DeltaConvention = Annotated[
    str | None, flag("For vols by delta.", FILE, metavar="spot|forward|spot-premium|forward-premium")
]


def with_optional_values(arguments: list[str]) -> list[str]:
    """`--future 70` as `--future --spot 70`, and `read FILE --csv OUT` likewise: the parser has no optional values."""
    found: list[str] = []
    for argument in arguments:
        if argument.startswith("--future="):
            found += ["--future", "--spot", argument.partition("=")[2]]
            continue
        if found[-1:] == ["--future"] and re.fullmatch(r"[\d.]+", argument):
            found.append("--spot")
        elif found[:1] + found[-1:] == ["read", "--csv"] and not (found[1].startswith("-") or argument.startswith("-")):
            found.append("--out")
        found.append(argument)
    return found
