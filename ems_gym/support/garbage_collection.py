"""Python's garbage collector, in the processes that are ours alone."""

import atexit
import gc


def collect_less_often() -> None:
    """Importing and compiling make millions of objects that stay, and looking through them costs a fifth of a start."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
