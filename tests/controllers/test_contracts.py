"""Every planner under peak charges, dear exports and a battery's rules."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controllers import MPC, SDP, VPPHA, Agent, Rule, Timer
from ems_gym import Battery, PeakCharge, Period, Site, Tariff, audit, compare
from ems_gym.running.specs import load_policy
from ems_gym.suite.tasks import TASKS
from tests.helpers import (
    ASYMMETRIC,
    ASYMMETRIC_BATTERY,
    ASYMMETRIC_TARIFF,
    STEP,
    ausgrid,
    flat_site,
    house,
    measured,
    needs_data,
    started,
)
from tests.strategies import contracts, real_batteries, real_grids

pytestmark = pytest.mark.filterwarnings("ignore::ems_gym.Notice")
PLANNERS = ["mpc", "mpc:forecast=mean,feedback=true", "pha:reduced=2", "vppha:reduced=2,feedback=true", "sdp"]
INFORMATION = ["decision-hazard", "hazard-decision"]
EVENING = flat_site([1.0] * 18 + [4.0] * 2 + [1.0] * 4, buy=[0.1] * 3 + [0.3] * 21, days=31, step="1h")


def planners():
    return {spec: load_policy(spec) for spec in PLANNERS}


@pytest.mark.parametrize("information", INFORMATION)
@pytest.mark.parametrize("charge", [PeakCharge(40), PeakCharge(steps=[(2, 10), (5, 200), (20, 300)], top_days=3)])
def test_when_every_day_is_the_same_every_planner_shaves_the_peak(charge, information):
    result = compare(EVENING, planners(), start="2024-02-01", tariff=Tariff(peaks=[charge]), information=information)
    peaks = {name: rows[0]["peak_kw"] for name, rows in result.table["peaks"].items()}
    assert max(peaks.values()) < 2, peaks
    # From 24 days, the forecast of an unseen step gives the jump a small chance at other hours, and guarding costs.
    assert result.table["score"].min() > (0.85 if information == "hazard-decision" else 0.7)


@pytest.mark.parametrize("solver", ["proxqp", "piqp", "interior"])
def test_every_solver_plans_with_the_cap(solver):
    policies = {name: MPC(solver=name, replan_hours=6) for name in ("exact", solver)}
    table = compare(EVENING, policies, start="2024-02-01", days=2, tariff=Tariff(peaks=[PeakCharge(40)])).table
    assert table.loc[solver, "score"] == pytest.approx(table.loc["exact", "score"], abs=0.02)


@pytest.mark.parametrize("spec", PLANNERS)
def test_no_planner_charges_through_its_cap_on_a_load_that_it_has_seen(spec):
    frame = EVENING.frame
    frame.loc["2024-02-02 01:00":"2024-02-02 02:00", "load_kw"] = 1.9  # unforeseen, in the hours of charging
    tariff = Tariff(peaks=[PeakCharge(steps=[(2, 0), (20, 500)])])
    episode = {"start": "2024-02-01", "tariff": tariff, "information": "hazard-decision"}
    trace = compare(Site(frame), {spec: load_policy(spec)}, **episode).trace(spec)[:"2024-02-02 02:00"]
    assert 1.98 < trace["meter_kw"][trace["power_kw"] > 1e-6].max() < 2


@settings(max_examples=12)
@given(
    contracts, real_batteries, real_grids, st.sampled_from(INFORMATION), st.sampled_from(["2023-03-01", "2023-03-31"])
)
def test_no_policy_fails_or_beats_the_bound_on_any_contract(tariff, battery, grid, information, start):
    frame = house().frame
    frame["sell_price"] = frame["buy_price"].to_numpy()[::-1] - 0.1
    episode = {"tariff": tariff, "battery": battery, "grid": grid, "information": information}
    result = compare(Site(frame), planners() | {"timer": Timer()}, start=start, days=2, **episode)
    assert result.table["traceback"].dropna().tolist() == []
    assert result.table["bill"].min() >= result.bound - 1e-7


def bill_of(spec, site=None, **settings):
    result = compare(site or house(STEP), {"p": load_policy(spec)}, start="2023-03-29", days=2, **ASYMMETRIC | settings)
    return result.table["bill"].item()


@pytest.mark.parametrize("spec", [*PLANNERS, "timer"])
@pytest.mark.parametrize("peaks", [[], [PeakCharge(10)]])
def test_a_reserve_is_planned_for_as_a_smaller_battery(spec, peaks):
    smaller = replace(ASYMMETRIC_BATTERY, capacity_kwh=7.5, reserve_kwh=0, initial_kwh=2.6)
    tariff = replace(ASYMMETRIC_TARIFF, peaks=peaks)
    assert bill_of(spec, tariff=tariff) == pytest.approx(bill_of(spec, tariff=tariff, battery=smaller), abs=1e-4)


@pytest.mark.parametrize("spec", ["mpc", "mpc:forecast=mean,feedback=true", "sdp", "timer"])
def test_the_bill_is_the_same_if_energy_is_counted_after_the_losses_of_discharging(spec):
    """So all losses fall on charging. A policy that mixes up the two efficiencies would act differently."""
    same = Battery(9 * 0.95, 2.6 * 0.95, 3.4 * 0.95, 0.8 * 0.95, 1, 4.1 * 0.95, 0.013 / 0.95, 1.5 * 0.95)
    frame, rng = house(STEP).frame, np.random.default_rng(0)
    prices = {
        name: rng.uniform(*ends, len(frame)) for name, ends in (("buy_price", (0.1, 0.5)), ("sell_price", (0, 0.1)))
    }
    episode = {"site": Site(frame.assign(**prices)), "tariff": None}  # with no equal prices, the best plan is unique
    assert bill_of(spec, **episode) == pytest.approx(bill_of(spec, **episode, battery=same), rel=0.002)


@pytest.mark.parametrize("spec", PLANNERS)
def test_when_every_day_is_the_same_the_planners_reach_the_bound_with_an_asymmetric_battery(spec):
    site = flat_site([0.6] * 34 + [3.1] * 8 + [0.6] * 6, [0] * 22 + [2.2] * 6 + [0] * 20, days=31, step=STEP)
    episode = ASYMMETRIC | {"information": "hazard-decision", "battery": replace(ASYMMETRIC_BATTERY, initial_kwh=1.5)}
    assert compare(site, {"p": load_policy(spec)}, start="2024-02-01", days=6, **episode).table["score"].item() > 0.97


@pytest.mark.parametrize("rule", [{"grid_charging": False}, {"battery_export": False}, {"standby_kw": 0.3}])
def test_when_every_day_is_the_same_the_planners_use_the_rules_of_the_battery(rule):
    site = flat_site(0.5, [0] * 10 + [2] * 4 + [0] * 10, [0.1] * 6 + [0.3] * 18, [0] * 18 + [0.29] + [0] * 5, 34, "1h")
    assert compare(site, planners(), battery=Battery(initial_kwh=0, **rule)).table["score"].min() > 0.9


@pytest.mark.parametrize("spec", ["timer", "mpc", "vppha:reduced=2,feedback=true", "sdp"])
@pytest.mark.parametrize("information", INFORMATION)
def test_they_pass_the_audit_under_a_peak_charge(spec, information):
    tariff = Tariff(markup=0.1, peaks=[PeakCharge(10, top_days=2)])
    assert audit(
        house(), load_policy(spec), start="2023-03-31", days=2, cuts=2, tariff=tariff, information=information
    ).passed


@pytest.mark.parametrize("tariff", [Tariff(0.3, 0.44), Tariff(0.27, 0.15, periods=[Period(0.07, "00:00-06:00")])])
def test_with_dear_exports_sdp_and_feedback_plan_on_the_truth_and_the_others_say_that_they_do_not(tariff):
    policies = {"sdp": SDP(), "feedback": VPPHA(reduced=1, feedback=True), "mpc": MPC(), "vppha": VPPHA(reduced=1)}
    table = compare(flat_site(days=12), policies, start="2024-01-16", tariff=tariff).table
    assert table.loc[["sdp", "feedback"], "score"].min() > 0.97
    assert ["envelope" in " ".join(notes) for notes in table["notes"]] == [False, False, True, True]


def test_nothing_is_said_of_the_envelope_where_the_switches_keep_the_bill_convex():
    battery = Battery(grid_charging=False, battery_export=False)
    result = compare(flat_site(days=10), {"mpc": MPC()}, days=1, tariff=Tariff(0.3, 0.44), battery=battery)
    assert result.table.loc["mpc", "notes"] == []


def test_an_agents_wrappers_see_the_reward_with_its_peak_charges():
    import gymnasium as gym

    tariff, seen = Tariff(peaks=[PeakCharge(10)], daily_charge=1), []

    class Watching(gym.Wrapper):
        def step(self, action):
            result = self.env.step(action)
            seen.append((result[1], result[4]))
            return result

    env = started(house(), start="2023-03-31", days=2, tariff=tariff)
    agent = Agent(lambda observation: 0.25, wrap=Watching)
    steps = [env.step(agent.act(env.view)) for _ in range(48)]
    assert seen == [(step[1], step[4]) for step in steps[:-1]]
    notes = compare(house(), {"a": Agent(lambda observation: 0.0)}, days=1, tariff=tariff).table.loc["a", "notes"]
    assert "month's peak" in notes[0]


@needs_data
def test_sdp_lowers_the_peak_of_aargaus_november():
    tariff = Tariff(peaks=[PeakCharge(15)])
    summary = compare(measured("aargau"), {"sdp": SDP()}, start="2019-11-01", days=30, tariff=tariff).summary()
    assert summary["controllers"]["sdp"]["peaks"][0]["peak_kw"] < summary["no_battery"]["peaks"][0]["peak_kw"] - 4
    assert summary["controllers"]["sdp"]["score"] > 0.75


@needs_data
@pytest.mark.long
def test_sdp_passes_the_published_mpc_of_trondheim():
    episode = {"start": "2022-01-01", **TASKS["trondheim-v1"].settings}
    assert compare(measured("trondheim"), {"sdp": SDP()}, **episode).table.loc["sdp", "score"] > 0.905


@needs_data
@pytest.mark.parametrize(("task", "least"), [("homes-v1", 0.7), ("export-v1", 0.8), ("peaks-v1", 0.6)])
@pytest.mark.parametrize("capacity_kwh", [2, 100])
def test_sdp_leads_the_baselines_with_any_battery(task, least, capacity_kwh):
    episode = TASKS[task].settings | {"battery": replace(TASKS[task].settings["battery"], capacity_kwh=capacity_kwh)}
    policies = {"sdp": SDP(), "rule": Rule(), "timer": Timer()}
    scores = compare(ausgrid(13), policies, start="2012-08-01", days=31, **episode).table["score"]
    assert scores["sdp"] > np.max([least, scores["rule"], scores["timer"]])


@pytest.mark.parametrize("spec", ["mpc", "sdp"])
def test_a_load_that_lies_on_a_limit_is_not_taken_for_a_lost_step(spec):
    site, tariff = (
        flat_site(2.0, buy=[0.1] * 3 + [0.3] * 21, days=31, step="1h"),
        Tariff(peaks=[PeakCharge(steps=[(2, 0), (20, 500)])]),
    )
    table = compare(site, {spec: load_policy(spec)}, start="2024-02-01", tariff=tariff).table
    assert table.loc[spec, "peak_bill"] == 0


@pytest.mark.parametrize("spec", [*PLANNERS, "timer"])
@pytest.mark.parametrize("information", INFORMATION)
@pytest.mark.parametrize("start", ["2023-03-20", "2023-03-31", "2023-04-09"])
def test_a_policy_can_be_called_after_the_last_step_under_a_peak_charge(spec, information, start):
    env = started(house("2h"), start=start, days=1, tariff=Tariff(peaks=[PeakCharge(10)]), information=information)
    policy = load_policy(spec)
    policy.reset(env.view, 0)
    while env.steps_left:
        env.step(policy.act(env.view))
    assert abs(policy.act(env.view)[0]) <= 1
