import warnings
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controllers import MPC, PHA, SDP, VPPHA, Rule
from ems_gym import Battery, Grid, Notice, Site, audit, compare
from ems_gym.running.specs import load_policy
from ems_gym.view.settings import Settings
from ems_gym.view.view import build_live_view
from tests.helpers import flat_site, house, known_table, measured, needs_data, started
from tests.strategies import batteries, grids

SPECS = [
    "rule",
    "timer",
    "mpc",
    "mpc:forecast=mean,feedback=true",
    "pha:reduced=3",
    "vppha:reduced=3",
    "vppha:reduced=3,feedback=true",
    "sdp",
]


def ours():
    return {spec: load_policy(spec) for spec in SPECS}


def test_the_defaults_are_the_papers():
    assert (MPC().replan_hours, PHA().alpha) == (0.5, 0)
    assert vars(VPPHA()) == {
        "terminal_value": False,
        "true_bill": False,
        "alpha": 5,
        "scenarios": 100,
        "reduced": 15,
        "replan_hours": 24,
        "solver": "exact",
        "feedback": False,
        "forecaster": None,
    }


def test_the_rule_cancels_a_steady_net_load():
    for load, pv in ((2.0, 0.5), (0.5, 2.0)):
        env = started(flat_site(load, pv), start="2024-01-09")
        assert env.step(Rule().act(env.view))[4]["meter_kw"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("spec", SPECS)
@pytest.mark.parametrize("setting", [{}, {"information": "hazard-decision", "prices": "day-ahead"}])
def test_our_policies_pass_the_audit(spec, setting):
    assert audit(house(), load_policy(spec), start="2023-03-25", days=2, cuts=3, **setting).passed


@pytest.mark.parametrize("spec", SPECS)
def test_reset_forgets_the_last_episode(spec):
    used = load_policy(spec)
    compare(house("30min"), {spec: used}, days=2, seed=9, battery=Battery(3))
    table = compare(house(), {"used": used, "new": load_policy(spec)}, days=2).table
    assert table.loc["used", "bill"] == table.loc["new", "bill"]


@pytest.mark.parametrize("information", ["decision-hazard", "hazard-decision"])
def test_when_every_day_is_the_same_the_planners_come_close_to_foresight(information):
    site = flat_site(
        load=[1.0] * 17 + [3.0] * 7, pv=[0] * 10 + [3] * 4 + [0] * 10, buy=[0.1] * 6 + [0.3] * 18, days=30, step="1h"
    )
    table = compare(site, ours(), battery=Battery(initial_kwh=0), information=information).table
    assert table["score"].drop(["rule", "timer"]).min() > 0.95
    assert table.loc["rule", "score"] < 0.7


@settings(max_examples=15)
@given(
    batteries,
    grids,
    st.sampled_from([0, 1]),
    st.sampled_from(["decision-hazard", "hazard-decision"]),
    st.sampled_from(["24h", "day-ahead"]),
)
def test_no_policy_fails_or_beats_the_bound_on_hard_prices(battery, grid, full, information, prices):
    frame = house().frame
    frame["buy_price"] -= 0.12
    frame["sell_price"] = frame["buy_price"].to_numpy()[::-1]
    battery = Battery(**vars(battery) | {"initial_kwh": battery.capacity_kwh * (full + 1e-12)})
    result = compare(Site(frame), ours(), days=2, battery=battery, grid=grid, information=information, prices=prices)
    assert result.table["error"].dropna().tolist() == []
    assert result.table["bill"].min() >= result.bound - 1e-9
    assert result.table["unconverged"].sum() == 0


def test_wear_that_outweighs_every_price_keeps_planners_from_cycling():
    result = compare(house(), ours(), days=2, battery=Battery(wear_cost=2.0, initial_kwh=0), grid=Grid(4, 4))
    for spec in SPECS[2:]:
        assert result.trace(spec)["power_kw"].min() > -0.01, spec


@pytest.mark.parametrize("spec", SPECS[2:])
@pytest.mark.parametrize("information", ["decision-hazard", "hazard-decision"])
def test_with_no_history_a_policy_idles_then_goes_on_and_says_so_once(spec, information):
    with warnings.catch_warnings(record=True, action="always") as said:
        result = compare(house(), {spec: load_policy(spec)}, start="2023-03-01", days=3, information=information)
    power = result.trace(spec)["power_kw"]
    assert power.iloc[0] == 0 < power.abs().max()
    assert [warning.category for warning in said] == [Notice]
    assert "history" in result.table.loc[spec, "notes"][0]


@pytest.mark.parametrize(
    "planner", [MPC, lambda solver: PHA(reduced=4, solver=solver), lambda solver: VPPHA(reduced=4, solver=solver)]
)
def test_closed_loop_scores_agree_across_solvers(planner):
    policies = {solver: planner(solver=solver) for solver in ("exact", "proxqp", "piqp", "interior")}
    scores = compare(house(), policies, days=4).table["score"]
    assert (scores - scores["exact"]).abs().max(skipna=False) < 0.01


def test_plans_that_did_not_converge_are_counted(monkeypatch):
    monkeypatch.setattr("controllers.optimization.battery.planning.plan_on_tree.__defaults__", (1e-9, 2))
    with pytest.warns(Notice, match="iteration limit"):
        assert compare(house(), {"vppha": VPPHA()}, days=3).table.loc["vppha", "unconverged"] == 3


def test_feedback_improves_on_following_the_plan():
    scores = compare(house("10min"), {"plain": VPPHA(reduced=5), "feedback": VPPHA(reduced=5, feedback=True)}).table[
        "score"
    ]
    assert scores["feedback"] > scores["plain"] + 0.02


@needs_data
def test_sdp_on_the_solar_home_benchmark():
    settings = {"battery": Battery(8, 100, 100, 1, 1), "grid": Grid(3), "information": "hazard-decision"}
    assert (
        compare(measured("sydney"), {"sdp": SDP()}, start="2011-11-29", days=30, **settings).table.loc["sdp", "bill"]
        / 30
        <= 0.515
    )


@pytest.mark.parametrize("spec", SPECS)
def test_policies_keep_time_by_the_clock_and_so_can_follow_a_view_that_drops_old_readings(spec):
    """The forecast reads the last four weeks at every step, so those must stay."""
    env = started(house(), start="2023-04-05", days=1)
    on_all, on_window = load_policy(spec), load_policy(spec)
    for policy in (on_all, on_window):
        policy.reset(env.view, seed=0)
    for step in range(6):
        window = build_live_view(known_table(env.view)[24 * step :], env.view.energy_kwh, Settings())
        power = on_all.power(env.view)
        assert on_window.power(window) == pytest.approx(power)
        env.step([env.view.battery.action(power)])


@pytest.mark.parametrize(("start", "said"), [("2023-03-07", 1), ("2023-03-08", 0)])
def test_a_week_is_enough_history(start, said):
    with warnings.catch_warnings(record=True, action="always") as caught:
        MPC().power(started(house(), start=start).view)
    assert len(caught) == said


@pytest.mark.parametrize("spec", SPECS)
def test_a_policy_needs_only_the_views_first_attributes_and_heeds_a_changed_battery(spec):
    small = Battery(7, 0.1, 0.1)
    view, true_view = (started(house(), start="2023-03-25", battery=battery).view for battery in (Battery(7), small))
    names = (
        "time step_hours energy_kwh grid information load_kw pv_kw past_buy_price past_sell_price buy_price sell_price"
    )
    stand_in = SimpleNamespace(battery=small, **{name: getattr(view, name) for name in names.split()})
    view.battery, powers = small, set()
    for one in (true_view, view, stand_in):
        policy = load_policy(spec)
        policy.reset(one, seed=0)
        powers.add(policy.power(one))
    assert len(powers) == 1
