"""Flagging a policy whose result depends on the runs before it. ``running/isolation.py`` explains the method."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from ems_gym.policy import Policy
from ems_gym.running.fingerprint import fingerprint
from ems_gym.running.isolation import ISOLATION_UNCHECKED_NOTE, RUNS_INTERFERE_NOTE, PackedPolicy, runs_agree
from ems_gym.running.pickling import state_digest
from ems_gym.running.run import Run, RunSpec
from ems_gym.running.workers import run_in_new_process

_CHECKED_SITES = 3
"""The number of sites on which a policy's first run is repeated in a new process. Its last run is repeated too."""

_unused_by_later_state: dict[bytes, PackedPolicy] = {}
"""For each policy whose shared state the last comparison changed: the hash of that state, and the unused policy.

With it, a loop that calls `compare` once for each site is checked like one call with several sites.
"""


class InterferenceCheck:
    """A check that finds the policies in a comparison whose results depend on state left by earlier runs.

    Create it before the first run, because it serialises the policies while they are still unused.
    """

    def __init__(self, policies: Mapping[str, Policy]) -> None:
        self._policies = policies
        self._unused: dict[str, PackedPolicy] = {}
        self._suspects: set[str] = set()
        for name, policy in policies.items():
            if not fingerprint(policy).has_user_code:
                continue
            if _unused_by_later_state and (unused := _unused_by_later_state.get(state_digest(policy))):
                self._unused[name] = unused
                self._suspects.add(name)
            else:
                with suppress(Exception):  # `findings` reports the failure if a rerun is needed
                    self._unused[name] = PackedPolicy.of(policy)
        self._first_runs: dict[str, dict[str, tuple[RunSpec, Run]]] = {name: {} for name in policies}
        self._last_runs: dict[str, tuple[RunSpec, Run]] = {}
        self._changed_state = False

    def record(self, name: str, site: str, spec: RunSpec, run: Run) -> None:
        """Record a policy's finished run, and mark the policy for a recheck if shared state may have affected it.

        That is the case if this run, or an earlier run of any policy, changed class-level or module-level state.
        """
        self._changed_state |= run.changed_shared_state
        if run.error or not (run.changed_shared_state or name in self._unused):
            return
        self._last_runs[name] = spec, run
        if len(self._first_runs[name]) < _CHECKED_SITES:
            self._first_runs[name].setdefault(site, self._last_runs[name])
        if self._changed_state:
            self._suspects.add(name)

    def findings(self) -> Iterator[tuple[str, str]]:
        """Rerun each suspect policy in a new process; yield its name and a note if it differs or cannot be rerun.

        The runs are repeated in reverse order, so that each follows other runs than it did the first time.
        """
        suspects = sorted(self._suspects & self._last_runs.keys())
        if self._unused:
            _unused_by_later_state.clear()
        for name in suspects:
            recorded = [self._last_runs[name], *reversed(self._first_runs[name].values())]
            try:
                _unused_by_later_state[state_digest(self._policies[name])] = self._unused[name]
                repeats = run_in_new_process([spec for spec, _ in recorded], self._unused[name])
            except Exception:
                repeats = []
            if not repeats or repeats[0].error:
                yield name, ISOLATION_UNCHECKED_NOTE
            elif not all(map(runs_agree, (run for _, run in recorded), repeats)):
                yield name, RUNS_INTERFERE_NOTE
