"""One policy on one episode."""

import time
import traceback
from array import array
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from threadpoolctl import threadpool_limits

from ems_gym.data.site import Site
from ems_gym.env.actions import OUT_OF_RANGE, continuous_action, is_out_of_range
from ems_gym.env.scalar import EMSEnv
from ems_gym.errors import said_already
from ems_gym.model.battery import requested_power
from ems_gym.model.grid import Grid
from ems_gym.model.physics import Plant, above_reserve, applied_power, plant_of
from ems_gym.policy import Policy, notes_of
from ems_gym.running.agent_log import TrainingRecord, collecting_agent_logs
from ems_gym.running.seeding import started_with_seed
from ems_gym.running.user_code import describe_failure, imports_of
from ems_gym.support.clock import step_seconds
from ems_gym.support.compiled import Floats, allocating_kernel
from ems_gym.support.records import field_values
from ems_gym.view.settings import Settings

TRACE = ("power_kw", "energy_kwh", "meter_kw", "bill", "excess_kw", "curtailed_kw")
_traced = itemgetter(*TRACE)
_STEPS_FOR_A_REPORT = 144
_FLOAT32_ROUNDING = 1e-5


@dataclass(frozen=True)
class RunSpec:
    """Everything but the policy that decides a run."""

    site: Site
    settings: Settings
    start: str
    days: int
    seed: int
    most_steps: int | None = None
    """If given, the run stops after this many steps."""

    def environment(self) -> EMSEnv:
        """The environment at the first step."""
        with said_already():
            env = EMSEnv(self.site, start=self.start, days=self.days, **field_values(self.settings))
        env.begin(self.seed)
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
    traceback: str | None = None
    cut_steps: int = 0
    """On how many steps a grid limit or a switch changed the power."""
    changed_shared_state: bool = False
    """Whether it changed a class attribute or a module-level variable of the user's, which later runs then see."""
    training: tuple[TrainingRecord, ...] = ()
    """One record for each learned agent that took part."""
    clipped_actions: int = 0
    """How many actions were outside the action space."""

    @classmethod
    def failed(cls, error: BaseException, when: str = "", seconds: float = 0.0) -> "Run":
        text = "".join(traceback.format_exception(error))
        return cls(np.empty((0, len(TRACE))), seconds, error=describe_failure(error, when), traceback=text)

    def column(self, name: str) -> Floats:
        return self.trace[:, TRACE.index(name)]

    @property
    def final_kwh(self) -> float:
        return float(self.column("energy_kwh")[-1])


def run(task: RunSpec, policy: Policy, progress: Callable[[float], None] = lambda share: None) -> Run:
    """Step the environment as a user would. Whatever the policy raises becomes the run's error."""
    env = task.environment()
    view = env.view
    steps, traced, actions = min(env.steps_left, task.most_steps or env.steps_left), array("d"), array("d")
    began = time.perf_counter()
    # With one BLAS thread, sums are added in the same order however many cores there are.
    with (
        threadpool_limits(1, "blas"),
        imports_of(policy),
        collecting_agent_logs() as logs,
    ):
        try:
            with started_with_seed(policy, view, task.seed):
                for step in range(steps):
                    action = continuous_action(policy.act(view))
                    traced.extend(_traced(env.advance(action)[1]))
                    actions.append(action)
                    if step % _STEPS_FOR_A_REPORT == 0:
                        progress(step / steps)
        except (Exception, SystemExit) as error:
            return Run.failed(error, f" (at {view.time:%Y-%m-%d %H:%M})", time.perf_counter() - began)
    seconds = time.perf_counter() - began
    trace = np.reshape(traced, (steps, len(TRACE)))
    notes = [note for one in (policy, *(log.agent for log in logs)) for note in notes_of(one) if note != OUT_OF_RANGE]
    own_clipped = int(is_out_of_range(np.array(actions)).sum())  # only a policy that overrides `act` has any
    return Run(
        trace,
        seconds,
        tuple(dict.fromkeys(notes)),
        int(policy.unconverged),
        cut_steps=_cut_steps(task.settings, np.array(actions), trace),
        training=tuple(dict.fromkeys(log.training for log in logs)),
        clipped_actions=min(own_clipped + sum(log.clipped_actions for log in logs), steps),
    )


def _cut_steps(settings: Settings, actions: Floats, trace: Floats) -> int:
    """The steps on which the power is not what the battery alone would have given."""
    battery = replace(settings.battery, grid_charging=True, battery_export=True)
    if (battery, Grid()) == (settings.battery, settings.grid):
        return 0
    unlimited = plant_of(battery, Grid(), step_seconds(settings.step) / 3600)
    energies = np.r_[battery.start_kwh, trace[:-1, TRACE.index("energy_kwh")]]
    cuts = np.abs(_applied_powers(unlimited, energies, actions) - trace[:, TRACE.index("power_kw")])
    return int((cuts > _FLOAT32_ROUNDING * max(battery.max_charge_kw, battery.max_discharge_kw)).sum())


@allocating_kernel
def _applied_powers(plant: Plant, energies_kwh: Floats, actions: Floats) -> Floats:
    powers = np.empty(len(actions))
    for t, action in enumerate(actions):
        request_kw = requested_power(action, plant.max_charge_kw, plant.max_discharge_kw)
        powers[t] = applied_power(plant, above_reserve(plant, energies_kwh[t]), 0.0, 0.0, request_kw)
    return powers
