"""Flagging a policy whose result depends on the runs before it. ``running/isolation.py`` explains the method."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from ems_gym.policy import Policy
from ems_gym.running.fingerprint import fingerprint
from ems_gym.running.isolation import ISOLATION_UNCHECKED_NOTE, RUNS_INTERFERE_NOTE, PackedPolicy, runs_agree
from ems_gym.running.run import Run, RunSpec
from ems_gym.running.workers import run_twice_in_new_process
from ems_gym.support.clock import DAY_SECONDS, step_seconds

_REPEATED_DAYS = 7
"""The number of days of a policy's last run that are repeated in a new process to check for shared state.

The limit keeps the check short compared with a run of a year.
"""


class InterferenceCheck:
    """A check that finds the policies in a comparison whose results depend on state left by earlier runs.

    Create it before the first run, because it serialises the policies while they are still unused.
    """

    def __init__(self, policies: Mapping[str, Policy]) -> None:
        self._unused: dict[str, PackedPolicy] = {}
        for name, policy in policies.items():
            if fingerprint(policy).has_user_code:
                with suppress(Exception):  # `findings` reports the failure if a rerun is needed
                    self._unused[name] = PackedPolicy.of(policy)
        self._last_runs: dict[str, tuple[RunSpec, Run]] = {}
        self._changed_state = False
        self._suspects: set[str] = set()

    def record(self, name: str, spec: RunSpec, run: Run) -> None:
        """Record a policy's finished run, and mark the policy for a recheck if shared state may have affected it.

        That is the case if this run, or an earlier run of any policy, changed class-level or module-level state.
        """
        self._changed_state |= run.changed_shared_state
        if run.error:
            return
        self._last_runs[name] = spec, run
        if run.changed_shared_state or (self._changed_state and name in self._unused):
            self._suspects.add(name)

    def findings(self) -> Iterator[tuple[str, str]]:
        """Rerun each suspect policy in a new process; yield its name and a note if it differs or cannot be rerun."""
        for name in sorted(self._suspects):
            spec, recorded = self._last_runs[name]
            steps = _REPEATED_DAYS * DAY_SECONDS // step_seconds(spec.settings.step)
            try:
                repeats = run_twice_in_new_process(replace(spec, max_steps=steps), self._unused[name])
            except Exception:
                repeats = []
            if not repeats or repeats[0].error:
                yield name, ISOLATION_UNCHECKED_NOTE
            elif not runs_agree(recorded, repeats):
                yield name, RUNS_INTERFERE_NOTE
