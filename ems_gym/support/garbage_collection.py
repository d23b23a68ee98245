"""Tune Python's garbage collector in processes that run only ems-gym, never in a user's own process."""

import atexit
import gc


def collect_less_often() -> None:
    """Make Python's garbage collector run less often and skip its work at exit, to speed up the process.

    Importing and compiling create millions of long-lived objects, and scanning them takes a fifth of the start-up time.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
