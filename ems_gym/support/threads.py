"""Run compiled kernels in parallel on several threads."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from ems_gym.support.compiled import THREAD_COUNT

_threads: ContextVar[int] = ContextVar("threads", default=THREAD_COUNT)
"""The number of threads that parallel work may use in the current context."""


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Set the number of threads that parallel kernels may use, for the duration of a ``with`` block."""
    token = _threads.set(threads)
    try:
        yield
    finally:
        _threads.reset(token)


def available_threads() -> int:
    """Return the number of threads that parallel work may use, as set by `thread_limit` or ``NUMBA_NUM_THREADS``."""
    return _threads.get()


@cache
def _thread_pool(process_id: int) -> ThreadPoolExecutor:
    """Return the shared thread pool of the process with this ID, so that a forked process gets a new pool."""
    # Python threads are used because numba's OpenMP layer aborts in a forked process.
    return ThreadPoolExecutor(THREAD_COUNT)


def run_in_threads(work: Callable[[int, int], object], items: int, min_items: int = 1) -> None:
    """Split ``range(items)`` into slices, call ``work(first, end)`` on each in parallel threads, and wait for all.

    Work is only split into slices of at least ``min_items`` items.
    """
    parts = min(available_threads(), items // min_items)
    if parts < 2:
        work(0, items)
        return
    boundaries = [items * part // parts for part in range(parts + 1)]
    futures = [
        _thread_pool(os.getpid()).submit(work, boundaries[part], boundaries[part + 1]) for part in range(1, parts)
    ]
    work(0, boundaries[1])
    for future in futures:
        future.result()
