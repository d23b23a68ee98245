"""Keeping the runs of a policy independent of each other.

A policy that was loaded from a file is loaded afresh for each run, with the user's modules that it imports. An object
from a Python session is copied, but a copy still shares its class and its module with the original. So we note whether
a run changed that shared state. If one did, `runs_agree` repeats a run in a new process to see whether it mattered.
"""

import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ems_gym.errors import said_already
from ems_gym.policy import Policy
from ems_gym.running.copying import copy_of
from ems_gym.running.fingerprint import fingerprint
from ems_gym.running.pickling import pickle_with_code, state_digest
from ems_gym.running.run import Run, RunSpec, run
from ems_gym.running.seeding import seeded
from ems_gym.running.specs import PolicySource, source_of
from ems_gym.running.user_code import ImportScope, import_scope_of, imports_of, set_import_scope

RUNS_INTERFERE = (
    "Its result depends on earlier runs, because it keeps state in a class attribute or a module-level variable. So "
    "the result can change with jobs, and with the order of sites and seeds. Set up all state in reset(), on self."
)
"""The note for a policy that decided differently when one of its runs was repeated in a new process."""
ISOLATION_UNCHECKED = (
    "It changes a class attribute or a module-level variable, and could not be run again in a new process to check "
    "whether its result depends on earlier runs. Set up all state in reset(), on self."
)
"""The note for a policy that changes shared state, and whose run could not be repeated."""

_POWER_TOLERANCE_KW = 1e-4
"""Two runs agree if their powers differ by less than this. A network's sums vary a little with the thread count."""


def new_instance(policy: Policy, seed: int) -> Policy:
    """Return an instance of a policy for one run: loaded afresh if it came from a file, and otherwise a copy."""
    source = source_of(policy)
    return _load_seeded(source, seed) if source and source.is_available() else copy_of(policy)


def run_isolated(spec: RunSpec, policy: Policy, progress: Callable[[float], None] = lambda share: None) -> Run:
    """Run a new instance of a policy. For a copy of a user's object, record whether it changed any shared state."""
    if (source := source_of(policy)) and source.is_available():
        return _run_from_source(spec, source, progress)
    instance = copy_of(policy)
    if not fingerprint(policy).has_user_code:
        return run(spec, instance, progress)
    before = state_digest(policy)
    return replace(run(spec, instance, progress), changed_shared_state=state_digest(policy) != before)


def _load_seeded(source: PolicySource, seed: int) -> Policy:
    """Load a policy's files again, with seeded generators, and without repeating the notices of the first load."""
    with said_already(), seeded(seed, source.load) as policy:
        return policy


def _run_from_source(spec: RunSpec, source: PolicySource, progress: Callable[[float], None]) -> Run:
    """Load a policy's files again and run it. An error while loading fails only this run."""
    try:
        policy = _load_seeded(source, spec.seed)
    except Exception as error:
        return Run.failed(error)
    return run(spec, policy, progress)


class PackedPolicy(NamedTuple):
    """A policy in a form that can be sent to another process."""

    source: PolicySource | None
    """How to load it afresh, on a worker that has the user's files."""
    pickled: bytes | Exception
    """The policy with the user's code, for any other worker; or the reason why it could not be pickled."""
    folder: str | None
    """The folder from which its code imports."""

    @classmethod
    def of(cls, policy: Policy) -> "PackedPolicy":
        """Pack a policy. One that cannot be pickled is an error, unless it can be loaded from its file."""
        source, scope = source_of(policy), import_scope_of(policy)
        try:
            pickled: bytes | Exception = pickle_with_code(policy)
        except Exception as error:
            if source is None:
                raise
            pickled = pickle.PicklingError(f"The worker lacks the policy's files, and it cannot be pickled: {error}")
        return cls(source, pickled, scope.folder if scope else None)

    def run(self, spec: RunSpec, times: int = 1) -> list[Run]:
        """Unpack the policy once, and run a new instance of it this many times."""
        if self.source and self.source.is_available():
            return [_run_from_source(spec, self.source, lambda share: None) for _ in range(times)]
        if isinstance(self.pickled, Exception):
            raise self.pickled
        scope = ImportScope(self.folder) if self.folder else None
        with scope.active() if scope else imports_of(None):
            policy = pickle.loads(self.pickled)
        if scope:
            set_import_scope(policy, scope)
        return [run_isolated(spec, policy) for _ in range(times)]


def runs_agree(recorded: Run, repeats: list[Run]) -> bool:
    """Whether shorter repeats of a run applied the same battery powers as the start of the recorded run."""
    powers_kw = recorded.column("power_kw")
    return all(
        not repeat.error
        and np.allclose(repeat.column("power_kw"), powers_kw[: len(repeat.trace)], rtol=0, atol=_POWER_TOLERANCE_KW)
        for repeat in repeats
    )
