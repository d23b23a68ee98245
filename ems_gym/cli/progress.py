"""Progress on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeRemainingColumn

from ems_gym.report.terminal import text


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float], None]]:
    """A function that moves a named bar to a share. Meanwhile, whatever is printed goes to standard error too."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bars: dict[str, TaskID] = {}
    progress = Progress(*columns, console=console, transient=True, refresh_per_second=4)

    def report(name: str, share: float) -> None:
        if name not in bars:
            bars[name] = progress.add_task(text(name).plain, total=1)
        progress.update(bars[name], completed=share)
        if share == 1 and not console.is_terminal:
            console.print(text(f"{name}: done"), soft_wrap=True)

    with redirect_stdout(sys.stderr), progress if console.is_terminal else nullcontext():
        yield report
