"""Checking that a policy does not look ahead."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.data.site import Site
from ems_gym.env.actions import continuous_action
from ems_gym.env.replay import GivenSite, Replay, as_site
from ems_gym.errors import InputError, check_count, checks_keywords, notify
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.policy import Policy
from ems_gym.running.held_data import holds_series
from ems_gym.running.isolation import new_instance
from ems_gym.running.pickling import reachable_objects
from ems_gym.running.run import RunSpec
from ems_gym.running.seeding import started_with_seed
from ems_gym.running.user_code import imports_of
from ems_gym.support.clock import DAY_SECONDS, Date
from ems_gym.support.compiled import Floats
from ems_gym.support.site_columns import MARKET
from ems_gym.view.readings import Readings
from ems_gym.view.settings import Information, Prices, Settings, Step

_DEFAULT_DAYS = 3
_REPEATS = 3


@dataclass(frozen=True)
class Audit:
    """What `audit` found."""

    verdict: str
    """One of "passed", "look-ahead", "non-deterministic" and "untested", for a policy that holds its own data."""
    message: str
    """The verdict as a sentence."""
    step: int | None = None
    """The first decision that changed, counted from 0."""
    time: pd.Timestamp | None = None
    """When that step begins."""

    @property
    def passed(self) -> bool:
        """Whether the verdict is "passed"."""
        return self.verdict == "passed"


@checks_keywords
def audit(
    site: GivenSite | None,
    policy: Policy | Callable[[Site], Policy],
    *,
    start: Date | None = None,
    days: int | None = None,
    seed: int = 0,
    cuts: int = 24,
    battery: Battery | None = None,
    grid: Grid | None = None,
    step: Step | None = None,
    information: Information | None = None,
    prices: Prices | None = None,
    tariff: Tariff | None = None,
) -> Audit:
    """Check that a policy does not look ahead.

    At several cut points, change all that is not yet revealed, and see whether any decision so far changes.

    Args:
        site: The site, or ``None`` for the synthetic one.
        policy: The policy. If it is built from the site, give the function that builds it from one: it is then
            rebuilt from each changed site.
        start: The first date, by default as for `compare`.
        days: The length, 3 by default.
        seed: The seed of the policy and of the changes.
        cuts: At how many points to change the future. They are spread evenly over the hours of the day.
        battery: The battery, by default ``Battery()``.
        grid: The limits at the meter, by default none.
        step: Such as "30min". By default 10 minutes, or the data's own step if that is longer.
        information: "decision-hazard", the default, or "hazard-decision", which shows a step's load before it.
        prices: "24h", the default, or "day-ahead", which shows tomorrow's prices from 13:00.
        tariff: The contract. By default, the site's own prices and no other charge.

    Returns:
        The verdict, and the first decision that changed.

    Examples:
        >>> from controllers import Rule
        >>> from ems_gym import audit
        >>> audit(None, Rule(), days=1, cuts=2).verdict
        'passed'
    """
    if isinstance(policy, type) or not (isinstance(policy, Policy) or callable(policy)):
        raise InputError(f"audit takes a policy, or a function from a site to a policy, not {policy!r}.")
    settings = Settings.of(battery=battery, grid=grid, step=step, information=information, prices=prices, tariff=tariff)
    replay = Replay(as_site(site), settings)
    first_day, length = replay.episode_days(start, days)
    length = days or min(length, _DEFAULT_DAYS)
    for text in replay.notes(first_day, first_day + length):
        notify(text)
    task = RunSpec(replay.site, settings, replay.date(first_day), length, check_count("seed", seed, 0))
    return _Auditor(task, policy, *replay.episode(first_day, length)).verdict(check_count("cuts", cuts))


class _Auditor:
    def __init__(
        self, task: RunSpec, policy: Policy | Callable[[Site], Policy], readings: Readings, rows: slice
    ) -> None:
        self._task, self._policy, self._readings, self._rows = task, policy, readings, rows
        self._rng = np.random.default_rng(task.seed)
        self._steps = rows.stop - rows.start
        self._original = self._decisions(self._built(task.site), task.site, self._steps)

    def verdict(self, cuts: int) -> Audit:
        if found := self._unsteady(self._steps, repeats=1):
            return found
        for cut in self._cut_points(cuts):
            for dearer in (True, False):
                changed = self._first_change(self._changed_future(cut, dearer), cut + 1)
                if changed is not None:
                    cause = f"when only what was still hidden at step {cut} was changed."
                    return self._unsteady(cut + 1, _REPEATS) or self._finding("look-ahead", changed, cause)
        if held := self._held_data():
            return Audit(
                "untested",
                f"Could not be tested: the policy holds {held}, which the audit cannot change. Let it use only the "
                "View or, in Python, give audit a function that builds the policy from the site.",
            )
        return Audit("passed", f"Passed: no decision changed when the future was changed at {cuts} cut points.")

    def _cut_points(self, cuts: int) -> list[int]:
        """One step in each of so many equal parts of the clock's day, taking the days in turn from the last."""
        day, second = (values[self._rows] for values in self._readings.clock)
        points = []
        for part in range(cuts):
            on_day = np.flatnonzero(day == day[-1] - part % self._task.days)
            wanted = (part + self._rng.random()) * DAY_SECONDS / cuts
            points.append(int(on_day[np.abs(second[on_day] + self._readings.step_seconds / 2 - wanted).argmin()]))
        return sorted(set(points))

    def _built(self, site: Site) -> Policy:
        return new_instance(self._policy, self._task.seed) if isinstance(self._policy, Policy) else self._policy(site)

    def _decisions(self, policy: Policy, site: Site, steps: int) -> Floats:
        """The powers asked for, before clipping could hide a change; or the actions, if it makes its own."""
        env, powers = replace(self._task, site=site).environment(), np.empty(steps)
        has_own_act = getattr(policy.act, "__func__", None) is not Policy.act
        # A policy that ignores its seed and uses NumPy's or Python's global generator is to be reported.
        with imports_of(policy), started_with_seed(policy, env.view, self._task.seed, only_torch=True):
            for step in range(steps):
                if has_own_act:
                    powers[step] = action = continuous_action(policy.act(env.view))
                else:
                    powers[step] = policy.power(env.view)
                    action = self._task.settings.battery.action(powers[step])
                env.advance(action)
        return powers

    def _first_change(self, site: Site, steps: int) -> int | None:
        changed = np.flatnonzero(self._decisions(self._built(site), site, steps) != self._original[:steps])
        return int(changed[0]) if len(changed) else None

    def _unsteady(self, steps: int, repeats: int) -> Audit | None:
        for _ in range(repeats):
            if (step := self._first_change(self._task.site, steps)) is not None:
                cause = (
                    "on the same data and seed, so the audit can say no more. "
                    "Draw random numbers from the seed given to reset."
                )
                return self._finding("non-deterministic", step, cause)
        return None

    def _finding(self, verdict: str, step: int, cause: str) -> Audit:
        time = self._readings.time(self._rows.start + step)
        message = f"{verdict.capitalize()}: the decision at step {step} ({time:%Y-%m-%d %H:%M}) changed {cause}"
        return Audit(verdict, message, step, time)

    def _changed_future(self, cut: int, dearer: bool) -> Site:
        """Raise the unrevealed load and prices past every peak and lower PV, or the reverse."""
        readings, row, frame = self._readings, self._rows.start + cut, self._task.site.frame
        hidden_from = dict.fromkeys(["load_kw", "pv_kw"], row + readings.revealed)
        hidden_from |= dict.fromkeys(["buy_price", "sell_price", MARKET], int(readings.prices_end[row]))
        for name in frame:
            values, hidden = frame[name].to_numpy().copy(), frame.index >= readings.time(hidden_from[name])
            noise, peak = self._rng.random(hidden.sum()), np.abs(values).max() or 1.0
            upward = not dearer if name == "pv_kw" else dearer
            values[hidden] = peak * (1.5 + noise) if upward else 0.2 * noise * values[hidden]
            frame[name] = values
        return Site(frame, self._task.site.name)

    def _held_data(self) -> str | None:
        """What the policy still holds of the true future, after a step on a site where that was changed."""
        site, changed = self._task.site, self._changed_future(0, dearer=True)
        policy = self._built(changed)
        self._decisions(policy, changed, 1)
        held = reachable_objects(policy)
        sites = [one for one in held if isinstance(one, Site)]
        if sites and not isinstance(self._policy, Policy):  # what it made of the changed site has been tested
            made = reachable_objects(self._built(site))
            known = {one.digest for one in made if isinstance(one, Site)} | {site.digest}
            begin = self._readings.time(self._rows.start)
            sites = [one for one in sites if one.digest in known and one.frame.index[-1] >= begin]
        if sites:
            return f"a Site ({sites[0].name})"
        readings, first = self._readings, self._rows.start + 1
        frame, begin, end = site.frame, readings.time(first), readings.time(self._rows.stop)
        own_rows = slice(*frame.index.searchsorted([begin, end]))
        for values, rows in (
            (frame["load_kw"].to_numpy(), own_rows),
            ((frame["load_kw"] - frame["pv_kw"]).to_numpy(), own_rows),
            (readings.load_kw, slice(first, self._rows.stop)),
            (readings.net_kw, slice(first, self._rows.stop)),
        ):
            # On a site that repeats itself, the past that a policy may hold looks the same.
            if holds_series(held, values[rows]) and not holds_series([values[: rows.start]], values[rows]):
                return "a copy of the episode's readings"
        return None
