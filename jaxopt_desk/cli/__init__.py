"""The `jaxopt-pricing` command."""

import sys

import typer

from jaxopt_desk.cli.flags import with_optional_values
from jaxopt_desk.cli.signatures import COMMANDS, keeps_code

app = typer.Typer(
    help="Price options, and fit models to option chains.",
    epilog="Compiled code is kept on disk, so that only a first run waits for it. Any command takes --no-cache.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in COMMANDS:
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    arguments = with_optional_values(sys.argv[1:] if arguments is None else arguments)
    keeps_code.set("--no-cache" not in arguments)
    app([argument for argument in arguments if argument != "--no-cache"], prog_name="jaxopt-pricing")
