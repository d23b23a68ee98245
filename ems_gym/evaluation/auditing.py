"""Checking that a policy does not look ahead."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.compiled import Floats
from ems_gym.data.clock import Date
from ems_gym.data.site import Site
from ems_gym.env.replay import Replay, Settings, as_site
from ems_gym.errors import InputError, check_count
from ems_gym.evaluation.run import Task
from ems_gym.importing.site_file import MARKET
from ems_gym.policy import Policy

_DEFAULT_DAYS = 3
_REPEATS = 3


@dataclass(frozen=True)
class Audit:
    verdict: str
    """"passed", "look-ahead" or "non-deterministic"."""
    message: str
    step: int | None = None
    """The first decision that changed, counted from 0."""
    time: pd.Timestamp | None = None

    @property
    def passed(self) -> bool:
        return self.verdict == "passed"


def audit(
    site: Site | None,
    policy: Policy | Callable[[Site], Policy],
    *,
    start: Date | None = None,
    days: int | None = None,
    seed: int = 0,
    cuts: int = 8,
    **settings: Any,
) -> Audit:
    """At several cut points, change all that is not yet revealed, and see whether any decision so far changes.

    Give a function from a site to a policy if the policy is built from the site: it is then rebuilt from each changed
    one. The episode takes the settings of `compare`, and lasts 3 days by default.
    """
    if isinstance(policy, type) or not (isinstance(policy, Policy) or callable(policy)):
        raise InputError(f"audit takes a policy, or a function from a site to a policy, not {policy!r}.")
    replay = Replay(as_site(site), Settings.of(**settings))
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
        time = replay.time(rows.start + step)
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
        for sign in (1, -1):
            step = first_change(_changed_future(replay, rows.start + cut, sign, rng), cut + 1)
            if step is not None:
                return unsteady(cut + 1, _REPEATS) or finding(
                    "look-ahead", step, f"when only what was still hidden at step {cut} was changed."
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


def _changed_future(replay: Replay, row: int, sign: int, rng: np.random.Generator) -> Site:
    """Raise the unrevealed load and prices past every peak and lower PV, or the reverse."""
    frame = replay.site.frame
    hidden_from = dict.fromkeys(["load_kw", "pv_kw"], row + replay.revealed)
    hidden_from |= dict.fromkeys(["buy_price", "sell_price", MARKET], int(replay.prices_end[row]))
    for name in frame:
        values, hidden = frame[name].to_numpy().copy(), frame.index >= replay.time(hidden_from[name])
        noise, peak = rng.random(hidden.sum()), np.abs(values).max() or 1.0
        values[hidden] = peak * (1.5 + noise) if (sign > 0) != (name == "pv_kw") else 0.2 * noise * values[hidden]
        frame[name] = values
    return Site(frame, replay.site.name)
