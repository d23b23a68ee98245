"""What a run records about the learned agents that take part: their training days, notes and clipped actions.

An agent may be wrapped in a user's own policy, where the run cannot see it. So each agent registers its own log.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

from ems_gym.policy import Policy


class TrainingSpan(NamedTuple):
    """Consecutive days of one site that an agent may have learned from. Dates are ISO text, and include both ends."""

    site: str
    first: str
    last: str

    def __str__(self) -> str:
        return f"{self.site}, {self.first} to {self.last}"


class TrainingRecord(NamedTuple):
    """What is known about the training of one agent."""

    agent_id: str
    """Equal for two agents that are the same trained model."""
    spans: tuple[TrainingSpan, ...]
    is_complete: bool
    """False if the agent may also have learned from other days, as any plain function may."""

    @classmethod
    def of(cls, agent_id: str, spans: Iterable[Iterable[str]], is_complete: bool) -> "TrainingRecord":
        """Build a record from plain lists, as JSON holds them. Repeated spans are dropped."""
        return cls(agent_id, tuple(dict.fromkeys(map(TrainingSpan._make, spans))), is_complete)


@dataclass
class AgentLog:
    """The log of one agent in one episode."""

    agent: Policy
    training: TrainingRecord
    clipped_actions: int = 0
    """How many of its actions were out of range."""


_logs: ContextVar[list[AgentLog] | None] = ContextVar("agent_logs", default=None)


@contextmanager
def collecting_agent_logs() -> Iterator[list[AgentLog]]:
    """Collect the logs of all agents that are reset within this context."""
    logs: list[AgentLog] = []
    token = _logs.set(logs)
    try:
        yield logs
    finally:
        _logs.reset(token)


def start_agent_log(agent: Policy, training: TrainingRecord) -> AgentLog:
    """Start an agent's log, and add it to the run that is under way, if there is one."""
    log = AgentLog(agent, training)
    if (logs := _logs.get()) is not None:
        logs.append(log)
    return log
