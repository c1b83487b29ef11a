"""The pooled-bayes command: its subcommands, and how errors and warnings reach the terminal."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from pooled_bayes._version import __version__
from pooled_bayes.cli import ask, clustered, demo, density, fit, plan, screen, smooth
from pooled_bayes.cli.options import expand_groups
from pooled_bayes.cli.output import abandoning_unpublished
from pooled_bayes.cli.terminal import complain, plain_warnings
from pooled_bayes.errors import InputError, writable_caches

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    fit.fit,
    ask.ask,
    ask.compare,
    smooth.smooth,
    density.density,
    screen.screen,
    clustered.clustered,
    plan.plan,
    demo.demo,
):
    app.command()(expand_groups(command))


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"pooled-bayes {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Recover individual-level curves from pooled laboratory measurements.

    \b
    Examples:
      pooled-bayes demo
      pooled-bayes fit study.csv --x age --response pcb153 --pool pool --out out
      pooled-bayes fit --help
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command and exit: with 2 on bad input, and with 1 if the system refuses a write."""
    arguments = sys.argv[1:] if arguments is None else arguments
    commands = typer.main.get_group(app).commands
    known = commands[arguments[0]].params if arguments and arguments[0] in commands else []
    flags = {str(option.name): option.opts[0] for option in known if option.opts[0][0] == "-"}
    with warnings.catch_warnings():
        plain_warnings(flags)
        try:
            with writable_caches(), abandoning_unpublished():
                app(arguments, prog_name="pooled-bayes")
        except (InputError, OSError) as error:
            complain("Error", error, flags)
            sys.exit(2 if isinstance(error, InputError) else 1)
