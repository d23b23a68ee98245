"""Progress on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeRemainingColumn

from ems_gym.report.terminal import text
from ems_gym.support.compiled import on_first_compilation

_COMPILING = "Compiling for this machine, which takes some seconds. Later runs will not wait for it."
_shown: list[Callable[[str, float], None]] = []


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float], None]]:
    """A function that moves a named bar to a share. Meanwhile, whatever is printed goes to standard error too."""
    if _shown:  # a download within a comparison
        yield _shown[0]
        return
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

    waiting = on_first_compilation(lambda: console.print(_COMPILING, soft_wrap=True, highlight=False))
    with redirect_stdout(sys.stderr), waiting, progress if console.is_terminal else nullcontext():
        _shown.append(report)
        try:
            yield report
        finally:
            _shown.clear()
