"""Running many tasks: here, on local processes, or on any executor."""

import copy
import itertools
import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial

from threadpoolctl import threadpool_limits

from ems_gym.errors import Notice
from ems_gym.evaluation.policy_code import packed
from ems_gym.evaluation.run import Run, Task, run
from ems_gym.policy import Policy
from ems_gym.threads import cores, thread_limit

Job = tuple[Task, Policy]
Finished = Generator[tuple[int, Run], None, None]
"""The place of each job in its list, with its run, as they end."""

_MOST_IN_FLIGHT = 512


def run_here(jobs: Sequence[Job], progress: Callable[[int, float], None]) -> Finished:
    """A policy that runs more than once is copied each time, so that it starts as it would on a worker."""
    uses = Counter(id(policy) for _, policy in jobs)
    for at, (task, policy) in enumerate(jobs):
        try:
            own = copy.deepcopy(policy) if uses[id(policy)] > 1 else policy
        except TypeError:  # it holds a lock or a file, and so can never reach a worker either
            own = policy
        yield at, run(task, own, partial(progress, at))


def run_on(executor: Executor, jobs: Sequence[Job], threads: int = 1) -> Finished:
    pickles: dict[int, bytes] = {}
    flying: dict[Future[Run], int] = {}
    waiting = iter(enumerate(jobs))
    try:
        while True:
            for at, (task, policy) in itertools.islice(waiting, _MOST_IN_FLIGHT - len(flying)):
                try:
                    if id(policy) not in pickles:
                        pickles[id(policy)] = packed(policy)
                    flying[executor.submit(_run_packed, task, pickles[id(policy)], threads)] = at
                except Exception as error:
                    yield at, Run.failed(error)
            if not flying:
                return
            for future in wait(flying, return_when=FIRST_COMPLETED).done:
                failure = future.exception()
                yield flying.pop(future), Run.failed(failure) if failure else future.result()
    finally:
        for future in flying:
            future.cancel()


def run_on_processes(jobs: Sequence[Job], processes: int) -> Finished:
    """A process that dies breaks the pool for all. The jobs that it took down are then run one by one."""
    processes, lost = max(1, min(processes, len(jobs))), []
    with _pool(processes) as (pool, threads):
        for at, result in run_on(pool, jobs, threads):
            if processes > 1 and (result.error or "").startswith(BrokenProcessPool.__name__):
                lost.append(at)
            else:
                yield at, result
    for at in lost:
        yield from ((at, result) for _, result in run_on_processes([jobs[at]], 1))


@contextmanager
def _pool(processes: int) -> Iterator[tuple[Executor, int]]:
    threads, before = max(1, cores() // processes), set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _prepare_process, (threads,))
    try:
        yield pool, threads
    except BaseException:
        for child in set(multiprocessing.active_children()) - before:
            child.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare_process(threads: int) -> None:
    os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], str(threads)))
    threadpool_limits(threads)
    os.dup2(2, 1)  # what a policy prints must not mix with --json
    warnings.simplefilter("ignore", Notice)  # notes travel back with each run
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run_packed(task: Task, pickled: bytes, threads: int) -> Run:
    with thread_limit(threads):
        return run(task, pickle.loads(pickled))
