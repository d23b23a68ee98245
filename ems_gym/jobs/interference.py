"""Flagging a policy whose result depends on the runs before it. ``running/isolation.py`` explains the method."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from ems_gym.policy import Policy
from ems_gym.running.fingerprint import fingerprint
from ems_gym.running.isolation import ISOLATION_UNCHECKED, RUNS_INTERFERE, PackedPolicy, runs_agree
from ems_gym.running.run import Run, RunSpec
from ems_gym.running.workers import run_twice_in_new_process
from ems_gym.support.clock import DAY_SECONDS, step_seconds

_REPEATED_DAYS = 7
"""How many days of a policy's last run are repeated. That keeps the check short beside a run of a year."""


class InterferenceCheck:
    """Watches the runs of one comparison. Create it before the first run, because it packs the unused policies."""

    def __init__(self, policies: Mapping[str, Policy]) -> None:
        self._unused: dict[str, PackedPolicy] = {}
        for name, policy in policies.items():
            if fingerprint(policy).has_user_code:
                with suppress(Exception):  # `findings` reports that, if it turns out to matter
                    self._unused[name] = PackedPolicy.of(policy)
        self._last_runs: dict[str, tuple[RunSpec, Run]] = {}
        self._changed_state = False
        self._suspects: set[str] = set()

    def record(self, name: str, spec: RunSpec, run: Run) -> None:
        """Record a finished run. It is suspect if it, or an earlier run of any policy, changed shared state."""
        self._changed_state |= run.changed_shared_state
        if run.error:
            return
        self._last_runs[name] = spec, run
        if run.changed_shared_state or (self._changed_state and name in self._unused):
            self._suspects.add(name)

    def findings(self) -> Iterator[tuple[str, str]]:
        """Repeat each suspect's last run in a new process. Yields the name and a note if the result is in doubt."""
        for name in sorted(self._suspects):
            spec, recorded = self._last_runs[name]
            steps = _REPEATED_DAYS * DAY_SECONDS // step_seconds(spec.settings.step)
            try:
                repeats = run_twice_in_new_process(replace(spec, most_steps=steps), self._unused[name])
            except Exception:
                repeats = []
            if not repeats or repeats[0].error:
                yield name, ISOLATION_UNCHECKED
            elif not runs_agree(recorded, repeats):
                yield name, RUNS_INTERFERE
