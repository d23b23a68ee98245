"""The ``ems-gym`` command line. Each command imports what it needs when it runs, so that ``--help`` is quick."""

import io
import sys
import warnings
from typing import Any

import typer

from ems_gym.cli import audit, bench, compare, data, decide, importing, size, train, tune
from ems_gym.cli.options import RepeatWarningCommand
from ems_gym.errors import InputError, Notice
from ems_gym.importing.questions import Questions
from ems_gym.support.garbage_collection import collect_less_often

app = typer.Typer(
    help="Replay measured load, solar and prices, and compare ways to control a battery.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
"""The Typer application that holds all ``ems-gym`` commands."""
app.command("compare", cls=RepeatWarningCommand)(compare.compare_command)
app.command("bench", cls=RepeatWarningCommand)(bench.bench_command)
app.command("size", cls=RepeatWarningCommand)(size.size_command)
app.command("decide", cls=RepeatWarningCommand)(decide.decide_command)
app.command("import", cls=RepeatWarningCommand)(importing.import_command)
app.command("data", cls=RepeatWarningCommand)(data.data_command)
app.command("train", cls=RepeatWarningCommand)(train.train_command)
app.command("tune", cls=RepeatWarningCommand)(tune.tune_command)
app.command("audit", cls=RepeatWarningCommand)(audit.audit_command)


def main() -> None:
    """Run the ``ems-gym`` command line, printing each `Notice` once and exiting with status 2 on an `InputError`."""
    collect_less_often()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # the terminal's encoding may lack a character in a name
    shown: set[str] = set()

    def show_notice(message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
        """Print each distinct `Notice` once to standard error, and pass other warnings to the usual handler."""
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
            # Errors are printed on one line, except for `Questions`, which lists answers.
            text = str(error) if isinstance(error, Questions) else " ".join(str(error).split())
            print(f"Error: {text}", file=sys.stderr)
            sys.exit(2)
