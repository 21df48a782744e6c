"""The `jaxopt-pricing` command."""

from jaxopt_desk.cli.commands import app


def main(arguments: list[str] | None = None) -> None:
    app(arguments, prog_name="jaxopt-pricing")
