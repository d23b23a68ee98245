"""Running many tasks: here, on local processes, or on any executor."""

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
from ems_gym.support.threads import cores, thread_limit

Tag = TypeVar("Tag")
Job = tuple[Tag, RunSpec, Policy]
Finished = Generator[tuple[Job[Tag], Run], None, None]
"""Each job with its run, as they end. Jobs are asked for only as there is room for them."""

_MOST_IN_FLIGHT = 512
_IN_FLIGHT_FOR_A_PROCESS = 4


class ExecutorLostError(RuntimeError):
    """The executor takes no more work, or has dropped what it had. No policy is to blame."""


def run_here(jobs: Iterable[Job[Tag]], progress: Callable[[Tag, float], None]) -> Finished[Tag]:
    for job in jobs:
        tag, task, policy = job
        yield job, run_isolated(task, policy, partial(progress, tag))


def run_on(executor: Executor, jobs: Iterable[Job[Tag]]) -> Finished[Tag]:
    """A user's executor outlives us, so what is still in flight at the end is cancelled."""
    flying: dict[Future[Run], Job[Tag]] = {}
    try:
        yield from _fly(executor, jobs, flying, threads=1, in_flight=_MOST_IN_FLIGHT)
    finally:
        for future in flying:
            future.cancel()


def _fly(
    executor: Executor, jobs: Iterable[Job[Tag]], flying: dict[Future[Run], Job[Tag]], threads: int, in_flight: int
) -> Finished[Tag]:
    """A job that takes its worker down with it has failed. If the executor itself is lost, that is raised."""
    packed: dict[int, PackedPolicy] = {}
    waiting = iter(jobs)
    while True:
        while len(flying) < in_flight and (job := next(waiting, None)):
            _, task, policy = job
            try:
                if id(policy) not in packed:
                    packed[id(policy)] = PackedPolicy.of(policy)
            except Exception as error:
                yield job, Run.failed(error)
                continue
            try:
                flying[executor.submit(_run_packed, task, packed[id(policy)], threads)] = job
            except BrokenExecutor as error:
                yield job, Run.failed(error)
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


def run_on_processes(jobs: Iterable[Job[Tag]], processes: int) -> Finished[Tag]:
    """A process that dies breaks the pool for all. The jobs that it took down are then run one by one."""
    waiting, lost = iter(jobs), list[Job[Tag]]()

    def until_one_is_lost() -> Iterator[Job[Tag]]:
        while not lost and (job := next(waiting, None)):
            yield job

    while first := next(waiting, None):
        with _pool(processes) as (pool, threads):
            own = itertools.chain([first], until_one_is_lost())
            for job, result in _fly(pool, own, {}, threads, _IN_FLIGHT_FOR_A_PROCESS * processes):
                if (result.error or "").startswith(("TerminatedWorkerError", "BrokenProcessPool")):
                    lost.append(job)
                else:
                    yield job, result
        while lost:
            with _pool(1) as (pool, threads):
                yield from _fly(pool, [lost.pop(0)], {}, threads, in_flight=1)


def run_twice_in_new_process(task: RunSpec, packed: PackedPolicy) -> list[Run]:
    """Run a policy twice in a process that has run nothing else. The second run sees what the first left behind."""
    with _pool(1) as (pool, _):
        return pool.submit(packed.run, task, 2).result()


@contextmanager
def _pool(processes: int) -> Iterator[tuple[Executor, int]]:
    """loky's workers do not import the main module, so a script needs no guard, and a notebook works."""
    import loky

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
    collect_less_often()
    os.dup2(2, 1)  # what a policy prints must not mix with --json
    warnings.simplefilter("ignore", Notice)  # notes travel back with each run
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    threading.Thread(target=_follow_parent, args=(parent,), daemon=True).start()


def _follow_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _run_packed(task: RunSpec, packed: PackedPolicy, threads: int) -> Run:
    with thread_limit(threads):
        return packed.run(task)[0]
