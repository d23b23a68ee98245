"""Keeping the runs of a policy independent of each other.

A policy that was loaded from a file is loaded afresh for each run, with the user's modules that it imports. An object
from a Python session is copied, but a copy still shares its class and its module with the original. Each run therefore
records whether it changed that shared state. If one did, some runs are repeated in a new process, and `runs_agree`
checks whether the change affected the result.
"""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ems_gym.errors import suppress_notices
from ems_gym.policy import Policy
from ems_gym.running.copying import copy_policy
from ems_gym.running.fingerprint import fingerprint
from ems_gym.running.pickling import pickle_with_code, state_digest
from ems_gym.running.run import Run, RunSpec, run
from ems_gym.running.seeding import seeded
from ems_gym.running.specs import PolicySource, source_of
from ems_gym.running.user_code import ImportScope, import_scope_of, policy_imports, set_import_scope

RUNS_INTERFERE_NOTE = (
    "Its result depends on earlier runs, because it keeps state in a class attribute or a module-level variable. So "
    "the result can change with jobs, and with the order of sites and seeds. Set up all state in reset(), on self."
)
"""The note shown for a policy whose decisions changed when one of its runs was repeated in a new process."""
ISOLATION_UNCHECKED_NOTE = (
    "It changes a class attribute or a module-level variable, and could not be run again in a new process to check "
    "whether its result depends on earlier runs. Set up all state in reset(), on self."
)
"""The note shown for a policy that changes shared state, and whose run could not be repeated in a new process."""

_POWER_TOLERANCE_KW = 1e-4
"""The largest difference in battery power, in kW, at which a run and its repeat still count as identical.

A tolerance is needed because a neural network's sums vary slightly with the thread count.
"""


def fresh_instance(policy: Policy, seed: int) -> Policy:
    """Return an instance of a policy for one run: loaded afresh if it came from a file, and otherwise a copy."""
    source = source_of(policy)
    return _load_seeded(source, seed) if source and source.is_available() else copy_policy(policy)


def run_isolated(spec: RunSpec, policy: Policy, progress: Callable[[float], None] = lambda share: None) -> Run:
    """Run a fresh instance of a policy on one episode, and return the `Run`.

    For a copy of a user's object, the result also records whether class-level or module-level state changed.
    """
    if (source := source_of(policy)) and source.is_available():
        return _run_from_source(spec, source, progress)
    instance = copy_policy(policy)
    if not fingerprint(policy).has_user_code:
        return run(spec, instance, progress)
    before = state_digest(policy)
    return replace(run(spec, instance, progress), changed_shared_state=state_digest(policy) != before)


def _load_seeded(source: PolicySource, seed: int) -> Policy:
    """Reload a policy from its source files with the global random generators seeded and repeated notices muted."""
    with suppress_notices(), seeded(seed, source.load) as policy:
        return policy


def _run_from_source(spec: RunSpec, source: PolicySource, progress: Callable[[float], None]) -> Run:
    """Reload a policy from its source files and run it on one episode. A loading error gives a failed `Run`."""
    try:
        policy = _load_seeded(source, spec.seed)
    except Exception as error:
        return Run.failed(error)
    return run(spec, policy, progress)


class PackedPolicy(NamedTuple):
    """A policy serialised for a worker process, as its source files, its pickle, or both."""

    source: PolicySource | None
    """What is needed to reload the policy on a worker that has the user's files."""
    pickled: bytes | Exception
    """The policy pickled with the user's code, for any other worker; or the error that prevented pickling."""
    folder: str | None
    """The folder from which the policy's code imports its modules."""

    @classmethod
    def of(cls, policy: Policy) -> "PackedPolicy":
        """Serialise a policy for a worker process. Raise if it can neither be pickled nor reloaded from a file."""
        source, scope = source_of(policy), import_scope_of(policy)
        try:
            pickled: bytes | Exception = pickle_with_code(policy)
        except Exception as error:
            if source is None:
                raise
            pickled = pickle.PicklingError(f"The worker lacks the policy's files, and it cannot be pickled: {error}")
        return cls(source, pickled, scope.folder if scope else None)

    def run(self, specs: Sequence[RunSpec]) -> list[Run]:
        """Unpack the serialised policy once, and return the results of running a fresh instance of it on each spec."""
        if self.source and self.source.is_available():
            return [_run_from_source(spec, self.source, lambda share: None) for spec in specs]
        if isinstance(self.pickled, Exception):
            raise self.pickled
        scope = ImportScope(self.folder) if self.folder else None
        with scope.active() if scope else policy_imports(None):
            policy = pickle.loads(self.pickled)
        if scope:
            set_import_scope(policy, scope)
        return [run_isolated(spec, policy) for spec in specs]


def runs_agree(recorded: Run, repeat: Run) -> bool:
    """Return whether the repeat of a run succeeded and applied the same battery powers as the original."""
    powers_kw = recorded.column("power_kw"), repeat.column("power_kw")
    return not repeat.error and np.allclose(*powers_kw, rtol=0, atol=_POWER_TOLERANCE_KW)
