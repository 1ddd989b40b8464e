"""The ``oomi-gym`` command. Each subcommand imports what is heavy only when it runs."""

import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from oomi_gym.errors import ConvergenceError

app = typer.Typer(
    help="Plan with optimal option models, act hierarchically, and compare with learners.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _commands() -> None:
    pass


for _name in "plan", "run", "show", "compare", "reproduce":
    if find_spec(f"{__name__}.{_name}"):
        app.command()(getattr(import_module(f"{__name__}.{_name}"), _name))


def main() -> None:
    """Run the command line. Bad input exits with status 2 and a message."""
    try:
        app(prog_name="oomi-gym")
    except (ValueError, TypeError, OSError, ConvergenceError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, ConvergenceError) else 2)
