"""Running many tasks: here, on local processes, or on any executor."""

import itertools
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import contextmanager
from functools import partial

import loky

from ems_gym.errors import Notice
from ems_gym.evaluation.copying import Packed, copy_of, pack
from ems_gym.evaluation.run import Run, Task, run
from ems_gym.policy import Policy
from ems_gym.threads import cores, thread_limit

Job = tuple[Task, Policy]
Finished = Generator[tuple[int, Run], None, None]
"""The place of each job in its list, with its run, as they end."""

_MOST_IN_FLIGHT = 512


class ExecutorLostError(RuntimeError):
    """The executor takes no more work, or has dropped what it had. No policy is to blame."""


def run_here(jobs: Sequence[Job], progress: Callable[[int, float], None]) -> Finished:
    for at, (task, policy) in enumerate(jobs):
        yield at, run(task, copy_of(policy), partial(progress, at))


def run_on(executor: Executor, jobs: Sequence[Job], threads: int = 1) -> Finished:
    """A job that takes its worker down with it has failed. If the executor itself is lost, that is raised."""
    packed: dict[int, Packed] = {}
    flying: dict[Future[Run], int] = {}
    waiting = iter(enumerate(jobs))
    try:
        while True:
            for at, (task, policy) in itertools.islice(waiting, _MOST_IN_FLIGHT - len(flying)):
                try:
                    if id(policy) not in packed:
                        packed[id(policy)] = pack(policy)
                except Exception as error:
                    yield at, Run.failed(error)
                    continue
                try:
                    flying[executor.submit(_run_packed, task, packed[id(policy)], threads)] = at
                except BrokenExecutor as error:
                    yield at, Run.failed(error)
                except Exception as error:
                    raise ExecutorLostError from error
            if not flying:
                return
            # `wait` is not woken for a future that is merely cancelled.
            ended = wait(flying, timeout=1, return_when=FIRST_COMPLETED).done
            dropped = [future for future in flying if future.cancelled()]
            for future in ended.difference(dropped):
                failure = future.exception()
                if isinstance(failure, CancelledError | ConnectionError):
                    dropped.append(future)
                else:
                    yield flying.pop(future), Run.failed(failure) if failure else future.result()
            if dropped:
                raise ExecutorLostError
    finally:
        for future in flying:
            future.cancel()


def run_on_processes(jobs: Sequence[Job], processes: int) -> Finished:
    """A process that dies breaks the pool for all. The jobs that it took down are then run one by one."""
    processes = max(1, min(processes, len(jobs)))
    lost = []
    with _pool(processes) as (pool, threads):
        for at, result in run_on(pool, jobs, threads):
            if processes > 1 and (result.error or "").startswith(("TerminatedWorkerError", "BrokenProcessPool")):
                lost.append(at)
            else:
                yield at, result
    for at in lost:
        yield from ((at, result) for _, result in run_on_processes([jobs[at]], 1))


@contextmanager
def _pool(processes: int) -> Iterator[tuple[Executor, int]]:
    """loky's workers do not import the main module, so a script needs no guard, and a notebook works."""
    threads = max(1, cores() // processes)
    limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], str(threads))
    pool = loky.ProcessPoolExecutor(processes, initializer=_prepare_process, initargs=(os.getpid(),), env=limits)
    try:
        yield pool, threads
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _prepare_process(parent: int) -> None:
    os.dup2(2, 1)  # what a policy prints must not mix with --json
    warnings.simplefilter("ignore", Notice)  # notes travel back with each run
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    threading.Thread(target=_follow_parent, args=(parent,), daemon=True).start()


def _follow_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _run_packed(task: Task, packed: Packed, threads: int) -> Run:
    with thread_limit(threads):
        return run(task, packed.unpack())
