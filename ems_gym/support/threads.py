"""Spreading the work of kernels over cores."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from ems_gym.support.compiled import THREAD_COUNT

_threads: ContextVar[int] = ContextVar("threads", default=THREAD_COUNT)


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Let `on_every_core` use this many threads."""
    token = _threads.set(threads)
    try:
        yield
    finally:
        _threads.reset(token)


def cores() -> int:
    """The number of threads that work may use here. ``NUMBA_NUM_THREADS`` lowers it."""
    return _threads.get()


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # Plain threads rather than numba's: its OpenMP layer aborts in a forked process, which here gets a new pool.
    return ThreadPoolExecutor(THREAD_COUNT)


def on_every_core(work: Callable[[int, int], object], items: int, least: int = 1) -> None:
    """Call ``work(first, end)`` on slices of ``range(items)``, each of at least ``least`` items."""
    parts = min(cores(), items // least)
    if parts < 2:
        work(0, items)
        return
    edges = [items * part // parts for part in range(parts + 1)]
    others = [_pool(os.getpid()).submit(work, edges[part], edges[part + 1]) for part in range(1, parts)]
    work(0, edges[1])
    for other in others:
        other.result()
