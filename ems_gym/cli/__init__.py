"""The ``ems-gym`` command. Each command imports what it needs when it runs, so that ``--help`` is quick."""

import io
import sys
import warnings
from typing import Any

import typer

from ems_gym.cli import audit, bench, compare, data, decide, importing, size, train, tune
from ems_gym.cli.options import Command
from ems_gym.errors import InputError, Notice, Question
from ems_gym.support.garbage_collection import collect_less_often

app = typer.Typer(
    help="Replay measured load, solar and prices, and compare ways to control a battery.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command("compare", cls=Command)(compare.command)
app.command("bench", cls=Command)(bench.command)
app.command("size", cls=Command)(size.command)
app.command("decide", cls=Command)(decide.command)
app.command("import", cls=Command)(importing.command)
app.command("data", cls=Command)(data.command)
app.command("train", cls=Command)(train.command)
app.command("tune", cls=Command)(tune.command)
app.command("audit", cls=Command)(audit.command)


def main() -> None:
    """Run a command. A `Notice` is printed once, and an `InputError` as one line with exit status 2."""
    collect_less_often()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal's code page may lack a letter of a name
    shown: set[str] = set()

    def show_notice(message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
        if not issubclass(category, Notice):
            show_warning(message, category, *details, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        show_warning, warnings.showwarning = warnings.showwarning, show_notice
        try:
            app(prog_name="ems-gym")
        except InputError as error:
            text = (
                str(error) if isinstance(error, Question) else " ".join(str(error).split())
            )  # a question shows a table
            print(f"Error: {text}", file=sys.stderr)
            sys.exit(2)
