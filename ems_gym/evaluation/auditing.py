"""Checking that a policy does not look ahead."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ems_gym.compiled import Floats
from ems_gym.data.clock import Date
from ems_gym.data.site import MARKET, Site
from ems_gym.env.replay import Replay, as_site
from ems_gym.env.settings import Information, Prices, Settings, Step
from ems_gym.errors import InputError, check_count, checks_keywords
from ems_gym.evaluation.run import Task
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.policy import Policy

_DEFAULT_DAYS = 3
_REPEATS = 3


@dataclass(frozen=True)
class Audit:
    """What `audit` found."""

    verdict: str
    """One of "passed", "look-ahead" and "non-deterministic"."""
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
    site: Site | None,
    policy: Policy | Callable[[Site], Policy],
    *,
    start: Date | None = None,
    days: int | None = None,
    seed: int = 0,
    cuts: int = 8,
    battery: Battery | None = None,
    grid: Grid | None = None,
    step: Step | None = None,
    information: Information | None = None,
    prices: Prices | None = None,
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
        cuts: At how many points to change the future.
        battery: The battery, by default ``Battery()``.
        grid: The limits at the meter, by default none.
        step: Such as "30min". By default 10 minutes, or the data's own step if that is longer.
        information: "decision-hazard", the default, or "hazard-decision", which shows a step's load before it.
        prices: "24h", the default, or "day-ahead", which shows tomorrow's prices from 13:00.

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
    settings = Settings.of(battery=battery, grid=grid, step=step, information=information, prices=prices)
    replay = Replay(as_site(site), settings)
    first_day, length = replay.episode_days(start, days)
    task = Task(
        replay.site,
        replay.settings,
        replay.date(first_day),
        days or min(length, _DEFAULT_DAYS),
        check_count("seed", seed, 0),
    )
    rows = replay.episode_rows(first_day, task.days)

    def decisions(on: Site, steps: int) -> Floats:
        own = copy.deepcopy(policy) if isinstance(policy, Policy) else policy(on)
        return _decisions(replace(task, site=on), own, steps)

    def first_change(on: Site, steps: int) -> int | None:
        changed = np.flatnonzero(decisions(on, steps) != original[:steps])
        return int(changed[0]) if len(changed) else None

    def finding(verdict: str, step: int, cause: str) -> Audit:
        time = replay.readings.time(rows.start + step)
        return Audit(
            verdict,
            f"{verdict.capitalize()}: the decision at step {step} ({time:%Y-%m-%d %H:%M}) changed {cause}",
            step,
            time,
        )

    def unsteady(steps: int, repeats: int) -> Audit | None:
        for _ in range(repeats):
            if (step := first_change(replay.site, steps)) is not None:
                cause = (
                    "on the same data and seed, so the audit can say no more. Draw "
                    "random numbers from the seed given to reset."
                )
                return finding("non-deterministic", step, cause)
        return None

    total, rng = rows.stop - rows.start, np.random.default_rng(seed)
    original = decisions(replay.site, total)
    if found := unsteady(total, 1):
        return found
    for part in range(check_count("cuts", cuts)):
        cut = int((part + rng.random()) * total / cuts)
        for dearer in (True, False):
            changed = first_change(_changed_future(replay, rows.start + cut, dearer, rng), cut + 1)
            if changed is not None:
                return unsteady(cut + 1, _REPEATS) or finding(
                    "look-ahead", changed, f"when only what was still hidden at step {cut} was changed."
                )
    return Audit("passed", f"Passed: no decision changed when the future was changed at {cuts} cut points.")


def _decisions(task: Task, policy: Policy, steps: int) -> Floats:
    """The powers asked for, before clipping could hide a change."""
    env, powers = task.environment(), np.empty(steps)
    policy.reset(env.view, seed=task.seed)
    for step in range(steps):
        powers[step] = policy.power(env.view)
        env.step(task.settings.battery.action(powers[step]))
    return powers


def _changed_future(replay: Replay, row: int, dearer: bool, rng: np.random.Generator) -> Site:
    """Raise the unrevealed load and prices past every peak and lower PV, or the reverse."""
    frame = replay.site.frame
    hidden_from = dict.fromkeys(["load_kw", "pv_kw"], row + replay.readings.revealed)
    hidden_from |= dict.fromkeys(["buy_price", "sell_price", MARKET], int(replay.readings.prices_end[row]))
    for name in frame:
        values, hidden = frame[name].to_numpy().copy(), frame.index >= replay.readings.time(hidden_from[name])
        noise, peak = rng.random(hidden.sum()), np.abs(values).max() or 1.0
        upward = not dearer if name == "pv_kw" else dearer
        values[hidden] = peak * (1.5 + noise) if upward else 0.2 * noise * values[hidden]
        frame[name] = values
    return Site(frame, replay.site.name)
