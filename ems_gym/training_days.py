"""The days on which learned agents were trained, as each run records them and as the benchmark checks them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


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


_records: ContextVar[list[TrainingRecord] | None] = ContextVar("training_records", default=None)


@contextmanager
def collecting_training_records() -> Iterator[list[TrainingRecord]]:
    """Collect the records of all agents that are reset within this context, even from inside a user's own policy."""
    records: list[TrainingRecord] = []
    token = _records.set(records)
    try:
        yield records
    finally:
        _records.reset(token)


def report_training(record: TrainingRecord) -> None:
    """Add an agent's record to the run that is under way, if there is one."""
    records = _records.get()
    if records is not None and record not in records:
        records.append(record)
