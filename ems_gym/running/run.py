"""Running one policy on one episode, and recording what happens at each step."""

import time
import traceback
from array import array
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from threadpoolctl import threadpool_limits

from ems_gym.data.site import Site
from ems_gym.env.actions import ACTION_CLIPPED_NOTE, is_out_of_range, policy_action
from ems_gym.env.inverter import READING_KEYS
from ems_gym.env.scalar import EMSEnv, step_readings
from ems_gym.errors import suppress_notices
from ems_gym.model.grid import Grid
from ems_gym.model.physics import Plant, applied_power, build_plant, energy_above_reserve
from ems_gym.policy import Policy, notes_of
from ems_gym.running.agent_log import TrainingRecord, collect_agent_logs
from ems_gym.running.seeding import reset_with_seed
from ems_gym.running.user_code import describe_failure, policy_imports
from ems_gym.support.compiled import Floats, allocating_kernel
from ems_gym.support.records import field_values
from ems_gym.view.settings import Settings

TRACE_COLUMNS = ("power_kw", "energy_kwh", "meter_kw", "bill", "excess_kw", "curtailed_kw")
"""The names of the quantities that a run records at each step, in the order of the columns of `Run.trace`."""
_get_trace_row = itemgetter(*TRACE_COLUMNS)
"""A function that picks the traced quantities out of a step's ``info`` dict."""
_PROGRESS_INTERVAL_STEPS = 144
"""The number of simulation steps between two calls of a run's progress callback."""
_RELATIVE_POWER_TOLERANCE = 1e-5
"""The share of the battery's maximum power up to which a difference in power counts as float32 rounding error."""


@dataclass(frozen=True)
class RunSpec:
    """The inputs of one run other than the policy: the site, the settings, the start date, the length and the seed."""

    site: Site
    settings: Settings
    start: str
    days: int
    seed: int

    def build_env(self) -> EMSEnv:
        """Build the `EMSEnv` for this run's site, dates and settings, seeded and positioned at the first step."""
        with suppress_notices():
            env = EMSEnv(self.site, start=self.start, days=self.days, **field_values(self.settings))
        env.begin(self.seed)
        return env


@dataclass(frozen=True)
class Run:
    """The result of running one policy on one episode: its per-step trace, its run time, its notes and any error."""

    trace: Floats
    """The `TRACE_COLUMNS` of each step or, under band control, of each reading. It is empty if the policy failed."""
    seconds: float
    notes: tuple[str, ...] = ()
    unconverged: int = 0
    error: str | None = None
    traceback: str | None = None
    cut_steps: int = 0
    """The number of rows of the trace in which a grid limit, or a ban on grid charging or export, changed the power."""
    changed_shared_state: bool = False
    """Whether the run changed a class attribute or a module-level variable in user code, which later runs then see."""
    training: tuple[TrainingRecord, ...] = ()
    """One record for each learned agent that took part."""
    clipped_actions: int = 0
    """The number of rows of the trace whose action was outside the action space."""

    @classmethod
    def failed(cls, error: BaseException, when: str = "", seconds: float = 0.0) -> "Run":
        """Build the result of a run that raised an exception: an empty trace, a one-line error and the traceback."""
        text = "".join(traceback.format_exception(error))
        return cls(np.empty((0, len(TRACE_COLUMNS))), seconds, error=describe_failure(error, when), traceback=text)

    def column(self, name: str) -> Floats:
        """Return one named quantity of the run's trace, such as ``power_kw``, as an array with one value per step."""
        return self.trace[:, TRACE_COLUMNS.index(name)]

    @property
    def final_kwh(self) -> float:
        """The energy stored in the battery at the end of the run, in kWh."""
        return float(self.column("energy_kwh")[-1])


def run(spec: RunSpec, policy: Policy, progress: Callable[[float], None] = lambda share: None) -> Run:
    """Step a policy through one episode of the environment, and return the `Run` with its trace.

    An exception from the policy is not raised, but recorded as the run's error.
    """
    env = spec.build_env()
    view, is_band = env.view, spec.settings.control == "band"
    steps, traced, actions = env.steps_left, array("d"), array("d")
    start_time = time.perf_counter()
    # With one BLAS thread, sums are added in the same order however many cores there are.
    with (
        threadpool_limits(1, "blas"),
        policy_imports(policy),
        collect_agent_logs() as logs,
    ):
        try:
            with reset_with_seed(policy, view, spec.seed):
                for step in range(steps):
                    action = policy_action(policy.act(view), is_band)
                    info = env.advance(action)[1]
                    if is_band:
                        traced.frombytes(step_readings(env).tobytes())
                        actions.extend(action)
                    else:
                        traced.extend(_get_trace_row(info))
                        actions.append(action)
                    if step % _PROGRESS_INTERVAL_STEPS == 0:
                        progress(step / steps)
        except (Exception, SystemExit) as error:
            return Run.failed(error, f" (at {view.time:%Y-%m-%d %H:%M})", time.perf_counter() - start_time)
    seconds = time.perf_counter() - start_time
    trace, requests_kw = _trace_and_requests(spec.settings, np.array(traced), np.array(actions))
    rows_per_step = len(trace) // steps
    notes = [
        note
        for participant in (policy, *(log.agent for log in logs))
        for note in notes_of(participant)
        if note != ACTION_CLIPPED_NOTE
    ]
    # Only a policy that overrides `act` can give the environment an action that is out of range.
    directly_clipped = int(is_out_of_range(np.reshape(actions, (steps, -1))).any(axis=1).sum())
    return Run(
        trace,
        seconds,
        tuple(dict.fromkeys(notes)),
        int(policy.unconverged),
        cut_steps=_count_curbed_steps(spec.settings, view.step_hours / rows_per_step, requests_kw, trace),
        training=tuple(dict.fromkeys(log.training for log in logs)),
        clipped_actions=rows_per_step * min(directly_clipped + sum(log.clipped_actions for log in logs), steps),
    )


def _trace_and_requests(settings: Settings, traced: Floats, actions: Floats) -> tuple[Floats, Floats]:
    """Return a run's trace, and the power in kW that was requested in each of its rows, from the recorded values."""
    if settings.control == "band":
        readings = traced.reshape(-1, len(READING_KEYS))
        columns = [READING_KEYS.index(name) for name in TRACE_COLUMNS]
        return readings[:, columns], readings[:, READING_KEYS.index("asked_kw")].copy()
    limits_kw = np.where(actions > 0, settings.battery.max_charge_kw, settings.battery.max_discharge_kw)
    return traced.reshape(-1, len(TRACE_COLUMNS)), actions * limits_kw


def _count_curbed_steps(settings: Settings, row_hours: float, requests_kw: Floats, trace: Floats) -> int:
    """Count the rows of a trace in which a grid limit, or a ban on grid charging or export, changed the power."""
    battery = replace(settings.battery, grid_charging=True, battery_export=True)
    if (battery, Grid()) == (settings.battery, settings.grid):
        return 0
    unlimited = build_plant(battery, Grid(), row_hours)
    energies = np.r_[battery.start_kwh, trace[:-1, TRACE_COLUMNS.index("energy_kwh")]]
    differences_kw = np.abs(
        _battery_limited_powers(unlimited, energies, requests_kw) - trace[:, TRACE_COLUMNS.index("power_kw")]
    )
    return int(
        (differences_kw > _RELATIVE_POWER_TOLERANCE * max(battery.max_charge_kw, battery.max_discharge_kw)).sum()
    )


@allocating_kernel
def _battery_limited_powers(plant: Plant, energies_kwh: Floats, requests_kw: Floats) -> Floats:
    """Return the power in kW that each request gives at its stored energy, under the battery's limits alone."""
    powers = np.empty(len(requests_kw))
    for t, request_kw in enumerate(requests_kw):
        powers[t] = applied_power(plant, energy_above_reserve(plant, energies_kwh[t]), 0.0, 0.0, request_kw)
    return powers
