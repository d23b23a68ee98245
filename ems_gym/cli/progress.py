"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeRemainingColumn

from ems_gym.report.terminal import plain_text
from ems_gym.support.compiled import on_first_compilation

_COMPILING_MESSAGE = "Compiling for this machine, which takes some seconds. Later runs will not wait for it."
"""The message shown when numba first compiles the kernels on this machine, to explain the wait."""
_open_display: list[Callable[[str, float], None]] = []
"""The update function of the progress display that is open, if any, so that nested calls share the display."""


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float], None]]:
    """Open a progress display, and yield a function that sets a named bar to a completed share from 0 to 1.

    While the display is open, standard output is redirected to standard error.
    """
    if _open_display:  # a display is already open, as for a download during a comparison
        yield _open_display[0]
        return
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bars: dict[str, TaskID] = {}
    progress = Progress(*columns, console=console, transient=True, refresh_per_second=4)

    def report(name: str, share: float) -> None:
        """Set the named progress bar to a share from 0 to 1, creating the bar if it is new."""
        if name not in bars:
            bars[name] = progress.add_task(plain_text(name).plain, total=1)
        progress.update(bars[name], completed=share)
        if share == 1 and not console.is_terminal:
            console.print(plain_text(f"{name}: done"), soft_wrap=True)

    compile_message = on_first_compilation(lambda: console.print(_COMPILING_MESSAGE, soft_wrap=True, highlight=False))
    with redirect_stdout(sys.stderr), compile_message, progress if console.is_terminal else nullcontext():
        _open_display.append(report)
        try:
            yield report
        finally:
            _open_display.clear()
