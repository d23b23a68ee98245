"""Executing many runs: in this process, on a pool of local processes, or on any `concurrent.futures.Executor`."""

import itertools
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from ems_gym.errors import Notice
from ems_gym.policy import Policy
from ems_gym.running.isolation import PackedPolicy, run_isolated
from ems_gym.running.run import Run, RunSpec
from ems_gym.support.garbage_collection import collect_less_often
from ems_gym.support.threads import available_threads, thread_limit

Tag = TypeVar("Tag")
Job = tuple[Tag, RunSpec, Policy]
"""One run to execute: a tag by which the caller identifies it, its `RunSpec` and the policy."""
FinishedJobs = Generator[tuple[Job[Tag], Run], None, None]
"""A generator of each job with its `Run`, in order of completion. It takes new jobs only when there is room."""

_MAX_PENDING_JOBS = 512
"""The maximum number of unfinished runs submitted to a user-supplied executor at any one time."""
_PENDING_JOBS_PER_PROCESS = 4
"""The maximum number of unfinished runs submitted to the local process pool, per worker process."""


class ExecutorLostError(RuntimeError):
    """Raised when an executor rejects new jobs or drops submitted ones, through no fault of a policy."""


def run_in_this_process(jobs: Iterable[Job[Tag]], progress: Callable[[Tag, float], None]) -> FinishedJobs[Tag]:
    """Run jobs one after another in the current process, reporting progress, and yield each job with its `Run`."""
    for job in jobs:
        tag, spec, policy = job
        yield job, run_isolated(spec, policy, partial(progress, tag))


def run_on_executor(executor: Executor, jobs: Iterable[Job[Tag]]) -> FinishedJobs[Tag]:
    """Run jobs on a user-supplied executor, and yield each job with its `Run` as it finishes.

    The executor outlives this call, so any job still pending when the generator closes is cancelled.
    """
    pending: dict[Future[Run], Job[Tag]] = {}
    try:
        yield from _submit_and_collect(executor, jobs, pending, threads=1, max_pending=_MAX_PENDING_JOBS)
    finally:
        for future in pending:
            future.cancel()


def _submit_and_collect(
    executor: Executor, jobs: Iterable[Job[Tag]], pending: dict[Future[Run], Job[Tag]], threads: int, max_pending: int
) -> FinishedJobs[Tag]:
    """Submit jobs to an executor, a limited number at a time, and yield each job with its `Run` as it finishes.

    A job that crashes its worker gives a failed run. If the executor itself is lost, `ExecutorLostError` is raised.
    """
    packed: dict[int, PackedPolicy] = {}
    waiting = iter(jobs)
    while True:
        while len(pending) < max_pending and (job := next(waiting, None)):
            _, spec, policy = job
            try:
                if id(policy) not in packed:
                    packed[id(policy)] = PackedPolicy.of(policy)
            except Exception as error:
                yield job, Run.failed(error)
                continue
            try:
                pending[executor.submit(_run_packed, spec, packed[id(policy)], threads)] = job
            except BrokenExecutor as error:
                yield job, Run.failed(error)
            except Exception as error:
                raise ExecutorLostError from error
        if not pending:
            return
        # A timeout is needed because cancelling a future does not wake `wait`.
        completed = wait(pending, timeout=1, return_when=FIRST_COMPLETED).done
        dropped = [future for future in pending if future.cancelled()]
        for future in completed.difference(dropped):
            failure = future.exception()
            if isinstance(failure, CancelledError | ConnectionError):
                dropped.append(future)
            else:
                yield pending.pop(future), Run.failed(failure) if failure else future.result()
        if dropped:
            raise ExecutorLostError


def run_on_processes(jobs: Iterable[Job[Tag]], processes: int) -> FinishedJobs[Tag]:
    """Run jobs on a pool of local worker processes, and yield each job with its `Run` as it finishes.

    A worker that dies breaks the whole pool. The jobs that were lost with it are then rerun one by one, each in a new
    process.
    """
    waiting, lost = iter(jobs), list[Job[Tag]]()

    def jobs_until_crash() -> Iterator[Job[Tag]]:
        """Yield the waiting jobs until one is lost to a crashed worker."""
        while not lost and (job := next(waiting, None)):
            yield job

    while first := next(waiting, None):
        with _process_pool(processes) as (pool, threads):
            pool_jobs = itertools.chain([first], jobs_until_crash())
            for job, result in _submit_and_collect(pool, pool_jobs, {}, threads, _PENDING_JOBS_PER_PROCESS * processes):
                if (result.error or "").startswith(("TerminatedWorkerError", "BrokenProcessPool")):
                    lost.append(job)
                else:
                    yield job, result
        while lost:
            with _process_pool(1) as (pool, threads):
                yield from _submit_and_collect(pool, [lost.pop(0)], {}, threads, max_pending=1)


def run_in_new_process(specs: list[RunSpec], packed: PackedPolicy) -> list[Run]:
    """Run a policy on each spec in turn, in one new process. Each run sees any state left by those before it."""
    with _process_pool(1) as (pool, _):
        return pool.submit(packed.run, specs).result()


@contextmanager
def _process_pool(processes: int) -> Iterator[tuple[Executor, int]]:
    """Yield a new pool of worker processes and the thread limit of each worker, and shut the pool down afterwards.

    The pool is loky's, whose workers do not import the main module. A script therefore needs no ``__main__`` guard, and
    a notebook works.
    """
    import loky

    threads = max(1, available_threads() // processes)
    limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], str(threads))
    pool = loky.ProcessPoolExecutor(processes, initializer=_initialise_worker, initargs=(os.getpid(),), env=limits)
    try:
        yield pool, threads
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _initialise_worker(parent_pid: int) -> None:
    """Set up a new worker process: send stdout to stderr, ignore notices and Ctrl-C, and exit when the parent does.

    Garbage collection is also made less frequent.
    """
    collect_less_often()
    os.dup2(2, 1)  # what a policy prints must not mix with --json
    warnings.simplefilter("ignore", Notice)  # notes travel back with each run
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent terminates its workers
    threading.Thread(target=_exit_when_parent_dies, args=(parent_pid,), daemon=True).start()


def _exit_when_parent_dies(parent_pid: int) -> None:
    """Poll the parent process twice a second, and terminate this worker process once the parent has gone."""
    while os.getppid() == parent_pid:
        time.sleep(0.5)
    os._exit(1)


def _run_packed(spec: RunSpec, packed: PackedPolicy, threads: int) -> Run:
    """Run a serialised policy on one episode in a worker, with a limit on threads, and return the `Run`."""
    with thread_limit(threads):
        return packed.run([spec])[0]
