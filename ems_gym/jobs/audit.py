"""Auditing a policy for look-ahead: the use of data that is not yet revealed when it decides.

The method is a perturbation test. At each of several cut points, all data that is still hidden is changed and the
policy is run again. If a decision up to the cut point changes, a deterministic policy must have used the future.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.data.site import Site
from ems_gym.env.actions import policy_action
from ems_gym.env.replay import GivenSite, SiteReplay, as_site
from ems_gym.errors import InputError, check_count, checks_keywords, notify
from ems_gym.model.band import BAND_ACTION_PARTS, band_limits, band_to_action
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.policy import Policy, check_control, checked_band, checked_power, overrides_act
from ems_gym.running.held_data import holds_series
from ems_gym.running.isolation import fresh_instance
from ems_gym.running.pickling import reachable_objects
from ems_gym.running.run import RunSpec
from ems_gym.running.seeding import reset_with_seed
from ems_gym.running.user_code import policy_imports
from ems_gym.support.clock import DAY_SECONDS, Date
from ems_gym.support.compiled import Floats
from ems_gym.support.site_columns import MARKET_PRICE_COLUMN
from ems_gym.view.readings import Readings
from ems_gym.view.settings import Control, Information, Prices, Settings, Step

_DEFAULT_DAYS = 3
"""The default length, in days, of the episode on which a policy is audited for look-ahead."""
_DETERMINISM_REPEATS = 3
"""The number of reruns on unchanged data that rule out randomness before a policy is found to look ahead."""


@dataclass(frozen=True)
class Audit:
    """The result of `audit`: whether a policy uses future data, and the first decision that gave it away."""

    verdict: str
    """One of "passed", "look-ahead", "non-deterministic" and "untested", for a policy that holds its own data."""
    message: str
    """The verdict as a sentence."""
    step: int | None = None
    """The first decision that changed, counted from 0."""
    time: pd.Timestamp | None = None
    """The start time of that step."""

    @property
    def passed(self) -> bool:
        """Whether the policy passed the look-ahead audit, that is, whether the verdict is "passed"."""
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
    control: Control | None = None,
) -> Audit:
    """Check that a policy does not look ahead, that is, use data that is not yet revealed when it decides.

    At several cut points, all data that is still hidden is changed, to see whether any decision up to then changes.

    Args:
        site: The site, or ``None`` for the synthetic one.
        policy: The policy. If it is built from the site, give the function that builds it from one: it is then
            rebuilt from each changed site.
        start: The first date, by default as for `compare`.
        days: The episode's length in days, 3 by default.
        seed: The seed of the policy and of the changes.
        cuts: The number of points at which to change the future. They are spread evenly over the hours of the day.
        battery: The battery, by default ``Battery()``.
        grid: The limits at the meter, by default none.
        step: Such as "30min". By default 10 minutes, or the data's own step if that is longer.
        information: "decision-hazard", the default, or "hazard-decision", which shows a step's load before it.
        prices: "24h", the default, or "day-ahead", which shows tomorrow's prices from 13:00.
        tariff: The contract. By default, the site's own prices and no other charge.
        control: "power", the default, holds a fixed power for each step. "band" follows the meter within limits.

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
    settings = Settings.of(
        battery=battery, grid=grid, step=step, information=information, prices=prices, tariff=tariff, control=control
    )
    replay = SiteReplay(as_site(site), settings)
    first_day, length = replay.episode_days(start, days)
    length = days or min(length, _DEFAULT_DAYS)
    for text in replay.notes(first_day, first_day + length):
        notify(text)
    spec = RunSpec(replay.site, settings, replay.date(first_day), length, check_count("seed", seed, 0))
    return _Auditor(spec, policy, *replay.episode(first_day, length)).verdict(check_count("cuts", cuts))


class _Auditor:
    """A look-ahead test that reruns a policy with altered future data and compares its decisions with the original."""

    def __init__(
        self, spec: RunSpec, policy: Policy | Callable[[Site], Policy], readings: Readings, rows: slice
    ) -> None:
        self._spec, self._policy, self._readings, self._rows = spec, policy, readings, rows
        self._rng = np.random.default_rng(spec.seed)
        self._steps = rows.stop - rows.start
        self._original = self._record_decisions(self._build_policy(spec.site), spec.site, self._steps)

    def verdict(self, cuts: int) -> Audit:
        """Test the policy for randomness, look-ahead and stored copies of the data, and return the `Audit`."""
        if finding := self._check_determinism(self._steps, repeats=1):
            return finding
        for cut in self._choose_cut_points(cuts):
            for raise_costs in (True, False):
                changed = self._first_changed_step(self._perturb_future(cut, raise_costs), cut + 1)
                if changed is not None:
                    cause = f"when only what was still hidden at step {cut} was changed."
                    return self._check_determinism(cut + 1, _DETERMINISM_REPEATS) or self._failed_audit(
                        "look-ahead", changed, cause
                    )
        if held_data := self._find_held_future():
            return Audit(
                "untested",
                f"Could not be tested: the policy holds {held_data}, which the audit cannot change. Let it use only "
                "the View or, in Python, give audit a function that builds the policy from the site.",
            )
        return Audit("passed", f"Passed: no decision changed when the future was changed at {cuts} cut points.")

    def _choose_cut_points(self, cuts: int) -> list[int]:
        """Return the steps after which the audit alters the future, spread over the times of day and over the days.

        One random step is chosen in each of ``cuts`` equal parts of the day, cycling backwards from the last day.
        """
        day, second = (values[self._rows] for values in self._readings.clock)
        points = []
        for part in range(cuts):
            on_day = np.flatnonzero(day == day[-1] - part % self._spec.days)
            target_second = (part + self._rng.random()) * DAY_SECONDS / cuts
            points.append(
                int(on_day[np.abs(second[on_day] + self._readings.step_seconds / 2 - target_second).argmin()])
            )
        return sorted(set(points))

    def _build_policy(self, site: Site) -> Policy:
        """Return a fresh instance of the audited policy, building it from the given site if a function was supplied."""
        return fresh_instance(self._policy, self._spec.seed) if isinstance(self._policy, Policy) else self._policy(site)

    def _record_decisions(self, policy: Policy, site: Site, steps: int) -> Floats:
        """Run a policy on a site for a number of steps, and return a row with each step's power or band in kW.

        Powers are recorded before clipping, which could hide a change. For a policy that overrides ``act``, the actions
        are returned instead.
        """
        env, settings = replace(self._spec, site=site).build_env(), self._spec.settings
        is_band, has_own_act = settings.control == "band", overrides_act(policy)
        decisions = np.empty((steps, len(BAND_ACTION_PARTS) if is_band else 1))
        check_control(policy, settings.control)
        # Only torch is seeded, so that a policy that uses NumPy's or Python's global generator is reported.
        with policy_imports(policy), reset_with_seed(policy, env.view, self._spec.seed, only_torch=True):
            for step in range(steps):
                if has_own_act:
                    decisions[step] = action = policy_action(policy.act(env.view), is_band)
                elif is_band:
                    band = checked_band(policy, env.view)
                    decisions[step], action = band_limits(band), band_to_action(band, settings.battery)
                else:
                    decisions[step] = power_kw = checked_power(policy, env.view)
                    action = settings.battery.action(power_kw)
                env.advance(action)
        return decisions

    def _first_changed_step(self, site: Site, steps: int) -> int | None:
        """Rerun the policy on a site; return the first step whose decision differs from the original, or ``None``."""
        decisions = self._record_decisions(self._build_policy(site), site, steps)
        changed = np.flatnonzero((decisions != self._original[:steps]).any(axis=1))
        return int(changed[0]) if len(changed) else None

    def _check_determinism(self, steps: int, repeats: int) -> Audit | None:
        """Rerun the policy on unchanged data; return a "non-deterministic" `Audit` if it differs, or else ``None``."""
        for _ in range(repeats):
            if (step := self._first_changed_step(self._spec.site, steps)) is not None:
                cause = (
                    "on the same data and seed, so the audit can say no more. "
                    "Draw random numbers from the seed given to reset."
                )
                return self._failed_audit("non-deterministic", step, cause)
        return None

    def _failed_audit(self, verdict: str, step: int, cause: str) -> Audit:
        """Build a failing `Audit` whose message names the step and time of the changed decision, and the cause."""
        time = self._readings.time(self._rows.start + step)
        message = f"{verdict.capitalize()}: the decision at step {step} ({time:%Y-%m-%d %H:%M}) changed {cause}"
        return Audit(verdict, message, step, time)

    def _perturb_future(self, cut: int, raise_costs: bool) -> Site:
        """Return a copy of the site in which the load, PV and prices still hidden at step ``cut`` are randomly altered.

        With ``raise_costs``, load and prices are raised above their peaks and PV is lowered. Otherwise it is the
        reverse.
        """
        readings, row, frame = self._readings, self._rows.start + cut, self._spec.site.frame
        hidden_from = dict.fromkeys(["load_kw", "pv_kw"], row + readings.revealed_steps)
        hidden_from |= dict.fromkeys(["buy_price", "sell_price", MARKET_PRICE_COLUMN], int(readings.prices_end[row]))
        for name in frame:
            values, hidden = frame[name].to_numpy().copy(), frame.index >= readings.time(hidden_from[name])
            noise, peak = self._rng.random(hidden.sum()), np.abs(values).max() or 1.0
            upward = not raise_costs if name == "pv_kw" else raise_costs
            values[hidden] = peak * (1.5 + noise) if upward else 0.2 * noise * values[hidden]
            frame[name] = values
        return Site(frame, self._spec.site.name)

    def _find_held_future(self) -> str | None:
        """Describe any `Site` or copy of the true future readings that the policy stores, or return ``None``.

        The policy is inspected after one step on a site whose future has been altered.
        """
        site, changed = self._spec.site, self._perturb_future(0, raise_costs=True)
        policy = self._build_policy(changed)
        self._record_decisions(policy, changed, 1)
        held = reachable_objects(policy)
        sites = [item for item in held if isinstance(item, Site)]
        if sites and not isinstance(self._policy, Policy):  # sites derived from the altered one are tested already
            built_from_original = reachable_objects(self._build_policy(site))
            known = {item.digest for item in built_from_original if isinstance(item, Site)} | {site.digest}
            begin = self._readings.time(self._rows.start)
            sites = [item for item in sites if item.digest in known and item.frame.index[-1] >= begin]
        if sites:
            return f"a Site ({sites[0].name})"
        readings, first = self._readings, self._rows.start + 1
        frame, begin, end = site.frame, readings.time(first), readings.time(self._rows.stop)
        frame_rows = slice(*frame.index.searchsorted([begin, end]))
        for values, rows in (
            (frame["load_kw"].to_numpy(), frame_rows),
            ((frame["load_kw"] - frame["pv_kw"]).to_numpy(), frame_rows),
            (readings.load_kw, slice(first, self._rows.stop)),
            (readings.net_kw, slice(first, self._rows.stop)),
        ):
            # On a periodic site, past data, which a policy may store, looks the same as the future.
            if holds_series(held, values[rows]) and not holds_series([values[: rows.start]], values[rows]):
                return "a copy of the episode's readings"
        return None
