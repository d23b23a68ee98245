"""One policy on one episode."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ems_gym.compiled import Floats
from ems_gym.data.site import Site
from ems_gym.env.scalar import EMSEnv
from ems_gym.env.settings import Settings
from ems_gym.errors import InputError
from ems_gym.policy import Policy, notes_of

TRACE = ("power_kw", "energy_kwh", "meter_kw", "bill", "excess_kw", "curtailed_kw")
_STEPS_FOR_A_REPORT = 144


@dataclass(frozen=True)
class Task:
    """Everything but the policy that decides a run."""

    site: Site
    settings: Settings
    start: str
    days: int
    seed: int

    def environment(self) -> EMSEnv:
        """The environment at the first step."""
        env = EMSEnv(self.site, start=self.start, days=self.days, **vars(self.settings))
        env.reset(seed=self.seed)
        return env


@dataclass(frozen=True)
class Run:
    """What a policy did on one episode."""

    trace: Floats
    """A row for each step and a column for each of `TRACE`. It is empty if the policy failed."""
    seconds: float
    notes: tuple[str, ...] = ()
    unconverged: int = 0
    error: str | None = None

    @classmethod
    def failed(cls, error: BaseException, when: str = "", seconds: float = 0.0) -> "Run":
        kind = InputError if isinstance(error, InputError) else type(error)
        return cls(np.empty((0, len(TRACE))), seconds, error=f"{kind.__name__}: {' '.join(str(error).split())}{when}")

    def column(self, name: str) -> Floats:
        return self.trace[:, TRACE.index(name)]


def run(task: Task, policy: Policy, progress: Callable[[float], None] = lambda share: None) -> Run:
    """Step the environment as a user would. Whatever the policy raises becomes the run's error."""
    env = task.environment()
    view = env.view
    trace = np.empty((env.steps_left, len(TRACE)))
    began = time.perf_counter()
    # With one BLAS thread, sums are added in the same order however many cores there are.
    with threadpool_limits(1, "blas"):
        try:
            Policy.reset(policy, view)  # clears the notes, which an override may not do
            policy.reset(view, seed=task.seed)
            for step in range(len(trace)):
                info = env.step(policy.act(view))[4]
                trace[step] = [info[name] for name in TRACE]
                if step % _STEPS_FOR_A_REPORT == 0:
                    progress(step / len(trace))
        except (Exception, SystemExit) as error:
            return Run.failed(error, f" (at {view.time:%Y-%m-%d %H:%M})", time.perf_counter() - began)
    return Run(trace, time.perf_counter() - began, notes_of(policy), int(policy.unconverged))
