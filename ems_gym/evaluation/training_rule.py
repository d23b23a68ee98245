"""The benchmark's rule on training data: an agent may learn only from days before the first scored one."""

from collections.abc import Sequence

from ems_gym.data.clock import day_number, day_text
from ems_gym.suite.tasks import Task
from ems_gym.training_days import TrainingRecord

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
