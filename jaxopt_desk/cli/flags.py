"""Groups of flags that several commands share. Each function is only a declaration."""

from pathlib import Path
from typing import Annotated, Any

import typer

MARKET, FILE, MODEL = "The market", "Reading the file", "The model"


def flag(help: str, panel: str | None = None, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=panel, metavar=metavar, show_default=False)


Json = Annotated[bool, flag("Print JSON, and nothing else.", None, "--json")]
Spot = Annotated[float | None, flag("The underlying's price.", MARKET)]
Parameter = Annotated[str | None, flag("", MODEL, metavar="NUMBER")]


def every_command(
    no_cache: Annotated[bool, flag("Go without the compiled code that is kept on disk.", None, "--no-cache")] = False,
) -> None: ...


def one_day(
    spot: Spot = None,
    date: Annotated[
        str | None,
        flag("The quote date: picks one of several, or supplies it. With a time, it overrules the file.", MARKET),
    ] = None,
    carry: Annotated[
        Path | None, flag("Known dividends and events: underlying, date, kind, amount.", MARKET, metavar="FILE")
    ] = None,
) -> None: ...


def rates(
    rate: Annotated[
        str | None, flag("The continuously compounded rate, as in 0.05 or 5%.", MARKET, metavar="NUMBER")
    ] = None,
    dividend_yield: Annotated[
        str | None, flag("The dividend yield, borrow fee or foreign rate.", MARKET, metavar="NUMBER")
    ] = None,
) -> None: ...


def payouts(
    dividend: Annotated[
        list[str] | None,
        flag(
            "A cash dividend, as in 2025-03-21:1.5 or 40d:1.5. Repeat it for more. A fit implies a missing amount.",
            MARKET,
            metavar="WHEN[:AMOUNT]",
        ),
    ] = None,
    future: Annotated[bool, flag("The underlying is a future, and --spot is its price.", MARKET, "--future")] = False,
) -> None: ...


def marking(
    stickiness: Annotated[
        float, flag("How the smile moves with the spot, for market Greeks. The default is 1, sticky strike.", MARKET)
    ] = 1.0,
    model_greeks: Annotated[bool, flag("From a fit, give the model's own Greeks too.", None, "--model-greeks")] = False,
    mixing: Annotated[
        float | None, flag("Price exotics under local-stochastic vol: 0 is local vol, and 1 the fit.")
    ] = None,
) -> None: ...


def chain(
    exercise: Annotated[str | None, flag("Overrule the file's style.", MARKET, metavar="european|american")] = None,
    underlying: Annotated[
        str | None,
        flag("Picks one of several tickers, or supplies it. calibrate takes all too.", FILE, metavar="TICKER"),
    ] = None,
    kind: Annotated[str | None, flag("For a file that does not say.", FILE, metavar="call|put")] = None,
    expiry: Annotated[str | None, flag("The expiry date, for a file that has none.", FILE)] = None,
    delta_convention: Annotated[
        str | None, flag("For vols by delta.", FILE, metavar="spot|forward|spot-premium|forward-premium")
    ] = None,
) -> None: ...


def table(
    columns: Annotated[
        list[str] | None, flag("Name a column, as in strike=K,date=Day.", FILE, metavar="MEANING=HEADER")
    ] = None,
    decimal: Annotated[str | None, flag("The decimal mark.", FILE, metavar="point|comma")] = None,
    date_order: Annotated[str | None, flag("Day first or month first.", FILE, metavar="dmy|mdy")] = None,
) -> None: ...


def units(
    vol_unit: Annotated[str | None, flag("How the file's vols are written.", FILE, metavar="percent|decimal")] = None,
    rate_unit: Annotated[
        str | None, flag("How its rates and yields are written.", FILE, metavar="percent|decimal")
    ] = None,
) -> None: ...


def expiries(
    expiry_unit: Annotated[
        str | None, flag("What a bare number of an expiry counts.", FILE, metavar="days|years")
    ] = None,
) -> None: ...


def parameters(
    vol: Parameter = None,
    v0: Parameter = None,
    kappa: Parameter = None,
    theta: Parameter = None,
    xi: Parameter = None,
    rho: Parameter = None,
    jump_rate: Parameter = None,
    jump_mean: Parameter = None,
    jump_std: Parameter = None,
    sigma: Parameter = None,
    nu: Parameter = None,
) -> None: ...


OF_OPTIONS = rates, table, units, expiries
OF_CHAINS = payouts, chain, *OF_OPTIONS
