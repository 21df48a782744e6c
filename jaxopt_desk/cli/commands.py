"""Every command's flags. Nothing here imports JAX, so that help and a mistyped flag are answered at once."""

import importlib
import inspect
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer

from jaxopt_desk.cli import flags
from jaxopt_desk.cli.flags import MARKET, MODEL, flag

FIT, FILTER, OPTION, SCENARIOS = "The fit", "Which quotes count", "The option", "Scenarios"
MODELS = "bates", "black-scholes", "heston", "merton", "term-bates", "variance-gamma"

app = typer.Typer(
    help="Price options, and fit models to option chains.",
    epilog="Compiled code is kept on disk, so that only a first run waits for it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def command(*groups: Callable[..., None]) -> Callable[[Callable[..., None]], Any]:
    """Declares a command, with these groups of flags after its own. The module of the same name runs it."""

    def register(declared: Callable[..., None]) -> Any:
        def run(**asked: Any) -> None:
            from jaxopt_desk.commands.running import guarded

            with guarded(keeps_code=not asked["no_cache"]):
                importlib.import_module(f"jaxopt_desk.commands.{declared.__name__}").run(SimpleNamespace(**asked))

        signatures = map(inspect.signature, (declared, *groups, flags.every_command))
        run.__signature__ = inspect.Signature([each for own in signatures for each in own.parameters.values()])  # type: ignore[attr-defined]
        run.__annotations__ = {name: each.annotation for name, each in inspect.signature(run).parameters.items()}
        return app.command(declared.__name__, help=declared.__doc__)(run)

    return register


@command()
def demo(
    file: Annotated[
        Path | None, typer.Argument(help="Your own chain, in place of the synthetic one.", readable=False)
    ] = None,
    out: Annotated[Path | None, flag("Write the fit, its report and the risk here.", metavar="DIR")] = None,
) -> None:
    """Fit Bates to a synthetic chain, price options from the fit, and show the risk of a small book."""


@command(flags.one_day, *flags.OF_CHAINS)
def read(
    file: Annotated[
        Path, typer.Argument(help="An option chain, or a file of positions.", show_default=False, readable=False)
    ],
    csv: Annotated[bool, flag("Print the clean chain as CSV.", None, "--csv")] = False,
    out: Annotated[Path | None, flag("Write the clean chain to this file.", metavar="FILE")] = None,
) -> None:
    """Show how a file is read, and why. Nothing is fitted."""


@command(flags.one_day, *flags.OF_CHAINS)
def calibrate(
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Option chains: text, workbooks, JSON or Parquet, zipped or not.", show_default=False, readable=False
        ),
    ],
    model: Annotated[
        list[str] | None,
        flag(f"One of {', '.join(MODELS)}. The default is term-bates. Give several to compare them."),
    ] = None,
    json: flags.Json = False,
    out: Annotated[Path | None, flag("Write fit.json, chain.csv and report.html here.", metavar="DIR")] = None,
    days: Annotated[str | None, flag("Days to expiry, as in 14:730.", FILTER, metavar="LOW:HIGH")] = None,
    moneyness: Annotated[str | None, flag("Strike over forward, as in 0.8:1.2.", FILTER, metavar="LOW:HIGH")] = None,
    min_volume: Annotated[float | None, flag("The least volume.", FILTER)] = None,
    weights: Annotated[str | None, flag("The default is spread.", FILTER, metavar="spread|equal|vega")] = None,
    fix: Annotated[list[str] | None, flag("Hold a parameter, as in kappa=2.", FIT, metavar="NAME=VALUE")] = None,
    bound: Annotated[list[str] | None, flag("Bound one, as in xi=0.1:2.", FIT, metavar="NAME=LOW:HIGH")] = None,
    event: Annotated[
        list[str] | None,
        flag("The day of earnings or the like, for term-bates. Repeat it for more.", FIT, metavar="DATE"),
    ] = None,
    start: Annotated[
        Path | None, flag("Refit from the fit here, with its model, events and dividends.", FIT, metavar="DIR")
    ] = None,
    prior: Annotated[Path | None, flag("An earlier fit.json to pull toward.", FIT)] = None,
    prior_weight: Annotated[
        float | None, flag("The prior's weight. The default is 1. At 0, Bates has no prior on ordinary values.", FIT)
    ] = None,
    loss: Annotated[str | None, flag("The default suits the model.", FIT, metavar="squared|huber|cauchy")] = None,
    loss_scale: Annotated[float | None, flag("Vol errors beyond this count less. The default is 0.01.", FIT)] = None,
    optimizer: Annotated[str, flag("The default is lm, Levenberg-Marquardt.", FIT, metavar="lm|lbfgs|adam")] = "lm",
    max_steps: Annotated[int | None, flag("For each start.", FIT)] = None,
    shard: Annotated[bool, flag("Spread the dates or the tickers over all devices.", FIT, "--shard")] = False,
    reports: Annotated[bool, flag("With --underlying all, draw each ticker's report too.", None, "--reports")] = False,
) -> None:
    """Fit a model to an option chain, to each date of several, or with --underlying all to each ticker."""


@command(flags.parameters, flags.payouts, flags.marking, *flags.OF_OPTIONS)
def price(
    file: Annotated[
        Path | None, typer.Argument(help="A table of options: strike, expiry, kind and so on.", readable=False)
    ] = None,
    strike: Annotated[list[str] | None, flag("One strike, or several with commas between.", OPTION)] = None,
    expiry: Annotated[list[str] | None, flag("Years, a tenor such as 30min, 30d or 6m, or a date.", OPTION)] = None,
    kind: Annotated[str | None, flag("", OPTION, metavar="call|put|straddle")] = None,
    exercise: Annotated[
        str | None, flag("european, american or bermudan:N. The default is the fit's, or european.", OPTION)
    ] = None,
    fit: Annotated[Path | None, flag("Take the model and the market from this fit.json.", MODEL)] = None,
    model: Annotated[str | None, flag("By default, the one that has the given parameters.", MODEL)] = None,
    spot: flags.Spot = None,
    date: Annotated[str | None, flag("Today, if expiries are dates. The default is the fit's.", MARKET)] = None,
    method: Annotated[str | None, flag("A method's name, such as binomial. The default is the fastest.")] = None,
    seed: Annotated[int, flag("For a simulation method. The default is 0.")] = 0,
    greeks: Annotated[bool, flag("Greeks take longer to compile than prices.")] = True,
    json: flags.Json = False,
    csv: Annotated[bool, flag("Print CSV, and nothing else.", None, "--csv")] = False,
) -> None:
    """Price options, with their Greeks. A table's own columns come before flags, and flags before the fit."""


@command(flags.marking, flags.table, flags.expiries)
def risk(
    positions: Annotated[
        Path,
        typer.Argument(
            help="A broker's export, or a table with a quantity and a symbol, or a strike, expiry and kind.",
            show_default=False,
            readable=False,
        ),
    ],
    fit: Annotated[
        list[Path] | None,
        flag("Where calibrate --out saved a fit, or a folder of them. Repeat it for more.", metavar="DIR"),
    ] = None,
    underlying: Annotated[str | None, flag("Only the positions on this one.", metavar="TICKER")] = None,
    beta: Annotated[
        list[str] | None, flag("For an account's ladder. The default is 1.", SCENARIOS, metavar="TICKER=BETA")
    ] = None,
    skip_unfitted: Annotated[bool, flag("Leave out what has no fit, and say so.", None, "--skip-unfitted")] = False,
    out: Annotated[Path | None, flag("Write risk.csv and risk.html here.", metavar="DIR")] = None,
    json: flags.Json = False,
    spot_moves: Annotated[list[str] | None, flag("As in -20%,-10%,10%. The default is -10% to 10%.", SCENARIOS)] = None,
    vol_moves: Annotated[list[str] | None, flag("Added to every vol. The default is -5% to 5%.", SCENARIOS)] = None,
    days: Annotated[list[str] | None, flag("When to value the book again. The default is 1,7,30.", SCENARIOS)] = None,
    since: Annotated[
        list[Path] | None, flag("Explain the profit since this earlier fit, or these.", metavar="DIR")
    ] = None,
    spot: Annotated[float | None, flag("Mark again at this spot, with no new fit.", MARKET)] = None,
    date: Annotated[str | None, flag("Mark again at this time. It also dates a fit that has none.", MARKET)] = None,
) -> None:
    """Value a book of positions: its Greeks, a ladder of scenarios, and a hedge."""


@command(*flags.OF_CHAINS)
def backtest(
    files: Annotated[list[Path], typer.Argument(help="Chains on several days.", show_default=False, readable=False)],
    model: Annotated[list[str] | None, flag("One model or several. The default is term-bates.")] = None,
    json: flags.Json = False,
    out: Annotated[Path | None, flag("Write backtest.html and each fit here. A rerun resumes.", metavar="DIR")] = None,
) -> None:
    """Fit each day, and judge the fit and its deltas on the next day's prices."""


@command(*flags.OF_OPTIONS)
def compare(
    file: Annotated[
        Path | None, typer.Argument(help="Your own options, as for price. The default is 81 puts.", readable=False)
    ] = None,
    method: Annotated[list[str] | None, flag("Only these methods or families, as in binomial,approximation.")] = None,
    out: Annotated[
        Path, flag("Write compare.png and compare.csv here. The default is this directory.", metavar="DIR")
    ] = Path(),
    json: flags.Json = False,
    fit: Annotated[Path | None, flag("Take the model and the market from this fit.json.", MARKET)] = None,
    vol: Annotated[str | None, flag("The Black-Scholes vol, if the file has none.", MARKET, metavar="NUMBER")] = None,
    spot: flags.Spot = None,
    date: Annotated[str | None, flag("Today, if expiries are dates. The default is the fit's.", MARKET)] = None,
    kind: Annotated[str | None, flag("If the file has none.", MARKET, metavar="call|put")] = None,
) -> None:
    """Show error against time for every American method. All of them take a few minutes."""


@command(flags.table)
def history(
    file: Annotated[
        Path, typer.Argument(help="Dates and closes: CSV, text or .xlsx.", show_default=False, readable=False)
    ],
    periods_per_year: Annotated[float | None, flag("By default it comes from the dates: 252 if daily.")] = None,
    json: flags.Json = False,
) -> None:
    """Fit variance gamma to past closing prices, by maximum likelihood."""


@command()
def cache(
    action: Annotated[str, typer.Argument(metavar="[show|clear]", help="The default is show.")] = "show",
) -> None:
    """Show or clear the compiled code that is kept on disk."""
