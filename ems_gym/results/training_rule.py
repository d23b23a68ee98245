"""The benchmark's rule on training data: an agent may learn only from days before the first scored one."""

import sys
from collections.abc import Sequence

from ems_gym.policy import Policy
from ems_gym.running.agent_log import TrainingRecord
from ems_gym.running.pickling import reachable_objects
from ems_gym.suite.tasks import Task
from ems_gym.support.clock import day_number, day_text

ON_SCORED_DAYS = "trained on scored days"
ON_LATER_DAYS = "trained on later days"
UNVERIFIED = "unverified"


def training_verdict(task: Task, records: Sequence[TrainingRecord]) -> tuple[str, str] | None:
    """Return a verdict and its message, or ``None`` if all of these agents are known to keep the task's rule.

    A site of the task is held to its own scored days, and any other site to the earliest that the task has.
    """
    scored, late = {**task.develop, **task.test}, dict[str, str]()
    for span in (span for record in records for span in record.spans):
        start, days = scored.get(span.site) or min(scored.values())
        if span.last >= start:
            is_later = span.first >= day_text(day_number("start", start) + days)
            verdict = ON_LATER_DAYS if is_later else ON_SCORED_DAYS
            late.setdefault(
                verdict,
                f"{verdict.capitalize()} ({span}). For {task.name}, training must end before {start}.",
            )
    for verdict in (ON_SCORED_DAYS, ON_LATER_DAYS):
        if verdict in late:
            return verdict, late[verdict]
    if not all(record.is_complete for record in records):
        return UNVERIFIED, "Unverified: its training days are not all known, so they may include the scored ones."
    return None


def holds_torch_network(policy: Policy) -> bool:
    """Whether a torch network can be reached through the policy's attributes, its class or the globals that it uses."""
    torch = sys.modules.get("torch")
    return torch is not None and any(issubclass(type(thing), torch.nn.Module) for thing in reachable_objects(policy))
