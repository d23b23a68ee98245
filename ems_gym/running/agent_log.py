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
    """A range of days at one site that an agent may have been trained on, as inclusive ISO dates."""

    site: str
    first: str
    last: str

    def __str__(self) -> str:
        return f"{self.site}, {self.first} to {self.last}"


class TrainingRecord(NamedTuple):
    """The identity of a trained agent, with the sites and date ranges that it may have been trained on."""

    agent_id: str
    """An identifier that is equal for two agents with the same trained model."""
    spans: tuple[TrainingSpan, ...]
    is_complete: bool
    """False if the agent may also have been trained on other days, as is assumed of any plain function."""

    @classmethod
    def of(cls, agent_id: str, spans: Iterable[Iterable[str]], is_complete: bool) -> "TrainingRecord":
        """Build a `TrainingRecord` from plain lists, as stored in JSON, dropping duplicate date ranges."""
        return cls(agent_id, tuple(dict.fromkeys(map(TrainingSpan._make, spans))), is_complete)


@dataclass
class AgentLog:
    """A learned agent's record for one episode: the agent, its training data and its count of clipped actions."""

    agent: Policy
    training: TrainingRecord
    clipped_actions: int = 0
    """The number of the agent's actions that were outside the action space."""


_logs: ContextVar[list[AgentLog] | None] = ContextVar("agent_logs", default=None)
"""The list that collects the agent logs of the current run, or ``None`` outside a run."""


@contextmanager
def collect_agent_logs() -> Iterator[list[AgentLog]]:
    """Yield a list that receives the `AgentLog` of every agent that is reset inside the ``with`` block."""
    logs: list[AgentLog] = []
    token = _logs.set(logs)
    try:
        yield logs
    finally:
        _logs.reset(token)


def start_agent_log(agent: Policy, training: TrainingRecord) -> AgentLog:
    """Create and return an agent's `AgentLog`, registering it with the current run if there is one."""
    log = AgentLog(agent, training)
    if (logs := _logs.get()) is not None:
        logs.append(log)
    return log
