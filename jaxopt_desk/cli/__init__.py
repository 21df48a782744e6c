"""The `jaxopt-pricing` command."""

import gc
import os
import sys
import warnings
from pathlib import Path

import jax
import typer

from jaxopt_desk.cli import terminal
from jaxopt_desk.cli.calibrate import calibrate
from jaxopt_desk.cli.compare import compare
from jaxopt_desk.cli.demo import demo
from jaxopt_desk.cli.flags import FlagError, with_future_price
from jaxopt_desk.cli.history import history
from jaxopt_desk.cli.price import price
from jaxopt_pricing import InputError

app = typer.Typer(
    help="Price options, and fit models to option chains.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (demo, calibrate, price, compare, history):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    _keep_compiled_code()
    gc.freeze()  # or tracing has the collector walk every imported module again and again
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
        warnings.filterwarnings("ignore", message=".*persistent compilation cache")  # it only saves time
        try:
            app(with_future_price(sys.argv[1:] if arguments is None else arguments), prog_name="jaxopt-pricing")
        except (InputError, FlagError) as error:
            terminal.complain(str(error))
            sys.exit(2)


def _keep_compiled_code() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        caches = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        jax.config.update("jax_compilation_cache_dir", str(caches / "jaxopt-pricing"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
