"""The benchmark's rule on training data: an agent may learn only from days before the first scored one."""

import sys
from collections.abc import Sequence

from ems_gym.policy import Policy
from ems_gym.running.agent_log import TrainingRecord
from ems_gym.running.pickling import reachable_objects
from ems_gym.suite.tasks import Task
from ems_gym.support.clock import day_number, format_day

TRAINED_ON_SCORED_DAYS = "trained on scored days"
"""The audit verdict for an agent whose training days overlap the days on which the benchmark scores it."""
TRAINED_ON_LATER_DAYS = "trained on later days"
"""The audit verdict for an agent that was trained on days after the benchmark's scored period."""
UNVERIFIED = "unverified"
"""The audit verdict for an agent whose training days are not all known, and so may include the scored days."""


def training_verdict(task: Task, records: Sequence[TrainingRecord]) -> tuple[str, str] | None:
    """Check that agents were trained only before a task's scored days; return (verdict, message), or ``None`` if so.

    Training on one of the task's sites must end before that site's scored days. Training on any other site must end
    before the earliest scored day of the task.
    """
    scored, violations = {**task.develop, **task.test}, dict[str, str]()
    for span in (span for record in records for span in record.spans):
        start, days = scored.get(span.site) or min(scored.values())
        if span.last >= start:
            is_later = span.first >= format_day(day_number("start", start) + days)
            verdict = TRAINED_ON_LATER_DAYS if is_later else TRAINED_ON_SCORED_DAYS
            violations.setdefault(
                verdict,
                f"{verdict.capitalize()} ({span}). For {task.name}, training must end before {start}.",
            )
    for verdict in (TRAINED_ON_SCORED_DAYS, TRAINED_ON_LATER_DAYS):
        if verdict in violations:
            return verdict, violations[verdict]
    if not all(record.is_complete for record in records):
        return UNVERIFIED, "Unverified: its training days are not all known, so they may include the scored ones."
    return None


def holds_torch_network(policy: Policy) -> bool:
    """Return whether a torch module is reachable from a policy's attributes, its class or the globals that it uses."""
    torch = sys.modules.get("torch")
    return torch is not None and any(issubclass(type(value), torch.nn.Module) for value in reachable_objects(policy))
